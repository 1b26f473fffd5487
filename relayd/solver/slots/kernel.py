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
from relayd.jit.vectors import any_row, full
from relayd.model import slot
from relayd.model.fields import MAX_ANTENNAS
from relayd.model.slot import ACCEPTED, RECORD
from relayd.solver.antennas.delivery import rounding
from relayd.solver.antennas.scratch import SCRATCH_VECTORS, Antennas, Rows, scratch_in
from relayd.solver.antennas.whitening import factorise, white_noise
from relayd.solver.inputs import (
    KernelArguments,
    antenna_limit,
    block_at,
    for_fast_path,
    has_fast_path,
    has_flag,
    has_row_limit,
    read_arguments,
)
from relayd.solver.reduced.algebra import complex_zero
from relayd.solver.slots.block import Desk, solve_block
from relayd.solver.slots.ledger import MOST_SUMS, Ledger, ledger_in, ledger_vectors
from relayd.solver.slots.prices import PRICES_LENGTH, prices_in
from relayd.solver.slots.slot_limit import limit_slot
from relayd.solver.slots.statistics import record_load, record_slot
from relayd.solver.slots.sweeps import NO_PROGRESS, first_sweep, next_sweep

SCRATCH_LENGTH = SCRATCH_VECTORS * MAX_ANTENNAS


@inlined
def _read_limits(args: KernelArguments, limits: Any) -> tuple[int, int]:
    """Fill `limits`, and return the blocks and the antennas that a ledger must cover."""
    limits[0], is_limited = args.max_slot_power_watts, args.sizes[slot.ANTENNA_POWER] != 0
    for antenna in range(args.antennas):
        limits[1 + antenna] = antenna_limit(args, antenna)
        is_limited |= limits[1 + antenna] < math.inf
    blocks = (args.rows + WIDTH - 1) // WIDTH if is_limited or limits[0] < math.inf else 0
    return blocks, args.antennas if is_limited else 0


@inlined
def _sweep_blocks(args: KernelArguments, ledger: Ledger, shares: bool, cholesky: Antennas) -> int:
    n, noise_factor = args.antennas, stack_array(white_noise(full(0.0)), 1)
    if args.buffers.covariance and args.sizes[slot.COVARIANCE] == 16 * n * n:
        noise_factor[0] = factorise(Rows(args.buffers.covariance, 0, 1), n, cholesky)
        if not any_row(noise_factor[0].usable):
            return slot.BAD_COVARIANCE
    room, loads = stack_array(complex_zero(), SCRATCH_LENGTH), stack_array(full(0.0), MAX_ANTENNAS)
    prices = prices_in(stack_array(0.0, PRICES_LENGTH), ledger.antennas)
    sweep, progress = first_sweep(ledger, shares), NO_PROGRESS
    guard = 3.0 * rounding(args.matrix_format, n) + 1e-6
    while sweep.plans or sweep.delivers:
        scratch, start = scratch_in(room, args, sweep.priced), 0
        desk = Desk(sweep, ledger, shares, scratch, loads, cholesky, noise_factor, prices.discounts)
        while start < args.rows:
            start += WIDTH if solve_block(args, block_at(args, start), desk) else 0
        if not ledger.blocks:
            break
        sweep, progress = next_sweep(ledger, prices, shares, guard, sweep, progress)
    return ACCEPTED


def solve_record(record: int) -> int:
    """Solve a slot, or return why not. The caller vouches for the room of the outputs."""
    solver_counters = record_at(RECORD, record).addresses[slot.COUNTERS_BUFFER]
    started = monotonic_seconds() if solver_counters else 0.0
    code = check_record(record)
    if code != ACCEPTED:
        return code
    args, limits, sums = (
        read_arguments(record),
        stack_array(0.0, MOST_SUMS),
        stack_array(0.0, MOST_SUMS),
    )
    (blocks, antennas), shares = _read_limits(args, limits), False
    for index in range(antennas + 1):
        shares |= args.policy_is_share and limits[index] < math.inf
    if has_flag(args, slot.BEST_EFFORT_FLAG) and not (has_row_limit(args) or shares):
        return slot.NEEDS_POWER_LIMIT

    lower_vectors = 2 * args.antennas * args.antennas if args.buffers.covariance else 0
    vectors = lower_vectors + ledger_vectors(blocks, antennas)
    heap = allocate(vectors) if vectors else 0
    if vectors and not heap:
        return slot.NO_MEMORY
    ledger = ledger_in(heap + 8 * WIDTH * lower_vectors, blocks, antennas, limits)
    cholesky = array_at(complex_zero(), heap)
    if has_fast_path(args) and not (blocks or antennas):
        code = _sweep_blocks(for_fast_path(args), ledger_in(0, 0, 0, limits), False, cholesky)
    else:
        code = _sweep_blocks(args, ledger, shares, cholesky)
    if code == ACCEPTED and (blocks or antennas):
        limit_slot(args, ledger, sums)
    release(heap)
    if code != ACCEPTED:
        return code
    if args.addresses[slot.ANTENNA_POWER]:
        copy_bytes(
            args.addresses[slot.ANTENNA_POWER],
            address_of(sums) + 8,
            args.sizes[slot.ANTENNA_POWER],
        )
    if solver_counters:
        record_load(solver_counters, ledger, sums)
        record_slot(args, solver_counters, monotonic_seconds() - started)
    return ACCEPTED


KERNEL = compile_cached(cfunc, "int64(int64)", solve_record, error_model="numpy")
