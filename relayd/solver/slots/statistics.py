"""Add a solved slot to the solver's counters."""

import math
from typing import Protocol

import numpy as np

from relayd.jit.llvm import WIDTH, inlined, not_inlined
from relayd.jit.memory import load, record_at, stack_array
from relayd.jit.pointers import Pointer
from relayd.jit.vectors import Floats, Mask, count_rows, full, sum_rows, where
from relayd.model import Status, slot, solver_counters
from relayd.model.slot import POLICY
from relayd.solver.allocation.workspace import Workspace
from relayd.solver.inputs import KernelArguments, block_at, figure_address
from relayd.solver.statuses import BEST_EFFORT, OK

_LAST_STATUS = max(Status).value
_SOLVER_COUNTERS = solver_counters.SOLVER_COUNTERS
_POWER = solver_counters.POWER_BOUNDS_WATTS
_MARGIN = solver_counters.MARGIN_BOUNDS_DB
_GAP = solver_counters.GAP_BOUNDS_DB
_DURATION = solver_counters.DURATION_BOUNDS_SECONDS
_MOST = solver_counters.MOST_ADDED_TO_A_SUM
_MOST_BOUNDS = max(map(len, (_POWER, _MARGIN, _GAP)))


class Histogram(Protocol):
    """A record of `solver_counters.histogram_dtype`."""

    counts: Pointer[int]  # one for each bound, and one for the values above them all
    sum: float


@inlined
def _figure(
    args: KernelArguments, figure: int, start: int, also_served: float
) -> tuple[Floats, Mask]:
    size = block_at(args, start).size
    status = load(np.uint8, args.buffers.status + start, size)
    values = load(np.float64, figure_address(args, figure, start), size)
    return values, (status == OK) | (status == also_served)


@inlined
def _observe_rows(
    args: KernelArguments,
    histogram: Histogram,
    bounds: tuple[float, ...],
    figure: int,
    also_served: float,
) -> None:
    at_most = stack_array(np.int64(0), _MOST_BOUNDS)
    for bucket in range(len(bounds)):
        at_most[bucket] = 0
    rows = 0
    total = full(0.0)
    for start in range(0, args.rows, WIDTH):
        values, counted = _figure(args, figure, start, also_served)
        rows += count_rows(counted)
        capped = where(values <= _MOST, where(values <= -_MOST, full(-_MOST), values), full(_MOST))
        total += where(counted, capped, full(0.0))
        for bucket in range(len(bounds)):
            at_most[bucket] += count_rows(counted & (values <= bounds[bucket]))
    below = 0
    for bucket in range(len(bounds)):
        histogram.counts[bucket] += at_most[bucket] - below
        below = at_most[bucket]
    histogram.counts[len(bounds)] += rows - below
    histogram.sum += sum_rows(total)


@inlined
def _observe(histogram: Histogram, bounds: tuple[float, ...], value: float) -> None:
    bucket = 0
    while bucket < len(bounds) and value > bounds[bucket]:
        bucket += 1
    histogram.counts[bucket] += 1
    histogram.sum += value


@inlined
def observe_duration(histogram: Histogram, seconds: float) -> None:
    _observe(histogram, _DURATION, seconds)


@inlined
def record_load(counters_address: int, workspace: Workspace) -> None:
    """Count the hottest antenna's share of its limit."""
    is_limited = False
    hottest = 0.0
    for m in range(workspace.antennas):
        if 0.0 < workspace.sums.limits[m] < math.inf:
            is_limited = True
            hottest = max(hottest, workspace.sums.allotted[m] / workspace.sums.limits[m])
    if is_limited:
        histogram = record_at(_SOLVER_COUNTERS, counters_address).antenna_load
        _observe(histogram, solver_counters.LOAD_BOUNDS, hottest)


@not_inlined
def record_slot(
    args: KernelArguments, counters_address: int, seconds: float, is_time_limited: int
) -> None:
    counts = record_at(_SOLVER_COUNTERS, counters_address)
    counts.time_limited += is_time_limited
    observe_duration(counts.solve_seconds, seconds)
    latency = args.values[slot.LATENCY]
    if latency > 0.0:
        observe_duration(
            counts.controller_seconds, min(latency, solver_counters.MOST_SECONDS_ADDED)
        )
        policy = record_at(POLICY, args.addresses[slot.POLICY_BUFFER])
        counts.controller_late += latency > policy.slot_deadline_seconds
    for start in range(0, args.rows, WIDTH):
        statuses = load(np.uint8, args.buffers.status + start, block_at(args, start).size)
        for status in range(1, _LAST_STATUS + 1):
            counts.rows[status] += count_rows(statuses == status)
    _observe_rows(args, counts.power_watts, _POWER, slot.POWER, BEST_EFFORT)
    _observe_rows(args, counts.margin_db, _MARGIN, slot.MARGIN, BEST_EFFORT)
    _observe_rows(args, counts.gap_db, _GAP, slot.GAP, OK)
