"""What `relayd replay` prints."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from relayd.captures.pair import Capture
from relayd.cli.options.quantities import format_watts
from relayd.model import Status

_PERCENTILES = {"p5": 5, "p50": 50, "p95": 95, "p99": 99, "max": 100}


class SolvedRows(NamedTuple):
    """All that is kept in memory of each row's solution."""

    status: NDArray[np.uint8]
    power_watts: NDArray[np.float64]


def transmitting(solved: SolvedRows) -> NDArray[np.bool_]:
    return np.isin(solved.status, (Status.OK, Status.BEST_EFFORT), kind="sort")


def in_outage(solved: SolvedRows) -> NDArray[np.bool_]:
    """Rows with a usable channel whose targets are not met."""
    return ~np.isin(solved.status, (Status.OK, Status.SKIPPED, Status.INVALID), kind="sort")


def summarise(capture: Capture, solved: SolvedRows, reasons: list[str]) -> str:
    rows, antennas = capture.shape
    shape = f"{_count(rows, 'row')} of {_count(antennas, 'antenna')}"
    if capture.n_subcarriers:
        frames = _count(rows // capture.n_subcarriers, "frame")
        shape += f": {frames} of {_count(capture.n_subcarriers, 'subcarrier')}"
    counts = {status: int(np.sum(solved.status == status)) for status in Status}
    axes = dict.fromkeys(",".join(h.layout.axes) for h in (capture.h1, capture.h2))
    lines = [
        f"read    {shape} (axes {' and '.join(axes)})",
        "status  " + ", ".join(f"{n} {status.name}" for status, n in counts.items() if n),
    ]

    missed = int(in_outage(solved).sum())
    usable = missed + counts[Status.OK]
    if usable:
        lines.append(f"outage  {missed / usable:.2%} ({missed} of {usable} valid, occupied rows)")
    else:
        lines.append("outage  unknown: no row is both valid and occupied")
    lines += reasons

    powers = solved.power_watts[transmitting(solved)]
    if not powers.size:
        return "\n".join([*lines, "power   no row transmits"])
    for i, (name, percent) in enumerate(_PERCENTILES.items()):
        watts = format_watts(float(np.percentile(powers, percent)))
        lines.append(f"{'' if i else 'power':8}{name:4}{watts}")
    return "\n".join(lines)


def _count(number: int, noun: str) -> str:
    return f"{number} {noun}{'' if number == 1 else 's'}"
