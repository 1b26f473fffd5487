"""Arithmetic on vectors of rows. Each function's body is its meaning; its emitter follows."""

import operator
from collections.abc import Callable
from typing import TypeVar

import numpy as np
from numba import types
from numpy.typing import NDArray

from relayd.jit.llvm import (
    F32,
    F64,
    FLOATS,
    I1,
    I64,
    MASK,
    SINGLES,
    WIDTH,
    Builder,
    NumbaType,
    Value,
    Values,
    as_floats,
    call,
    implement,
    inlined,
    shuffle,
    splat,
    vector,
)
from relayd.jit.llvmlite_internals import factors_of
from relayd.jit.numba_internals import Context, Signature

Floats = NDArray[np.float64]  # one number for each row of a block
Mask = NDArray[np.bool_]  # one truth value for each
_Choice = TypeVar("_Choice")
_Operation = Callable[..., Value]  # takes a builder and its operands' vectors
_Operand = NumbaType | type[NumbaType]

_VECTOR = vector(F64)
_MANTISSA_BITS = 52
_EXPONENT_BIAS = 1023
_EXPONENT_MASK = 0x7FF << _MANTISSA_BITS
# Halves an exponent. Just under a half, so that twice the rounded result is still in range.
HALF_EXPONENT = 0.499


def _define(
    function: Callable[..., object], result: NumbaType, emit: _Operation, *operands: _Operand
) -> None:
    """Compile `function(*operands)` as `emit(builder, *vectors)`, broadcasting plain numbers."""

    def fits(actual: NumbaType, wanted: _Operand) -> bool:
        return isinstance(actual, wanted) if isinstance(wanted, type) else bool(actual == wanted)

    def check(*actual: NumbaType) -> NumbaType | None:
        return result if all(map(fits, actual, operands)) else None

    def as_vector(context: Context, builder: Builder, value: Value, numba_type: NumbaType) -> Value:
        if isinstance(numba_type, types.Boolean):
            return splat(builder, value)
        like = SINGLES if SINGLES in operands else FLOATS
        return as_floats(context, builder, value, numba_type, like)

    def emit_call(
        context: Context, builder: Builder, signature: Signature, values: Values
    ) -> Value:
        pairs = zip(values, signature.args, strict=True)
        return emit(builder, *(as_vector(context, builder, *pair) for pair in pairs))

    # Numba matches arguments against the typer's own parameter list.
    typers = (lambda a: check(a), lambda a, b: check(a, b), lambda a, b, c: check(a, b, c))
    implement(function, typers[len(operands) - 1], emit_call, *operands)


def _define_binary(function: Callable[..., object], result: NumbaType, emit: _Operation) -> None:
    """In both precisions. A result of FLOATS has that of the operands."""
    for own in (FLOATS, SINGLES):
        for operands in ((own, own), (own, types.Number), (types.Number, own)):
            _define(function, own if result == FLOATS else result, emit, *operands)


def _define_unary(function: Callable[..., object], emit: _Operation) -> None:
    for own in (FLOATS, SINGLES):
        _define(function, own, emit, own)


def _intrinsic(name: str) -> _Operation:
    def emit(builder: Builder, *values: Value) -> Value:
        bits = 64 if values[0].type == _VECTOR else 32
        return call(builder, f"llvm.{name}.v{WIDTH}f{bits}", values[0].type, *values)

    return emit


def _comparison(symbol: str) -> _Operation:
    return lambda builder, a, b: builder.fcmp_ordered(symbol, a, b)


def _second_if(symbol: str) -> _Operation:
    return lambda builder, a, b: builder.select(builder.fcmp_ordered(symbol, b, a), b, a)


def _bits(builder: Builder, value: Value) -> Value:
    return builder.bitcast(value, vector(I64))


def _integers(value: int) -> Value:
    return vector(I64)([value] * WIDTH)


def _emit_sum(builder: Builder, a: Value, b: Value) -> Value:
    """Fuse with a product in the same function.

    LLVM's own choice depends on the code around, so two copies of a stage would round differently.
    """
    for product, addend in ((b, a), (a, b)):
        if factors := factors_of(product):
            return _intrinsic("fmuladd")(builder, *factors, addend)
    return builder.fadd(a, b)


def _emit_difference(builder: Builder, a: Value, b: Value) -> Value:
    if factors := factors_of(b):
        return _intrinsic("fmuladd")(builder, builder.fneg(factors[0]), factors[1], a)
    return _emit_sum(builder, a, builder.fneg(b))


for _add in (operator.add, operator.iadd):
    _define_binary(_add, FLOATS, _emit_sum)
_define_binary(operator.sub, FLOATS, _emit_difference)
for _multiply in (operator.mul, operator.imul):
    _define_binary(_multiply, FLOATS, lambda builder, a, b: builder.fmul(a, b))
_define_binary(operator.truediv, FLOATS, lambda builder, a, b: builder.fdiv(a, b))
_define_binary(operator.lt, MASK, _comparison("<"))
_define_binary(operator.le, MASK, _comparison("<="))
_define_binary(operator.gt, MASK, _comparison(">"))
_define_binary(operator.ge, MASK, _comparison(">="))
_define(operator.eq, MASK, _comparison("=="), FLOATS, types.Number)
_define_unary(operator.neg, lambda builder, a: builder.fneg(a))
_define(abs, FLOATS, _intrinsic("fabs"), FLOATS)
_define(operator.invert, MASK, lambda builder, a: builder.xor(a, vector(I1)([1] * WIDTH)), MASK)
for _other in (MASK, types.Boolean):
    _define(operator.and_, MASK, lambda builder, a, b: builder.and_(a, b), MASK, _other)
    _define(operator.or_, MASK, lambda builder, a, b: builder.or_(a, b), MASK, _other)


def full(value: float) -> Floats:
    return np.full(1, value, np.float64)


_define(full, FLOATS, lambda _builder, value: value, types.Number)


def row_offsets() -> Floats:
    return np.arange(WIDTH, dtype=np.float64)


implement(row_offsets, lambda: FLOATS, lambda *_: _VECTOR([float(row) for row in range(WIDTH)]))


def sqrt(value: Floats) -> Floats:
    return np.sqrt(value)


_define_unary(sqrt, _intrinsic("sqrt"))


def minimum(a: Floats, b: Floats | float) -> Floats:
    """The smaller; `a` if either is NaN."""
    return np.where(b < a, b, a)


def maximum(a: Floats, b: Floats | float) -> Floats:
    """The larger; `a` if either is NaN."""
    return np.where(b > a, b, a)


_define_binary(minimum, FLOATS, _second_if("<"))
_define_binary(maximum, FLOATS, _second_if(">"))


def nearest_integer(value: Floats) -> Floats:
    return np.rint(value)


_define(nearest_integer, FLOATS, _intrinsic("rint"), FLOATS)


def nearest_float32(value: Floats) -> Floats:
    return value.astype(np.float32).astype(np.float64)


_define(
    nearest_float32,
    FLOATS,
    lambda builder, value: builder.fpext(builder.fptrunc(value, vector(F32)), _VECTOR),
    FLOATS,
)


def exponent(value: Floats) -> Floats:
    """floor(log2 |value|) for a normal number, -1023 below that range, and 1024 above it."""
    return ((value.view(np.int64) & _EXPONENT_MASK) >> _MANTISSA_BITS) - float(_EXPONENT_BIAS)


def _emit_exponent(builder: Builder, value: Value) -> Value:
    field = builder.and_(_bits(builder, value), _integers(_EXPONENT_MASK))
    biased = builder.lshr(field, _integers(_MANTISSA_BITS))
    # An integer in the low bits of 2^52 converts with one subtraction, on any instruction set.
    shifted = builder.or_(biased, _bits(builder, _VECTOR([2.0**_MANTISSA_BITS] * WIDTH)))
    offset = _VECTOR([2.0**_MANTISSA_BITS + _EXPONENT_BIAS] * WIDTH)
    return builder.fsub(builder.bitcast(shifted, _VECTOR), offset)


_define(exponent, FLOATS, _emit_exponent, FLOATS)


def power_of_two(integer: Floats) -> Floats:
    """2^integer, for -1022 to 1023."""
    return np.exp2(integer)


def _emit_power_of_two(builder: Builder, integer: Value) -> Value:
    shifted = builder.fadd(integer, _VECTOR([2.0**_MANTISSA_BITS + _EXPONENT_BIAS] * WIDTH))
    return builder.bitcast(builder.shl(_bits(builder, shifted), _integers(_MANTISSA_BITS)), _VECTOR)


_define(power_of_two, FLOATS, _emit_power_of_two, FLOATS)


def any_row(mask: Mask) -> bool:
    return bool(mask.any())


_define(
    any_row,
    types.boolean,
    lambda builder, mask: call(builder, f"llvm.vector.reduce.or.v{WIDTH}i1", I1, mask),
    MASK,
)


@inlined
def no_rows() -> Mask:
    return full(0.0) > 0.0


def sum_rows(value: Floats) -> float:
    return float(value.sum())


def _emit_sum_rows(builder: Builder, value: Value) -> Value:
    """In halves, because LLVM's own sum is one long chain, or else has no fixed order."""
    while (half := value.type.count // 2) > 0:
        low, high = (shuffle(builder, value, value, range(i, i + half)) for i in (0, half))
        value = builder.fadd(low, high)
    return builder.extract_element(value, I64(0))


_define(sum_rows, types.float64, _emit_sum_rows, FLOATS)


def largest_row(value: Floats) -> float:
    return float(value.max())


def _emit_largest_row(builder: Builder, value: Value) -> Value:
    return call(builder, f"llvm.vector.reduce.fmax.v{WIDTH}f64", F64, value)


_define(largest_row, types.float64, _emit_largest_row, FLOATS)


def count_rows(mask: Mask) -> int:
    return int(mask.sum())


def _emit_count_rows(builder: Builder, mask: Value) -> Value:
    bits = builder.bitcast(mask, type(I64)(WIDTH))
    return builder.zext(builder.ctpop(bits), I64)


_define(count_rows, types.int64, _emit_count_rows, MASK)


def where(mask: Mask, chosen: _Choice | float, otherwise: _Choice) -> _Choice:
    """Choose row by row, between vectors or between named tuples of them."""
    if isinstance(chosen, tuple) and isinstance(otherwise, tuple):
        fields = (where(mask, *pair) for pair in zip(chosen, otherwise, strict=True))
        return type(otherwise)(*fields)
    return np.where(mask, chosen, otherwise)  # type: ignore[call-overload, no-any-return]


def _type_where(mask: NumbaType, chosen: NumbaType, otherwise: NumbaType) -> NumbaType | None:
    is_scalar = isinstance(chosen, types.Number) and otherwise == FLOATS
    return otherwise if mask == MASK and (chosen == otherwise or is_scalar) else None


def _select(builder: Builder, mask: Value, chosen: Value, otherwise: Value) -> Value:
    if isinstance(chosen.type, type(_VECTOR)):
        return builder.select(mask, chosen, otherwise)
    for index in range(len(chosen.type)):
        pair = (builder.extract_value(value, index) for value in (chosen, otherwise))
        otherwise = builder.insert_value(otherwise, _select(builder, mask, *pair), index)
    return otherwise


def _emit_where(context: Context, builder: Builder, signature: Signature, values: Values) -> Value:
    mask, chosen, otherwise = values
    if isinstance(signature.args[1], types.Number):
        chosen = as_floats(context, builder, chosen, signature.args[1])
    return _select(builder, mask, chosen, otherwise)


implement(where, _type_where, _emit_where, MASK, types.Any, types.Any)
