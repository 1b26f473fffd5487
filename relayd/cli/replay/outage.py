"""Why a capture's rows are in outage or INVALID, and which target they could reach.

An outage is explained by solving a sample again, which covers every option and a daemon's limits.
"""

import re
from collections import defaultdict
from dataclasses import replace
from typing import Any

import numpy as np
from grpc import StatusCode
from numpy.typing import NDArray

from relayd.cli.options.backend import Solve
from relayd.cli.replay.requests import FRAME_LIMITS, Requests
from relayd.cli.replay.summary import SolvedRows, in_outage
from relayd.client import DaemonError
from relayd.model import Solution, Status
from relayd.model.explain import explain, explain_invalid

# Each row of the first sample is a call of its own. The second leaves 20 rows in the worst 1%.
_CAUSE_SAMPLE = 128
_TARGET_SAMPLE = 2048
_MAX_FAULTS = 4
_PERCENTS = (99, 90, 50)
# Halving this range 15 times leaves about 0.01 dB.
_RANGE_DB = 200.0
_HALVINGS = 15
# A sample is no frame, so the limits on a frame do not apply to it.
_NO_FRAME_LIMITS = dict.fromkeys((*FRAME_LIMITS, "time_limit_seconds", "slot_policy"))
_NUMBER = re.compile(r"(?<!terminal)(?<!terminal )-?\d[\d.e+-]*")


def explain_outage(
    solve: Solve, requests: Requests, solved: SolvedRows, most_rows: int
) -> list[str]:
    """Lines for the summary. No call to `solve` has over `most_rows` rows."""
    missed = in_outage(solved)
    if not missed.any():
        return []
    status = max(Status, key=lambda each: np.count_nonzero(solved.status[missed] == each))
    alike = solved.status == status
    usable = missed | (solved.status == Status.OK)
    rows = _sample(alike, min(_CAUSE_SAMPLE, most_rows))
    row, reason = _commonest_reason(solve, requests, solved, rows, status)
    rows = _sample(usable, min(_TARGET_SAMPLE, most_rows))
    reachable = _reachable_targets(solve, requests, rows)
    if len(rows) < np.count_nonzero(usable):
        reachable += f" (from a sample of {len(rows)})"
    if (
        np.any(solved.status == Status.OVER_SLOT_LIMIT)
        or requests.parameters.options.keys() & FRAME_LIMITS
    ):
        reachable += ", but for the limit on a frame"
    cause = f"{np.count_nonzero(alike)} {status.name}, such as row {row}: {reason}"
    return [f"cause   {cause}", f"target  {reachable}"]


def explain_invalid_rows(requests: Requests, solved: SolvedRows) -> list[str]:
    """A line for each of the commonest faults."""
    invalid = solved.status == Status.INVALID
    count = int(invalid.sum())
    reasons = {}
    for row in _sample(invalid, _CAUSE_SAMPLE).tolist():
        scenario, options = requests.of(slice(row, row + 1))
        reasons[row] = explain_invalid(*scenario, options.get("relay_noise_covariance"))
    lines = []
    for rows in _alike(reasons)[:_MAX_FAULTS]:
        share = f"{len(rows)} of {'a sample of ' * (len(reasons) < count)}{len(reasons)}"
        lines.append(f"invalid {share}, such as row {rows[0]}: {reasons[rows[0]]}")
    return lines


def _alike(reasons: dict[int, str]) -> list[list[int]]:
    """The rows whose reasons differ only in their numbers, the largest group first."""
    groups = defaultdict(list)
    for row, reason in reasons.items():
        groups[_NUMBER.sub("", reason)].append(row)
    return sorted(groups.values(), key=len, reverse=True)


def _sample(among: NDArray[np.bool_], size: int) -> NDArray[np.intp]:
    # At random, because a fixed stride could meet the same subcarrier in every frame.
    rows = np.flatnonzero(among)
    return np.sort(np.random.default_rng(0).choice(rows, min(size, len(rows)), replace=False))


def _solve_sample(solve: Solve, scenario: tuple[Any, ...], options: dict[str, Any]) -> Solution:
    """Under `mute`, whatever the daemon's default: only then does a status tell of one row."""
    options = options | _NO_FRAME_LIMITS
    try:
        return solve(*scenario, **options | {"slot_policy": "mute"})
    except DaemonError as error:
        if error.code != StatusCode.UNIMPLEMENTED:
            raise
    # Release 1.0.0 always mutes, and cannot be asked to.
    return solve(*scenario, **options)


def _commonest_reason(
    solve: Solve, requests: Requests, solved: SolvedRows, rows: NDArray[np.intp], status: Status
) -> tuple[int, str]:
    reasons = {}
    for row in rows.tolist():
        scenario, options = requests.of(slice(row, row + 1))
        power = solved.power_watts[row]
        covariance = options.get("relay_noise_covariance")
        if status is Status.BEST_EFFORT:
            options |= {"best_effort": True, "max_power_watts": power}
        alone: Any = _solve_sample(solve, scenario, options)
        alone.status = status
        alone.power_watts = power
        reason = explain(*scenario, alone, covariance)
        if not (np.any(scenario[0].channel) and np.any(scenario[1].channel)):
            reason += "; capture tools fill an absent transmitter with zeros"
        reasons[row] = reason
    row = _alike(reasons)[0][0]
    return row, reasons[row]


def _reachable_targets(solve: Solve, requests: Requests, rows: NDArray[np.intp]) -> str:
    """Bisect, for each row, how far both targets can move together."""
    (first, second, *rest), options = requests.of(rows)
    options["best_effort"] = False
    targets = [values["sinr_target_db"] for values in requests.parameters.terminals]
    best = np.full(len(rows), -np.inf)
    shift = np.zeros(len(rows))
    for halving in range(1, _HALVINGS + 1):
        moved = (
            replace(terminal, sinr_target_db=target + shift)
            for terminal, target in zip((first, second), targets, strict=True)
        )
        status = _solve_sample(solve, (*moved, *rest), options).status
        met = np.isin(status, (Status.OK, Status.OVER_SLOT_LIMIT))
        best = np.where(met, shift, best)
        shift = shift + np.where(met, _RANGE_DB, -_RANGE_DB) / 2**halving
    parts: list[str] = []
    for percent in _PERCENTS:
        reached = np.sort(best)[len(best) * (100 - percent) // 100]
        if np.isfinite(reached):
            own = dict.fromkeys(f"{np.floor((t + reached) * 10) / 10:.1f}" for t in targets)
            parts.append(f"{percent}%{'' if parts else ' of rows could reach'} {'/'.join(own)} dB")
    return ", ".join(parts) or "most rows cannot reach any target"
