"""Add a solved slot to a tally."""

import math
from typing import Any

import numpy as np

from relayd.jit.llvm import WIDTH, compiled, inlined
from relayd.jit.memory import load, record_at, stack_array
from relayd.jit.vectors import Lanes, Mask, full, lane_count, lane_sum, where
from relayd.model import Status, slot, tally
from relayd.model.slot import POLICY
from relayd.solver.inputs import Job, block_at, cell
from relayd.solver.slots.ledger import Ledger, hottest

_OK, _BEST_EFFORT, _LAST_STATUS = Status.OK.value, Status.BEST_EFFORT.value, max(Status).value
_TALLY = tally.TALLY
_POWER, _MARGIN, _GAP = tally.POWER_BOUNDS_WATTS, tally.MARGIN_BOUNDS_DB, tally.GAP_BOUNDS_DB
_DURATION = tally.DURATION_BOUNDS_SECONDS
_MOST = tally.MOST_ADDED_TO_A_SUM
_MOST_BOUNDS = max(map(len, (_POWER, _MARGIN, _GAP)))


@inlined
def _figure(job: Job, figure: int, start: int, also_served: int) -> tuple[Lanes, Mask]:
    size = block_at(job, start).size
    status = load(np.uint8, job.buffers.status + start, size)
    values = load(np.float64, cell(job, job.buffers.figures, figure, start), size)
    return values, (status == _OK) | (status == also_served)


@inlined
def _observe_rows(
    job: Job, histogram: Any, bounds: tuple[float, ...], figure: int, also_served: int
) -> None:
    at_most = stack_array(np.int64(0), _MOST_BOUNDS)
    for bucket in range(len(bounds)):
        at_most[bucket] = 0
    rows, total = 0, full(0.0)
    for start in range(0, job.rows, WIDTH):
        values, counted = _figure(job, figure, start, also_served)
        rows += lane_count(counted)
        capped = where(values <= _MOST, where(values <= -_MOST, full(-_MOST), values), full(_MOST))
        total += where(counted, capped, full(0.0))
        for bucket in range(len(bounds)):
            at_most[bucket] += lane_count(counted & (values <= bounds[bucket]))
    below = 0
    for bucket in range(len(bounds)):
        histogram.counts[bucket] += at_most[bucket] - below
        below = at_most[bucket]
    histogram.counts[len(bounds)] += rows - below
    histogram.sum += lane_sum(total)


@inlined
def _observe(histogram: Any, bounds: tuple[float, ...], value: float) -> None:
    bucket = 0
    while bucket < len(bounds) and value > bounds[bucket]:
        bucket += 1
    histogram.counts[bucket] += 1
    histogram.sum += value


@inlined
def observe_duration(histogram: Any, seconds: float) -> None:
    _observe(histogram, _DURATION, seconds)


@inlined
def record_load(tally_address: int, ledger: Ledger, sums: Any) -> None:
    is_limited = False
    for index in range(1, ledger.antennas + 1):
        is_limited |= ledger.limits[index] < math.inf
    if is_limited:
        histogram = record_at(_TALLY, tally_address).antenna_load
        _observe(histogram, tally.LOAD_BOUNDS, hottest(ledger, sums))


@compiled
def record_slot(job: Job, tally_address: int, seconds: float) -> None:
    counts = record_at(_TALLY, tally_address)
    observe_duration(counts.solve_seconds, seconds)
    latency = job.values[slot.LATENCY]
    if latency > 0.0:
        observe_duration(counts.controller_seconds, min(latency, tally.MOST_SECONDS_ADDED))
        policy = record_at(POLICY, job.addresses[slot.POLICY_BUFFER])
        counts.controller_late += latency > policy.slot_deadline_seconds
    for start in range(0, job.rows, WIDTH):
        statuses = load(np.uint8, job.buffers.status + start, block_at(job, start).size)
        for status in range(1, _LAST_STATUS + 1):
            counts.rows[status] += lane_count(statuses == status)
    _observe_rows(job, counts.power_watts, _POWER, slot.POWER, _BEST_EFFORT)
    _observe_rows(job, counts.margin_db, _MARGIN, slot.MARGIN, _BEST_EFFORT)
    _observe_rows(job, counts.gap_db, _GAP, slot.GAP, _OK)
