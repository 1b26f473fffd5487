"""What both kinds of request put in the kernel's header."""

import numpy as np

from relayd.jit.llvm import compiled
from relayd.jit.memory import record_at
from relayd.model import slot
from relayd.model.slot import HEADER
from relayd.shortcut.fields import Span, length, take_varint
from relayd.solver.slots.inputs import CF32, CF64, CI16, Q15

# The default of a required value. The kernel refuses it.
MISSING = np.nan
_ROBUST_METHOD_SCALE = 2


@compiled
def read_options(options: Span, header_address: int) -> bool:
    """Set the header's choices, after its `channel_format`. False unless all are valid."""
    method, rest = take_varint(options, 1, slot.UNSET_METHOD)
    iterations, rest = take_varint(rest, 2, slot.UNSET_ITERATIONS)
    best_effort, rest = take_varint(rest, 3, 0)
    robust_method, rest = take_varint(rest, 4, 0)
    ignore_echo, rest = take_varint(rest, 5, 0)
    header = record_at(HEADER, header_address)
    matrix_format, rest = take_varint(rest, 6, CF32 if header.channel_format == CF32 else CF64)
    return_gains, rest = take_varint(rest, 7, 0)

    header.method, header.iterations, header.matrix_format = method, iterations, matrix_format
    header.flags = (
        (slot.BEST_EFFORT if best_effort else 0)
        | (slot.SCALE_ONLY if robust_method == _ROBUST_METHOD_SCALE else 0)
        | (slot.IGNORE_ECHO if ignore_echo else 0)
        | (slot.RETURN_GAINS if return_gains else 0)
    )
    return (
        length(rest) == 0
        and method <= slot.LAST_METHOD
        and iterations <= slot.MAX_ITERATIONS
        and robust_method <= _ROBUST_METHOD_SCALE
        and CF32 <= matrix_format <= Q15
        and matrix_format != CI16
    )
