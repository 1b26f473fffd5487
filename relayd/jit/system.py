"""Calls out of compiled code that need no GIL."""

import time
from typing import Any

import numpy as np
from llvmlite import ir
from numba.core import types

from relayd.jit.llvm import I32, I64, call, inlined, primitive
from relayd.jit.memory import address_of, stack_array

_MONOTONIC = time.CLOCK_MONOTONIC


def _words(context: Any, builder: Any, values: Any, kinds: Any) -> list[Any]:
    return [
        context.cast(builder, builder.extract_value(values, index), kind, types.int64)
        for index, kind in enumerate(kinds)
    ]


@primitive
def call_c(_typing: Any, name: Any, arguments: Any) -> Any:
    """Call a C library function that takes integers or addresses and returns a 32-bit integer."""

    def emit(context: Any, builder: Any, _signature: Any, values: Any) -> Any:
        words = _words(context, builder, values[1], arguments)
        return builder.sext(call(builder, name.literal_value, I32, *words), I64)

    return types.int64(name, arguments), emit


@primitive
def call_address(_typing: Any, address: Any, arguments: Any) -> Any:
    """Call a compiled function that takes and returns 64-bit integers."""

    def emit(context: Any, builder: Any, _signature: Any, values: Any) -> Any:
        words = _words(context, builder, values[1], arguments)
        function = ir.FunctionType(I64, [I64] * len(words))
        return builder.call(builder.inttoptr(values[0], function.as_pointer()), words)

    return types.int64(types.int64, arguments), emit


@inlined
def monotonic_seconds() -> float:
    timespec = stack_array(np.int64(0), 2)
    call_c("clock_gettime", (_MONOTONIC, address_of(timespec)))
    return float(timespec[0] + 1e-9 * timespec[1])
