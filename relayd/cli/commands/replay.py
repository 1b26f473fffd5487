"""`relayd replay`: every row of a capture, through the library or a daemon."""

import argparse
import errno
import sys
from collections.abc import Iterable
from contextlib import ExitStack
from pathlib import Path

import numpy as np

import relayd
from relayd.captures.capture import open_capture
from relayd.captures.pair import Capture
from relayd.captures.results import ResultWriter, check_results_path
from relayd.captures.source import OnProgress
from relayd.cli.options.backend import Solve, chosen_solver
from relayd.cli.options.connection import add_connection_arguments
from relayd.cli.options.problem_flags import (
    SolveParameters,
    add_problem_flags,
    collect_parameters,
    flag,
)
from relayd.cli.progress import progress
from relayd.cli.replay.flags import add_capture_flags, collect_read_options
from relayd.cli.replay.outage import explain_invalid_rows, explain_outage
from relayd.cli.replay.requests import FRAME_LIMITS, Requests
from relayd.cli.replay.summary import SolvedRows, summarise
from relayd.common.atomic import check_destination
from relayd.common.extras import require
from relayd.common.text import printable
from relayd.model import Status

# Well inside what any daemon accepts in one request.
_CHUNK_ROWS = 8192
_CHUNK_MATRIX_ENTRIES = 2**19
# Reading a smaller capture leaves memory enough to load the solver afterwards.
_LARGE_BYTES = 2**25


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("capture", type=Path, metavar="FILE", help=".npz, .npy, .mat, .h5 or .csv")
    parser.add_argument(
        "second", type=Path, nargs="?", metavar="FILE2", help="terminal 2, if FILE is terminal 1"
    )
    parser.add_argument(
        "--output", type=Path, metavar="FILE", help="write the results as .npz, .mat or .csv"
    )
    parser.add_argument(
        "--plot", type=Path, metavar="FILE", help="draw the power as .png, .svg or .pdf"
    )
    add_capture_flags(parser)
    add_problem_flags(parser)
    add_connection_arguments(parser, default=None)


def run(arguments: argparse.Namespace) -> int:
    try:
        with ExitStack() as stack:
            _replay(arguments, stack)
    except MemoryError:
        raise OSError(
            errno.ENOMEM,
            "there is not enough memory; split the capture, or avoid --plot and .mat files "
            "before v7.3, which cannot be handled in pieces",
            printable(str(arguments.capture)),
        ) from None
    except OSError as error:
        if error.filename:
            error.filename = printable(str(error.filename))
        raise
    return 0


def _replay(arguments: argparse.Namespace, stack: ExitStack) -> None:
    parameters = collect_parameters(arguments, {})
    paths = [path for path in (arguments.capture, arguments.second) if path]
    _check_destinations(arguments, paths)
    if arguments.daemon is None and sum(path.stat().st_size for path in paths) > _LARGE_BYTES:
        _load_solver()
    with progress("reading") as report:
        capture = stack.enter_context(open_capture(paths, collect_read_options(arguments), report))
    _warn(capture.warnings)

    slots = _slots(capture, parameters, remote=arguments.daemon is not None)
    requests = Requests(capture, parameters, arguments)
    _warn(requests.warnings)
    has_time_limit = "time_limit_seconds" in parameters.options
    results = ResultWriter(arguments.output, stack, has_time_limit) if arguments.output else None
    with chosen_solver(arguments) as solve, progress("solving") as report:
        solved = _solve_all(solve, requests, slots, results, report)
        reasons = explain_outage(solve, requests, solved, _chunk_rows(capture))
    reasons += explain_invalid_rows(requests, solved)
    if np.any(solved.status == Status.OVER_SLOT_LIMIT) and slots[0].stop != capture.n_subcarriers:
        print(
            f"relayd replay: the daemon's limit on a slot was applied to {slots[0].stop} rows "
            "at a time, not to frames; pass --n-subcarriers and --max-slot-power-watts",
            file=sys.stderr,
        )
    summary = summarise(capture, solved, reasons)
    if results:
        with progress("writing") as report:
            results.write(report)
    if arguments.plot:
        from relayd.cli.replay.plot import plot_power

        title = " and ".join(path.name for path in paths)
        plot_power(arguments.plot, solved, capture.n_subcarriers, title)
    print(summary)


def _warn(warnings: Iterable[str]) -> None:
    for warning in warnings:
        print(f"relayd replay: {printable(warning)}", file=sys.stderr)


def _load_solver() -> None:
    """Before a capture takes the memory: LLVM aborts without it, where NumPy only raises."""
    terminal = relayd.Terminal([1.0], 1.0, 1.0, 0.0)
    relayd.solve(terminal, terminal, 1.0)


def _check_destinations(arguments: argparse.Namespace, captures: list[Path]) -> None:
    for path in (arguments.output, arguments.plot):
        if path and path.exists() and any(map(path.samefile, captures)):
            raise ValueError(f"{printable(str(path))} is the capture itself; choose another name")
    if arguments.output:
        check_results_path(arguments.output)
    if arguments.plot:
        check_destination(arguments.plot, (".png", ".svg", ".pdf"))
        require("matplotlib", "plot", "--plot")


def _chunk_rows(capture: Capture) -> int:
    return min(_CHUNK_ROWS, _CHUNK_MATRIX_ENTRIES // capture.shape[1] ** 2)


def _slots(capture: Capture, parameters: SolveParameters, remote: bool) -> list[slice]:
    """The rows of each call."""
    rows = capture.shape[0]
    chunk = _chunk_rows(capture)
    frame = rows
    if limits := [name for name in FRAME_LIMITS if name in parameters.options]:
        if capture.n_subcarriers is None:
            raise ValueError(
                f"{flag(limits[0])} limits each frame, and the capture does not say how "
                "long a frame is; pass --n-subcarriers"
            )
        frame = chunk = capture.n_subcarriers
    elif remote or "time_limit_seconds" in parameters.options:
        # A time limit, or a daemon's own limit on a slot, must see one frame at a time.
        frame = capture.n_subcarriers or rows
    return [
        slice(start, min(start + chunk, first + frame))
        for first in range(0, rows, frame)
        for start in range(first, first + frame, chunk)
    ]


def _solve_all(
    solve: Solve,
    requests: Requests,
    slots: list[slice],
    results: ResultWriter | None,
    report: OnProgress,
) -> SolvedRows:
    total = requests.capture.shape[0]
    solved = SolvedRows(np.empty(total, np.uint8), np.empty(total))
    for rows in slots:
        report(rows.start / total)
        part = requests.solve(solve, rows)
        solved.status[rows] = part.status
        solved.power_watts[rows] = part.power_watts
        if results:
            results.append(part)
    return solved
