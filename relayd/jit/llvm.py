"""Numba's types for vectors, and helpers for emitting LLVM code on them."""

import platform
from collections.abc import Callable, Sequence
from typing import Any, TypeAlias, TypeVar

from llvmlite import ir
from llvmlite.binding import get_host_cpu_name
from numba import extending, types
from numba.extending import lower_builtin, models, register_jitable, register_model, type_callable

from relayd.jit.numba_internals import (
    NO_REFERENCE_COUNTS,
    Context,
    Signature,
    declare,
    fragment_pipeline,
    host_cpu_features,
    setting,
)

_Function = TypeVar("_Function", bound=Callable[..., Any])

Builder: TypeAlias = ir.IRBuilder
Value: TypeAlias = ir.Value  # in the code that is being emitted
Values = Sequence[Value]
NumbaType = types.Type
# Emits the code for one call, from its arguments, and returns its result.
Emitter = Callable[[Context, Builder, Signature, Values], Value | None]
Definition = tuple[Signature, Emitter]

_X86_V3 = "+cx16,+sahf,+popcnt,+sse4.2,+avx,+avx2,+bmi,+bmi2,+f16c,+fma,+lzcnt,+movbe,+xsave"
_X86_LEVELS = {
    "x86-64-v4": f"{_X86_V3},+avx512f,+avx512bw,+avx512cd,+avx512dq,+avx512vl",
    "x86-64-v3": _X86_V3,
}
_NAME = setting("CPU_NAME")
_FEATURES = setting("CPU_FEATURES")
# What Numba compiles for, as a name and a list of features: this CPU, unless NUMBA_CPU_* is set.
CPU = (_NAME or get_host_cpu_name(), host_cpu_features() if _FEATURES is None else _FEATURES)
CPU_FEATURES: str = CPU[1] or _X86_LEVELS.get(CPU[0], "")
_SUPPORTED = [
    level for level in _X86_LEVELS if {*_X86_LEVELS[level].split(",")} <= {*CPU_FEATURES.split(",")}
]
_FAMILY = "generic" if platform.machine() == "aarch64" else next(iter(_SUPPORTED), None)
# Whose code the image carries for this CPU. It has the same WIDTH.
PORTABLE_CPU = (_FAMILY, "") if _FAMILY and not _NAME else None
HAS_AVX512 = _FAMILY == "x86-64-v4"
# Two registers' worth gives the CPU independent work while a division is in flight.
WIDTH = 16 if HAS_AVX512 else 8

F64, F32 = ir.DoubleType(), ir.FloatType()
I1, I8, I16, I32, I64 = (ir.IntType(bits) for bits in (1, 8, 16, 32, 64))


def vector(element: ir.Type, count: int = WIDTH) -> ir.VectorType:
    return ir.VectorType(element, count)


class _VectorType(types.Type):
    def __init__(self, name: str, element: ir.Type) -> None:
        self.element = element
        super().__init__(name)


@register_model(_VectorType)
class _VectorModel(models.PrimitiveModel):
    def __init__(self, manager: object, numba_type: _VectorType) -> None:
        super().__init__(manager, numba_type, vector(numba_type.element))  # type: ignore[no-untyped-call]


FLOATS = _VectorType("floats", F64)
SINGLES = _VectorType("singles", F32)
MASK = _VectorType("mask", I1)

# No reference counting and no exceptions: a kernel cannot allocate, and never needs the GIL.
KERNEL_OPTIONS: dict[str, Any] = {
    "error_model": "numpy",
    "no_cfunc_wrapper": True,
    **NO_REFERENCE_COUNTS,
}
_INLINED = fragment_pipeline("alwaysinline")
_NOT_INLINED = fragment_pipeline("noinline")


def inlined(function: _Function) -> _Function:
    """Let compiled code call `function`, at no cost. It stays an ordinary Python function."""
    return register_jitable(pipeline_class=_INLINED, **KERNEL_OPTIONS)(function)


def not_inlined(function: _Function) -> _Function:
    """Like `inlined`, for a large stage whose callers should share one copy."""
    return register_jitable(pipeline_class=_NOT_INLINED, **KERNEL_OPTIONS)(function)


def primitive(definition: Callable[..., Definition]) -> Callable[..., Any]:
    """A Numba intrinsic: `definition` maps argument types to a signature and an emitter."""
    return extending.intrinsic(prefer_literal=True)(definition)


def implement(
    function: Callable[..., Any],
    typer: Callable[..., NumbaType | None],
    emit: Emitter,
    *operands: NumbaType | type[NumbaType],
) -> None:
    """Compile calls of `function` on such operands with `emit`. `typer` gives the result's type."""
    type_callable(function)(lambda _context: typer)
    lower_builtin(function, *operands)(emit)


def splat(builder: Builder, scalar: Value) -> Value:
    """A vector with `scalar` in every element."""
    undefined = vector(scalar.type)(ir.Undefined)
    first = builder.insert_element(undefined, scalar, I32(0))
    return shuffle(builder, first, undefined, [0] * WIDTH)


def shuffle(builder: Builder, first: Value, second: Value, order: Sequence[int]) -> Value:
    return builder.shuffle_vector(first, second, vector(I32, len(order))(list(order)))


def as_floats(
    context: Context,
    builder: Builder,
    value: Value,
    numba_type: NumbaType,
    like: NumbaType = FLOATS,
) -> Value:
    """A vector as it is, or a number in every element of a vector of the type `like`."""
    if isinstance(numba_type, _VectorType):
        return value
    scalar = types.float32 if like == SINGLES else types.float64
    return splat(builder, context.cast(builder, value, numba_type, scalar))


def call(builder: Builder, name: str, result: ir.Type, *arguments: Value) -> Value:
    """Call an LLVM intrinsic or a C function by name."""
    signature = ir.FunctionType(result, [argument.type for argument in arguments])
    return builder.call(declare(builder, signature, name), arguments)
