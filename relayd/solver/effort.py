"""What one thread has done for a slot, and whether the time limit leaves room for more.

Work is counted in Newton steps on one block. The time that the slot has taken for each unit so far
says how long the rest will take, so the forecast follows a host that slows down.
"""

import math

import numpy as np

from relayd.jit.llvm import inlined, not_inlined
from relayd.jit.memory import record_at
from relayd.jit.system import monotonic_seconds
from relayd.jit.vectors import Mask, any_row

# The first blocks of a slot run on cold caches, and say little about the pace of the rest.
# So nothing gives way until this share of the time limit has passed.
_WARM_UP_SHARE = 0.04
# A block may use this share of the time to spare, which leaves some for the blocks after it.
_BLOCK_SHARE = 0.5
# The work that is ahead is reckoned to take this many times as long as the pace says.
_CAUTION = 1.15


# The address of a thread's EFFORT. Numba would copy a record that a function returned.
Effort = int

# What is counted, for each block and not for each row: steps of Newton's method, cuts of the
# ellipsoid method, matrices that were rounded and measured, and searches by `prove_optimal`.
STEPS, CUTS, ROUNDINGS, PROOFS, COUNTERS = range(5)

EFFORT = np.dtype(
    [
        ("started", "f8"),  # when the slot arrived, in seconds
        ("deadline", "f8"),  # infinite if there is no time limit
        ("work", "f8"),  # that this thread has done
        ("work_ahead", "f8"),  # that it must still do, however late it is
        ("block_work", "f8"),  # that one block takes in the present pass
        ("block_deadline", "f8"),  # for this block's optional work; NaN until it asks for some
        ("is_cut_short", "i8"),  # some work was left out for lack of time
        ("counts", "i8", (COUNTERS,)),
        ("is_exhaustive", "i8"),  # these two are copied from the TRACE
        ("readings_left", "i8"),
    ]
)

# Why a slot got no further plan.
NO_PLANS, CONVERGED, STALLED, OUT_OF_PLANS, OUT_OF_TIME = range(5)

# Tests and benchmarks may give the kernel one of these, to steer it and to see what it did.
TRACE = np.dtype(
    [
        ("is_exhaustive", "i8"),  # 1 makes every loop of a block run to its bound
        ("readings_left", "i8"),  # if positive, time stands still and ends at this reading
        ("plans", "i8"),  # passes that planned the rows, with the first
        ("deliveries", "i8"),  # passes that wrote the matrices
        ("stop_reason", "i8"),
        ("counts", "i8", (COUNTERS,)),  # summed over the threads
    ]
)


@inlined
def count_one(effort: Effort, counter: int) -> None:
    record_at(EFFORT, effort).counts[counter] += 1


@inlined
def is_exhaustive(effort: Effort) -> bool:
    return bool(record_at(EFFORT, effort).is_exhaustive)


@inlined
def is_needed(effort: Effort, rows: Mask) -> bool:
    """Whether to do work that only these rows need."""
    return any_row(rows) or is_exhaustive(effort)


@inlined
def start_blocks(effort: Effort, block_work: float, work_ahead: float) -> None:
    state = record_at(EFFORT, effort)
    state.block_work = block_work
    state.work_ahead = work_ahead


@inlined
def start_block(effort: Effort) -> None:
    state = record_at(EFFORT, effort)
    state.work += state.block_work
    state.work_ahead -= state.block_work
    state.block_deadline = math.nan


@inlined
def read_clock(effort: Effort) -> float:
    """With no time limit, the clock is not read."""
    state = record_at(EFFORT, effort)
    if state.deadline == math.inf or state.readings_left > 1:
        state.readings_left -= state.readings_left > 1
        return float(state.started)
    return float(state.deadline + 1.0) if state.readings_left else monotonic_seconds()


@inlined
def _seconds_for(effort: Effort, now: float, work: float) -> float:
    state = record_at(EFFORT, effort)
    return float(_CAUTION * work * (now - state.started) / state.work)


@inlined
def ends_in_time(effort: Effort, now: float, seconds: float, work: float) -> bool:
    """Whether there is time for so many seconds and then this work. If not, the caller stops."""
    state = record_at(EFFORT, effort)
    is_late = now + seconds + _seconds_for(effort, now, work) > state.deadline
    state.is_cut_short |= is_late
    return not is_late


@not_inlined
def _has_time_for(effort: Effort, work: float) -> bool:
    state = record_at(EFFORT, effort)
    now = read_clock(effort)
    if math.isnan(state.block_deadline):
        spare = state.deadline - now - _seconds_for(effort, now, state.work_ahead)
        warm = state.started + _WARM_UP_SHARE * (state.deadline - state.started)
        state.block_deadline = max(now + _BLOCK_SHARE * spare, warm)
    if now + _seconds_for(effort, now, work) > state.block_deadline:
        state.is_cut_short = 1
        return False
    state.work += work
    return True


@inlined
def has_time_for(effort: Effort, work: float) -> bool:
    """Whether a block may do this much work that it could do without. If not, it must not."""
    return bool(record_at(EFFORT, effort).deadline == math.inf or _has_time_for(effort, work))


@inlined
def has_time_to_repeat(effort: Effort, times: float) -> bool:
    """The same, for work that is like the whole block's."""
    return has_time_for(effort, times * record_at(EFFORT, effort).block_work)
