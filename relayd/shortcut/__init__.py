"""Answer plain requests from bytes to bytes in compiled code. Importing this compiles it.

Between two slots, gRPC's threads evict a handler from the CPU's caches, so decoding and encoding in
Python cost more than solving a carrier. A request is plain if its fields come in order and each
value serves every row. All others, and all that must be refused, give None and take the general
way through `relayd.wire`. The tests hold both ways to the same answers.
"""

from collections.abc import Callable

from numba import njit, typeof
from numba.core import types

from relayd.jit.cache import compile_cached
from relayd.jit.llvm import KERNEL_OPTIONS
from relayd.model.tally import Tally, new_tally
from relayd.shortcut.pairs import pair_response_size, write_pair_response
from relayd.shortcut.slots import slot_response_size, write_slot_response
from relayd.solver.slots.kernel import KERNEL
from relayd.wire.limits import LARGE_RESPONSE_BYTES

_KERNEL_ADDRESS = KERNEL.address
_BYTES = typeof(b"")
_WRITER = (types.int64, _BYTES, _BYTES, typeof(new_tally()), _BYTES)


def _compile(
    response_size: Callable[..., int], write_response: Callable[..., bool]
) -> Callable[[bytes, bytes, Tally], bytes | None]:
    size_of = compile_cached(njit, (_BYTES,), response_size, **KERNEL_OPTIONS)
    write = compile_cached(njit, _WRITER, write_response, nogil=True, **KERNEL_OPTIONS)

    def answer(request: bytes, packed_policy: bytes, tally: Tally) -> bytes | None:
        size = size_of(request)
        if not 0 < size <= LARGE_RESPONSE_BYTES:
            return None
        # gRPC sends only `bytes`. Nothing else has seen this one, so it may be filled in place.
        response = bytes(size)
        return response if write(_KERNEL_ADDRESS, request, packed_policy, tally, response) else None

    return answer


answer_slot = _compile(slot_response_size, write_slot_response)
# The response has no `detail`, which only a status other than OK needs.
answer_pair = _compile(pair_response_size, write_pair_response)
