"""Answer plain requests from bytes to bytes in compiled code. Importing this compiles it.

Between two slots, gRPC's threads evict a handler from the CPU's caches, so decoding and encoding in
Python cost more than solving a carrier. A request is plain if its fields come in order and each
value serves every row. All others, and all that must be refused, give None and take the general
way through `relayd.wire`. The tests hold both ways to the same answers.
"""

from typing import Any

from numba import njit, typeof
from numba.core import types

from relayd.jit.cache import compile_cached
from relayd.shortcut.pairs import pair_response_size, write_pair_response
from relayd.shortcut.slots import slot_response_size, write_slot_response
from relayd.slot import Policy
from relayd.solver.job import pack_policy
from relayd.solver.kernel import KERNEL
from relayd.tally import Tally, new_tally
from relayd.wire.limits import LARGE_RESPONSE_BYTES

_KERNEL_ADDRESS = KERNEL.address
_BYTES = typeof(b"")
_WRITER = (types.int64, _BYTES, _BYTES, typeof(new_tally()), _BYTES)

_slot_size = compile_cached(njit, (_BYTES,), slot_response_size)
_write_slot = compile_cached(njit, _WRITER, write_slot_response, nogil=True)
_pair_size = compile_cached(njit, (_BYTES,), pair_response_size)
_write_pair = compile_cached(njit, _WRITER, write_pair_response, nogil=True)


def answer_slot(request: bytes, policy: Policy, tally: Tally) -> bytes | None:
    """The SolveSlotResponse to a plain SolveSlotRequest."""
    return _respond(_write_slot, _slot_size(request), request, policy, tally)


def answer_pair(request: bytes, policy: Policy, tally: Tally) -> bytes | None:
    """The SolveResponse to a plain SolveRequest, without its `detail`."""
    return _respond(_write_pair, _pair_size(request), request, policy, tally)


def _respond(write: Any, size: int, request: bytes, policy: Policy, tally: Tally) -> bytes | None:
    if not 0 < size <= LARGE_RESPONSE_BYTES:
        return None
    # gRPC sends only `bytes`. Nothing else has seen this one, so it may be filled in place.
    response = bytes(size)
    solved = write(_KERNEL_ADDRESS, request, pack_policy(*policy), tally, response)
    return response if solved else None
