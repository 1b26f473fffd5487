"""`relayd replay`: every row of a capture, through the library or a daemon."""

import argparse
import sys
from dataclasses import fields
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from relayd.captures.atomic import check_destination
from relayd.captures.axes import parse_axes
from relayd.captures.capture import Capture, read_capture
from relayd.captures.extras import require
from relayd.captures.results import check_results_path, named_arrays, write_results
from relayd.captures.source import Choices, OnProgress
from relayd.cli.backend import Solve, chosen_solver
from relayd.cli.connection import add_connection_arguments
from relayd.cli.problem_flags import Problem, add_problem_flags, collect_problem, flag_type
from relayd.cli.progress import progress
from relayd.cli.quantities import parse_count
from relayd.cli.replay_summary import summarise
from relayd.model import Solution, Status

# Well inside what any daemon accepts in one request.
_CHUNK_ROWS = 8192
_CHUNK_MATRIX_ENTRIES = 2**19


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("capture", type=Path, metavar="FILE", help=".npz, .mat or .csv")
    parser.add_argument(
        "--output", type=Path, metavar="FILE", help="write the results as .npz, .mat or .csv"
    )
    parser.add_argument(
        "--plot", type=Path, metavar="FILE", help="draw the power as .png, .svg or .pdf"
    )
    group = parser.add_argument_group("capture")
    for name in ("h1", "h2"):
        group.add_argument(
            f"--{name}",
            default=name,
            metavar="NAME",
            help=f"the variable with terminal {name[1]}'s channels (default: {name})",
        )
    group.add_argument(
        "--occupied",
        metavar="NAME",
        help="the variable that marks the rows to solve (default: occupied, if there is one)",
    )
    group.add_argument(
        "--n-subcarriers",
        type=flag_type(partial(parse_count, lowest=1)),
        metavar="N",
        help="rows in a frame (default: the variable n_subcarriers, if there is one)",
    )
    group.add_argument(
        "--axes",
        type=flag_type(parse_axes),
        help="the channels' axes, where the file leaves doubt: antennas,rows or "
        "frames,subcarriers,antennas in any order, with iq for (real, imaginary) pairs",
    )
    group.add_argument(
        "--decimal",
        choices=("point", "comma"),
        help="a CSV file's decimal mark, where the file leaves doubt",
    )
    add_problem_flags(parser)
    add_connection_arguments(parser, default=None)


def run(arguments: argparse.Namespace) -> int:
    problem = collect_problem(arguments, {})
    _check_destinations(arguments)
    choices = Choices(**{field.name: getattr(arguments, field.name) for field in fields(Choices)})
    with progress("reading") as report:
        capture = read_capture(arguments.capture, choices, report)
    for warning in capture.warnings:
        print(f"relayd replay: {arguments.capture}: {warning}", file=sys.stderr)

    slots = _slots(capture, problem, remote=arguments.daemon is not None)
    with chosen_solver(arguments) as solve, progress("solving") as report:
        solution = _solve_all(solve, capture, problem, slots, report)
    if np.any(solution.status == Status.OVER_SLOT_LIMIT) and slots[0].stop != capture.n_subcarriers:
        print(
            f"relayd replay: the daemon's max_slot_power_watts was applied to {slots[0].stop} rows "
            "at a time, not to frames; pass --n-subcarriers and --max-slot-power-watts",
            file=sys.stderr,
        )
    if arguments.output:
        with progress("writing") as report:
            write_results(arguments.output, solution, report)
    if arguments.plot:
        from relayd.cli.replay_plot import plot_power

        plot_power(arguments.plot, solution, capture.n_subcarriers, arguments.capture.name)
    print(summarise(capture, solution))
    return 0


def _check_destinations(arguments: argparse.Namespace) -> None:
    for path in (arguments.output, arguments.plot):
        if path and path.exists() and path.samefile(arguments.capture):
            raise ValueError(f"{path} is the capture itself; choose another name")
    if arguments.output:
        check_results_path(arguments.output)
    if arguments.plot:
        check_destination(arguments.plot, (".png", ".svg", ".pdf"))
        require("matplotlib", "plot", "--plot")


def _slots(capture: Capture, problem: Problem, remote: bool) -> list[slice]:
    """The rows of each call."""
    rows, antennas = capture.h1.shape
    chunk = min(_CHUNK_ROWS, _CHUNK_MATRIX_ENTRIES // antennas**2)
    frame = rows
    if "max_slot_power_watts" in problem.options:
        if capture.n_subcarriers is None:
            raise ValueError(
                "--max-slot-power-watts limits each frame, and the capture does not say how "
                "long a frame is; pass --n-subcarriers"
            )
        frame = chunk = capture.n_subcarriers
    elif remote:
        # The daemon may have a slot limit of its own, which must see one frame at a time.
        frame = capture.n_subcarriers or rows
    return [
        slice(start, min(start + chunk, first + frame))
        for first in range(0, rows, frame)
        for start in range(first, first + frame, chunk)
    ]


def _solve_all(
    solve: Solve, capture: Capture, problem: Problem, slots: list[slice], report: OnProgress
) -> Solution:
    total = len(capture.h1)
    arrays: dict[str, Any] = {}
    for rows in slots:
        report(rows.start / total)
        occupied = capture.occupied[rows]
        # Unoccupied rows may hold junk that is no 16-bit integer.
        h1, h2 = (np.where(occupied[:, None], h[rows], 0) for h in (capture.h1, capture.h2))
        part = solve(*problem.scenario(h1, h2), **{**problem.options, "active": occupied})
        for name, values in named_arrays(part).items():
            if name not in arrays:
                arrays[name] = np.empty((total, *values.shape[1:]), values.dtype)
            arrays[name][rows] = values
    return Solution(**arrays)
