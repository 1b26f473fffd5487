"""What `relayd replay` prints."""

import numpy as np
from numpy.typing import NDArray

from relayd.captures.capture import Capture
from relayd.cli.quantities import format_watts
from relayd.model import Solution, Status

_PERCENTILES = {"p5": 5, "p50": 50, "p95": 95, "p99": 99, "max": 100}


def transmitting(solution: Solution) -> NDArray[np.bool_]:
    return np.isin(solution.status, (Status.OK, Status.BEST_EFFORT))


def in_outage(solution: Solution) -> NDArray[np.bool_]:
    """Rows with a usable channel whose targets are not met."""
    return ~np.isin(solution.status, (Status.OK, Status.SKIPPED, Status.INVALID))


def summarise(capture: Capture, solution: Solution) -> str:
    rows, antennas = capture.h1.shape
    shape = f"{_count(rows, 'row')} of {_count(antennas, 'antenna')}"
    if capture.n_subcarriers:
        frames = _count(rows // capture.n_subcarriers, "frame")
        shape += f": {frames} of {_count(capture.n_subcarriers, 'subcarrier')}"
    counts = {status: int(np.sum(solution.status == status)) for status in Status}
    lines = [
        f"read    {shape} (axes {','.join(capture.axes)})",
        "status  " + ", ".join(f"{n} {status.name}" for status, n in counts.items() if n),
    ]

    missed = int(in_outage(solution).sum())
    usable = missed + counts[Status.OK]
    if usable:
        lines.append(f"outage  {missed / usable:.2%} ({missed} of {usable} valid, occupied rows)")
    else:
        lines.append("outage  unknown: no row is both valid and occupied")

    powers = solution.power_watts[transmitting(solution)]
    if not powers.size:
        return "\n".join([*lines, "power   no row transmits"])
    for i, (name, percent) in enumerate(_PERCENTILES.items()):
        watts = format_watts(float(np.percentile(powers, percent)))
        lines.append(f"{'' if i else 'power':8}{name:4}{watts}")
    return "\n".join(lines)


def _count(number: int, noun: str) -> str:
    return f"{number} {noun}{'' if number == 1 else 's'}"
