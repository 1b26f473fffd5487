"""The compiled entry point. It is one C function, which the library, RPCs and the lane share."""

import math
from typing import Any

from numba import cfunc

from relayd.jit.cache import compile_cached
from relayd.jit.llvm import WIDTH, inlined
from relayd.jit.memory import (
    address_of,
    allocate,
    array_at,
    copy_bytes,
    record_at,
    release,
    stack_array,
)
from relayd.jit.record import check_record
from relayd.jit.system import monotonic_seconds
from relayd.jit.vectors import any_lane, full
from relayd.model import slot
from relayd.model.slot import ACCEPTED, MAX_ANTENNAS, RECORD
from relayd.solver.antennas.delivery import rounding
from relayd.solver.antennas.scratch import SCRATCH_LENGTH, Antennas, scratch_in
from relayd.solver.antennas.whitening import factorise, white_noise
from relayd.solver.inputs import (
    CF64,
    Job,
    antenna_limit,
    as_typical,
    block_at,
    has_flag,
    has_row_limit,
    is_typical,
    read_job,
)
from relayd.solver.plane.algebra import complex_zero
from relayd.solver.slots.block import Desk, solve_block
from relayd.solver.slots.ledger import MOST_SUMS, Ledger, ledger_in, ledger_vectors
from relayd.solver.slots.prices import PRICES_LENGTH, prices_in
from relayd.solver.slots.slot_limit import limit_slot
from relayd.solver.slots.statistics import record_load, record_slot
from relayd.solver.slots.sweeps import NO_PROGRESS, first_sweep, next_sweep


@inlined
def _read_limits(job: Job, limits: Any) -> tuple[int, int]:
    """Fill `limits`, and return the blocks and the antennas that a ledger must cover."""
    limits[0], is_limited = job.max_slot_power_watts, job.sizes[slot.ANTENNA_POWER] != 0
    for antenna in range(job.antennas):
        limits[1 + antenna] = antenna_limit(job, antenna)
        is_limited |= limits[1 + antenna] < math.inf
    blocks = (job.rows + WIDTH - 1) // WIDTH if is_limited or limits[0] < math.inf else 0
    return blocks, job.antennas if is_limited else 0


@inlined
def _sweep_blocks(job: Job, ledger: Ledger, shares: bool, lower: Antennas) -> int:
    n, colour = job.antennas, stack_array(white_noise(full(0.0)), 1)
    if job.buffers.covariance and job.sizes[slot.COVARIANCE] == 16 * n * n:
        colour[0] = factorise(CF64, (job.buffers.covariance, 0, 1), n, lower)
        if not any_lane(colour[0].usable):
            return slot.BAD_COVARIANCE
    room, loads = stack_array(complex_zero(), SCRATCH_LENGTH), stack_array(full(0.0), MAX_ANTENNAS)
    prices = prices_in(stack_array(0.0, PRICES_LENGTH), ledger.antennas)
    sweep, progress = first_sweep(ledger, shares), NO_PROGRESS
    guard = 3.0 * rounding(job.matrix_format, n) + 1e-6
    while sweep.plans or sweep.delivers:
        scratch, start = scratch_in(room, job, sweep.priced), 0
        desk = Desk(sweep, ledger, shares, scratch, loads, lower, colour, prices.discounts)
        while start < job.rows:
            start += WIDTH if solve_block(job, block_at(job, start), desk) else 0
        if not ledger.blocks:
            break
        sweep, progress = next_sweep(ledger, prices, shares, guard, sweep, progress)
    return ACCEPTED


def solve_record(record: int) -> int:
    """Solve a slot, or return why not. The caller vouches for the room of the outputs."""
    tally = record_at(RECORD, record).addresses[slot.TALLY_BUFFER]
    started = monotonic_seconds() if tally else 0.0
    code = check_record(record)
    if code != ACCEPTED:
        return code
    job, limits, sums = read_job(record), stack_array(0.0, MOST_SUMS), stack_array(0.0, MOST_SUMS)
    (blocks, antennas), shares = _read_limits(job, limits), False
    for index in range(antennas + 1):
        shares |= job.shares and limits[index] < math.inf
    if has_flag(job, slot.BEST_EFFORT) and not (has_row_limit(job) or shares):
        return slot.NEEDS_POWER_LIMIT

    lower_vectors = 2 * job.antennas * job.antennas if job.buffers.covariance else 0
    vectors = lower_vectors + ledger_vectors(blocks, antennas)
    heap = allocate(vectors) if vectors else 0
    if vectors and not heap:
        return slot.NO_MEMORY
    ledger = ledger_in(heap + 8 * WIDTH * lower_vectors, blocks, antennas, limits)
    lower = array_at(complex_zero(), heap)
    if is_typical(job) and not (blocks or antennas):
        code = _sweep_blocks(as_typical(job), ledger_in(0, 0, 0, limits), False, lower)
    else:
        code = _sweep_blocks(job, ledger, shares, lower)
    if code == ACCEPTED and (blocks or antennas):
        limit_slot(job, ledger, sums)
    release(heap)
    if code != ACCEPTED:
        return code
    if job.addresses[slot.ANTENNA_POWER]:
        copy_bytes(
            job.addresses[slot.ANTENNA_POWER], address_of(sums) + 8, job.sizes[slot.ANTENNA_POWER]
        )
    if tally:
        record_load(tally, ledger, sums)
        record_slot(job, tally, monotonic_seconds() - started)
    return ACCEPTED


KERNEL = compile_cached(cfunc, "int64(int64)", solve_record, error_model="numpy")
