"""The compiled entry point. It is one C function, which the library, RPCs and the lane share."""

import math

from numba import cfunc

from relayd.jit.cache import compile_cached
from relayd.jit.llvm import WIDTH
from relayd.jit.memory import record_at, stack_array
from relayd.jit.record import check_record
from relayd.jit.system import monotonic_seconds
from relayd.model import slot
from relayd.model.slot import ACCEPTED, RECORD
from relayd.solver.antennas.reduction import SCRATCH_LENGTH, scratch_in
from relayd.solver.inputs import block_at, has_flag, has_row_limit, read_job
from relayd.solver.plane.algebra import complex_zero
from relayd.solver.slots.block import solve_block
from relayd.solver.slots.slot_limit import limit_slot
from relayd.solver.slots.statistics import record_slot


def solve_record(record: int) -> int:
    """Solve a slot, or return why not. The caller vouches for the room of the outputs."""
    tally = record_at(RECORD, record).addresses[slot.TALLY_BUFFER]
    started = monotonic_seconds() if tally else 0.0
    code = check_record(record)
    if code != ACCEPTED:
        return code
    job = read_job(record)
    if has_flag(job, slot.BEST_EFFORT) and not has_row_limit(job):
        return slot.NEEDS_POWER_LIMIT
    scratch = scratch_in(stack_array(complex_zero(), SCRATCH_LENGTH), job.antennas)
    for start in range(0, job.rows, WIDTH):
        solve_block(job, block_at(job, start), scratch)
    if job.max_slot_power_watts < math.inf:
        limit_slot(job)
    if tally:
        record_slot(job, tally, monotonic_seconds() - started)
    return ACCEPTED


KERNEL = compile_cached(cfunc, "int64(int64)", solve_record, error_model="numpy")
