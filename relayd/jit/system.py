"""Calls out of compiled code that need no GIL."""

import time

import numpy as np
from llvmlite import ir
from numba import types

from relayd.jit.llvm import (
    I32,
    I64,
    Builder,
    Definition,
    NumbaType,
    Value,
    Values,
    call,
    inlined,
    primitive,
)
from relayd.jit.memory import address_of, stack_array
from relayd.jit.numba_internals import Context, Signature

_MONOTONIC = time.CLOCK_MONOTONIC


def _words(context: Context, builder: Builder, arguments: Value, kinds: types.Tuple) -> list[Value]:
    """A tuple's members as 64-bit integers."""
    return [
        context.cast(builder, builder.extract_value(arguments, index), kind, types.int64)
        for index, kind in enumerate(kinds.types)
    ]


@primitive
def call_c(_typing: object, name: types.StringLiteral, arguments: types.Tuple) -> Definition:
    """Call a C library function that takes integers or addresses and returns a 32-bit integer."""

    def emit(context: Context, builder: Builder, _signature: Signature, values: Values) -> Value:
        words = _words(context, builder, values[1], arguments)
        return builder.sext(call(builder, name.literal_value, I32, *words), I64)

    return types.int64(name, arguments), emit


@primitive
def call_address(_typing: object, address: NumbaType, arguments: types.Tuple) -> Definition:
    """Call a compiled function that takes and returns 64-bit integers."""

    def emit(context: Context, builder: Builder, _signature: Signature, values: Values) -> Value:
        words = _words(context, builder, values[1], arguments)
        function = ir.FunctionType(I64, [I64] * len(words))
        return builder.call(builder.inttoptr(values[0], function.as_pointer()), words)

    return types.int64(types.int64, arguments), emit


@inlined
def monotonic_seconds() -> float:
    timespec = stack_array(np.int64(0), 2)
    call_c("clock_gettime", (_MONOTONIC, address_of(timespec)))
    return float(timespec[0] + 1e-9 * timespec[1])
