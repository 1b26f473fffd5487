"""The daemon's one way from a request's bytes to its response's. Importing this compiles it.

Between two slots, gRPC's threads evict a handler from the CPU's caches, so decoding and encoding in
Python would cost more than solving a carrier.
"""

from collections.abc import Callable
from contextlib import AbstractContextManager
from typing import Any

import numpy as np
from numba import njit, typeof
from numba.core import types

from relayd.codec.refusals import as_slot, refusal
from relayd.codec.request import REQUEST, UNUSUAL, read_request
from relayd.codec.response import put_response, solve_into
from relayd.jit.cache import compile_cached
from relayd.jit.llvm import KERNEL_OPTIONS
from relayd.jit.memory import data_address, record_at
from relayd.model import Status, slot
from relayd.model.solver_counters import SolverCounters, new_solver_counters
from relayd.solver.slots.kernel import KERNEL
from relayd.wire.limits import LARGE_RESPONSE_BYTES, check_response_size
from relayd.wire.messages import PAIR
from relayd.wire.reading import rewritten, with_detail


def _read(message: int, data: Any, policy: Any, request: Any) -> int:
    """The size of the response, or the refusal negated."""
    start, address = data_address(data), data_address(request)
    record_at(REQUEST, address).addresses[slot.POLICY_BUFFER] = data_address(policy)
    code = read_request(message, start, start + len(data), address)
    return -code if code else put_response(address, 0, False)


def _solve(kernel: int, request: Any, solver_counters: Any, response: Any) -> int:
    record_at(REQUEST, data_address(request)).addresses[slot.COUNTERS_BUFFER] = data_address(
        solver_counters
    )
    return solve_into(kernel, data_address(request), data_address(response))


_BYTES, _KERNEL_ADDRESS = typeof(b""), KERNEL.address
_READ = (types.int64, _BYTES, _BYTES, _BYTES)
_SOLVE = (types.int64, _BYTES, typeof(new_solver_counters()), _BYTES)
_compiled_read = compile_cached(njit, _READ, _read, **KERNEL_OPTIONS)
_compiled_solve = compile_cached(njit, _SOLVE, _solve, nogil=True, **KERNEL_OPTIONS)


def answer(
    message: int,
    data: bytes,
    policy: bytes,
    solver_counters: SolverCounters,
    reserve: Callable[[int], AbstractContextManager[None]],
) -> bytes:
    """Answer a SLOT or a PAIR under a packed Policy. A large response is made inside `reserve`."""
    for is_rewritten in (False, True):
        data = rewritten(message, data) if is_rewritten else data
        # Nothing else has seen these bytes or the response's, so they may be filled in place.
        # A Complex takes 16 of them, and at least 2 on the wire.
        request = bytes(REQUEST.itemsize + (8 * len(data) + 16 if message == PAIR else 0))
        if (size := _compiled_read(message, data, policy, request)) != -UNUSUAL:
            break
    if size < 0:
        code = -size
    elif size <= LARGE_RESPONSE_BYTES:
        code = _compiled_solve(_KERNEL_ADDRESS, request, solver_counters, response := bytes(size))
    else:
        check_response_size(as_slot(np.frombuffer(request, REQUEST, 1)[0]))
        with reserve(size):
            code = _compiled_solve(
                _KERNEL_ADDRESS, request, solver_counters, response := bytes(size)
            )
    if code:
        raise refusal(code, np.frombuffer(request, REQUEST, 1)[0])
    return with_detail(data, response) if message == PAIR and response[1] != Status.OK else response
