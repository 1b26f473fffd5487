"""The compiled entry point. It is one C function, which the library, RPCs and the lane share."""

import math
from typing import Any

from numba import cfunc, njit, typeof
from numba.core import types

from relayd.jit.cache import compile_cached
from relayd.jit.llvm import KERNEL_OPTIONS, WIDTH
from relayd.jit.memory import data_address, stack_array
from relayd.jit.system import call_address, monotonic_seconds
from relayd.model.slot import ACCEPTED
from relayd.model.tally import new_tally
from relayd.solver.antennas.reduction import SCRATCH_LENGTH, scratch_in
from relayd.solver.plane.algebra import complex_zero
from relayd.solver.slots.block import solve_block
from relayd.solver.slots.inputs import Buffers, block_at, read_job, refusal
from relayd.solver.slots.slot_limit import limit_slot
from relayd.solver.slots.statistics import record_slot


def solve_rows(
    header: int,
    row_values: int,
    channel1: int,
    channel2: int,
    active: int,
    status: int,
    matrices: int,
    figures: int,
    gains: int,
    stride: int,
    policy: int,
    tally: int,
) -> int:
    """Solve a slot, or return why not. The caller vouches for every size. `tally` may be 0."""
    started = monotonic_seconds() if tally else 0.0
    buffers = Buffers(
        header, row_values, channel1, channel2, active, status, matrices, figures, gains, stride
    )
    job = read_job(buffers, policy)
    code = refusal(job)
    if code != ACCEPTED:
        return code
    scratch = scratch_in(stack_array(complex_zero(), SCRATCH_LENGTH), job.antennas)
    for start in range(0, job.rows, WIDTH):
        solve_block(job, block_at(job, start), scratch)
    if job.max_slot_power_watts < math.inf:
        limit_slot(job)
    if tally:
        record_slot(job, tally, monotonic_seconds() - started)
    return ACCEPTED


def _solve_arrays(
    kernel: int,
    header: Any,
    row_values: Any,
    channel1: Any,
    channel2: Any,
    active: Any,
    status: Any,
    matrices: Any,
    figures: Any,
    gains: Any,
    policy: Any,
    tally: Any,
) -> Any:
    arguments = (
        data_address(header),
        data_address(row_values),
        data_address(channel1),
        data_address(channel2),
        data_address(active),
        data_address(status),
        data_address(matrices),
        data_address(figures),
        data_address(gains),
        status.size,
        data_address(policy),
        data_address(tally) if tally.size else 0,
    )
    return call_address(kernel, arguments)


# A writable array converts to a read-only type, so these two signatures serve every caller.
_BYTES, _TALLY = typeof(b""), typeof(new_tally())
_RAW = types.Array(types.uint8, 1, "C", readonly=True)
_TABLE = types.Array(types.float64, 2, "C", readonly=True)
_GAINS = types.Array(types.complex128, 3, "C", readonly=True)
_SIGNATURES = [
    (types.int64, _BYTES, _TABLE, h, h, _BYTES, _RAW, _RAW, _TABLE, _GAINS, _BYTES, _TALLY)
    for h in (_BYTES, _RAW)
]

KERNEL = compile_cached(cfunc, types.int64(*[types.int64] * 12), solve_rows, error_model="numpy")
solve_arrays = compile_cached(njit, _SIGNATURES, _solve_arrays, nogil=True, **KERNEL_OPTIONS)
