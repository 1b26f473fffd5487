"""`relayd solve`: one problem, from flags or JSON."""

import argparse
import json
from typing import Any

import numpy as np
from numpy.typing import NDArray

from relayd.captures.results import named_arrays
from relayd.cli.options.backend import chosen_solver
from relayd.cli.options.connection import add_connection_arguments
from relayd.cli.options.problem_flags import add_problem_flags, collect_parameters, flag_type
from relayd.cli.options.problem_json import read_problem
from relayd.cli.options.quantities import format_watts, parse_channel
from relayd.common.text import quoted
from relayd.model import Q15_ONE, Solution, Status
from relayd.model.explain import explain

TARGETS_NOT_MET = 3
# The gap is printed to four decimals, and a matrix to six digits of its largest entry.
_GAP_STEPS_PER_DB = 1e4
_MATRIX_DIGITS = 6


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "problem",
        nargs="?",
        metavar="FILE",
        help="the problem as JSON, or - for standard input; flags override it",
    )
    for i in (1, 2):
        parser.add_argument(
            f"--h{i}",
            type=flag_type(parse_channel),
            metavar="GAINS",
            help=f"terminal {i}'s channel, one gain for each antenna: '1+2j, 0.5-1i, 3'",
        )
    for i in (1, 2):
        parser.add_argument(
            f"--g{i}",
            type=flag_type(parse_channel),
            metavar="GAINS",
            help=f"terminal {i}'s downlink (default: its channel)",
        )
    parser.add_argument("--json", action="store_true", help="print the result as JSON")
    add_problem_flags(parser)
    add_connection_arguments(parser, default=None)


def run(arguments: argparse.Namespace) -> int:
    from_file = {} if arguments.problem is None else read_problem(arguments.problem)
    channels = [vars(arguments)[f"h{i}"] or from_file.get(f"terminal{i}.channel") for i in (1, 2)]
    for i, channel in enumerate(channels, 1):
        if channel is None:
            raise ValueError(f"missing --h{i}, or terminal{i}.channel in a JSON file")
    parameters = collect_parameters(arguments, from_file)
    channels += [vars(arguments)[f"g{i}"] or from_file.get(f"terminal{i}.downlink") for i in (1, 2)]
    scenario = parameters.scenario(*channels)
    if isinstance(name := parameters.options.get("relay_noise_covariance"), str):
        raise ValueError(
            f"relay_noise_covariance: {quoted(name)} is not a matrix such as '2, 1j; -1j, 3'"
        )
    with chosen_solver(arguments) as solve:
        solution = solve(*scenario, **parameters.options)
    met = int(solution.status) == Status.OK
    detail = (
        ""
        if met
        else explain(*scenario, solution, parameters.options.get("relay_noise_covariance"))
    )
    print(_as_json(solution, detail) if arguments.json else _as_text(solution, detail))
    return 0 if met else TARGETS_NOT_MET


def _as_json(solution: Solution, detail: str) -> str:
    document: dict[str, Any] = {"status": Status(int(solution.status)).name, "detail": detail}
    for name, value in named_arrays(solution).items():
        array = np.asarray(value)
        if array.dtype.kind == "c":
            array = np.stack([array.real, array.imag], axis=-1)
        # JSON has no infinity, which is a muted terminal's SINR in decibels.
        document.setdefault(name, array.tolist() if np.isfinite(array).all() else None)
    return json.dumps(document, allow_nan=False)


def _as_text(solution: Solution, detail: str) -> str:
    status = Status(int(solution.status))
    lines = [f"status  {status.name}"]
    if detail:
        lines.append(f"reason  {detail}")
    if status not in (Status.OK, Status.BEST_EFFORT):
        return "\n".join(lines)
    lines.append(f"power   {format_watts(float(solution.power_watts))}")
    if status is Status.OK:
        # Rounded up, so that it is still a bound.
        gap_db = max(np.ceil(float(solution.gap_db) * _GAP_STEPS_PER_DB), 1) / _GAP_STEPS_PER_DB
        lines.append(f"gap     at most {gap_db:.4f} dB above the least possible power")
    sinrs = enumerate((solution.sinr1_db, solution.sinr2_db), 1)
    lines.append("SINR    " + ", ".join(f"{sinr:z.3f} dB at terminal {i}" for i, sinr in sinrs))
    if solution.matrix_scale is None:
        lines += _labelled("matrix", solution.matrix)
    else:
        lines += _labelled("matrix", solution.matrix[..., 0] + 1j * solution.matrix[..., 1])
        lines.append(f"scale   {solution.matrix_scale:.8g} / {Q15_ONE}")
    if solution.antenna_power_watts is not None:
        loads = ", ".join(f"{watts:.6g}" for watts in solution.antenna_power_watts)
        lines.append(f"loads   {loads} W at the antennas")
    if solution.is_time_limited:
        lines.append("time    the search was cut short by the time limit")
    if solution.gains is not None:
        lines += _labelled("gains", solution.gains)
    return "\n".join(lines)


def _labelled(label: str, matrix: NDArray[Any]) -> list[str]:
    """Rows of aligned entries, each to six digits of the largest, so rounding error shows as 0."""
    decimals = _MATRIX_DIGITS - 1 - int(np.floor(np.log10(np.abs(matrix).max() or 1.0)))
    rounded = np.round(matrix.astype(np.complex128), decimals)
    cells = [[f"{z.real:z.6g}{z.imag:+z.6g}j" for z in row] for row in rounded]
    width = max(len(cell) for row in cells for cell in row)
    return [
        f"{'' if i else label:8}" + "  ".join(cell.rjust(width) for cell in row)
        for i, row in enumerate(cells)
    ]
