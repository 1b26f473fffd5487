"""The daemon's one way from a request's bytes to its response's. Importing this compiles it.

Between two slots, gRPC's threads evict a handler from the CPU's caches, so decoding and encoding in
Python would cost more than solving a carrier.
"""

import struct
from collections.abc import Callable
from contextlib import AbstractContextManager
from typing import Any

import numpy as np
from numba import njit, typeof, types

from relayd.codec.refusals import as_slot, refusal
from relayd.codec.request import REQUEST, UNUSUAL, read_request
from relayd.codec.response import put_response, solve_into
from relayd.jit.cache import compile_cached
from relayd.jit.llvm import KERNEL_OPTIONS
from relayd.jit.memory import data_address, record_at
from relayd.model import Status, slot
from relayd.model.fields import INDEX, MUTE
from relayd.model.slot import POLICY, Slot
from relayd.model.solver_counters import SolverCounters, new_solver_counters
from relayd.solver.allocation.workspace import planning_bytes
from relayd.solver.slots.kernel import KERNEL
from relayd.wire.limits import LARGE_RESPONSE_BYTES, check_response_size
from relayd.wire.messages import PAIR
from relayd.wire.reading import rewritten, with_detail

# A pair's samples are decoded into room behind its REQUEST. An empty Complex is a key and a length.
_SAMPLE_BYTES = 16
_MIN_WIRE_BYTES_OF_A_SAMPLE = 2
# A SolveResponse starts with its status, after a key of one byte.
_PAIR_STATUS_OFFSET = 1
# With a small response, the plans for this many rows take about 3 MiB at most.
_MOST_UNRESERVED_ROWS = 4096
_SLOT_POLICY = INDEX["slot_policy"]
_rows_of = struct.Struct("<q").unpack_from  # a record starts with them


def _read(message: int, data: Any, policy: Any, request: Any) -> int:
    """The size of the response, or the refusal negated."""
    start = data_address(data)
    address = data_address(request)
    record_at(REQUEST, address).addresses[slot.POLICY_BUFFER] = data_address(policy)
    code = read_request(message, start, start + len(data), address)
    return -code if code else put_response(address, 0, False)


def _solve(kernel: int, request: Any, solver_counters: Any, response: Any) -> int:
    record_at(REQUEST, data_address(request)).addresses[slot.COUNTERS_BUFFER] = data_address(
        solver_counters
    )
    return solve_into(kernel, data_address(request), data_address(response))


_BYTES = typeof(b"")
_KERNEL_ADDRESS = KERNEL.address
_READ = (types.int64, _BYTES, _BYTES, _BYTES)
_SOLVE = (types.int64, _BYTES, typeof(new_solver_counters()), _BYTES)
_compiled_read = compile_cached(njit, _READ, _read, **KERNEL_OPTIONS)
_compiled_solve = compile_cached(njit, _SOLVE, _solve, nogil=True, **KERNEL_OPTIONS)


def answer(
    message: int,
    data: bytes,
    policy: bytes,
    solver_counters: SolverCounters,
    reserve: Callable[[int, int], AbstractContextManager[None]],
) -> bytes:
    """Answer a SLOT or a PAIR under a packed Policy.

    Large work is done inside `reserve`, which is given the bytes of its response and of its plans.
    """
    request, size = _decode(message, data, policy)
    if size == -UNUSUAL:
        data = rewritten(message, data)
        request, size = _decode(message, data, policy)
    if size < 0:
        raise refusal(-size, _as_record(request))
    # Nothing else has seen the response's bytes, so they may be filled in place. A large one's
    # pages are first touched by the solver, which does not hold the GIL.
    if size <= LARGE_RESPONSE_BYTES and _rows_of(request)[0] <= _MOST_UNRESERVED_ROWS:
        response = bytes(size)
        code = _compiled_solve(_KERNEL_ADDRESS, request, solver_counters, response)
    else:
        large = as_slot(_as_record(request))
        check_response_size(large)
        with reserve(size, _planning_bytes(large, policy)):
            response = bytes(size)
            code = _compiled_solve(_KERNEL_ADDRESS, request, solver_counters, response)
    if code:
        raise refusal(code, _as_record(request))
    if message == PAIR and response[_PAIR_STATUS_OFFSET] != Status.OK:
        return with_detail(data, response)
    return response


def _planning_bytes(request: Slot, policy: bytes) -> int:
    chosen = request.values[_SLOT_POLICY] or np.frombuffer(policy, POLICY)["slot_policy"][0]
    has_plans = request.gives(slot.MAX_ANTENNA_POWER) or chosen != MUTE
    return planning_bytes(request.rows, request.antennas) if has_plans else 0


def _decode(message: int, data: bytes, policy: bytes) -> tuple[bytes, int]:
    """A REQUEST, which points into `data`, and the size of its response or its refusal negated."""
    size = REQUEST.itemsize
    if message == PAIR:
        size += _SAMPLE_BYTES * (len(data) // _MIN_WIRE_BYTES_OF_A_SAMPLE + 1)
    request = bytes(size)
    return request, _compiled_read(message, data, policy, request)


def _as_record(request: bytes) -> Any:
    return np.frombuffer(request, REQUEST, 1)[0]
