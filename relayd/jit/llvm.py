"""Numba's types for vectors, and helpers for emitting LLVM code on them."""

import platform
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

from llvmlite import ir
from llvmlite.binding import get_host_cpu_name
from numba import extending
from numba.core import cgutils, config, types
from numba.core.codegen import get_host_cpu_features
from numba.extending import lower_builtin, models, register_jitable, register_model, type_callable

from relayd.jit.fragments import pipeline

_Function = TypeVar("_Function", bound=Callable[..., Any])

_V3 = "+cx16,+sahf,+popcnt,+sse4.2,+avx,+avx2,+bmi,+bmi2,+f16c,+fma,+lzcnt,+movbe,+xsave"
_LEVELS = {"x86-64-v4": f"{_V3},+avx512f,+avx512bw,+avx512cd,+avx512dq,+avx512vl", "x86-64-v3": _V3}
_NAME, _FEATURES = (getattr(config, name) for name in ("CPU_NAME", "CPU_FEATURES"))
# What Numba compiles for, as a name and a list of features: this CPU, unless NUMBA_CPU_* is set.
CPU = (_NAME or get_host_cpu_name(), get_host_cpu_features() if _FEATURES is None else _FEATURES)
CPU_FEATURES: str = CPU[1] or _LEVELS.get(CPU[0], "")
_MET = [level for level in _LEVELS if {*_LEVELS[level].split(",")} <= {*CPU_FEATURES.split(",")}]
_FAMILY = "generic" if platform.machine() == "aarch64" else next(iter(_MET), None)
# Whose code the image carries for this CPU. It has the same WIDTH.
PORTABLE_CPU = (_FAMILY, "") if _FAMILY and not _NAME else None
HAS_AVX512 = _FAMILY == "x86-64-v4"
# Two registers' worth gives the CPU independent work while a division is in flight.
WIDTH = 16 if HAS_AVX512 else 8

F64, F32 = ir.DoubleType(), ir.FloatType()
I1, I8, I16, I32, I64 = (ir.IntType(bits) for bits in (1, 8, 16, 32, 64))


def vector(element: Any, count: int = WIDTH) -> Any:
    return ir.VectorType(element, count)


class _VectorType(types.Type):
    def __init__(self, name: str, element: Any) -> None:
        self.element = element
        super().__init__(name)


@register_model(_VectorType)
class _VectorModel(models.PrimitiveModel):
    def __init__(self, manager: Any, numba_type: _VectorType) -> None:
        super().__init__(manager, numba_type, vector(numba_type.element))  # type: ignore[no-untyped-call]


FLOATS = _VectorType("lanes", F64)
MASK = _VectorType("mask", I1)

# No reference counting and no exceptions: a kernel cannot allocate, and never needs the GIL.
KERNEL_OPTIONS: dict[str, Any] = {"error_model": "numpy", "_nrt": False, "no_cfunc_wrapper": True}
_INLINED, _SHARED = pipeline("alwaysinline"), pipeline("noinline")


def inlined(function: _Function) -> _Function:
    """Let compiled code call `function`, at no cost. It stays an ordinary Python function."""
    return register_jitable(pipeline_class=_INLINED, **KERNEL_OPTIONS)(function)


def not_inlined(function: _Function) -> _Function:
    """Like `inlined`, for a large stage whose callers should share one copy."""
    return register_jitable(pipeline_class=_SHARED, **KERNEL_OPTIONS)(function)


def primitive(definition: Callable[..., Any]) -> Callable[..., Any]:
    """A Numba intrinsic: `definition` maps argument types to a signature and an emitter."""
    return extending.intrinsic(prefer_literal=True)(definition)


def lower(function: Any, typer: Callable[..., Any], emit: Callable[..., Any], *match: Any) -> None:
    """Compile calls of `function` with `emit(context, builder, signature, arguments)`."""
    type_callable(function)(lambda _context: typer)
    lower_builtin(function, *match)(emit)


def splat(builder: Any, scalar: Any) -> Any:
    undefined = vector(scalar.type)(ir.Undefined)
    first = builder.insert_element(undefined, scalar, I32(0))
    return shuffle(builder, first, undefined, [0] * WIDTH)


def shuffle(builder: Any, first: Any, second: Any, order: Sequence[int]) -> Any:
    return builder.shuffle_vector(first, second, vector(I32, len(order))(list(order)))


def as_floats(context: Any, builder: Any, value: Any, numba_type: Any) -> Any:
    if numba_type == FLOATS:
        return value
    return splat(builder, context.cast(builder, value, numba_type, types.float64))


def call(builder: Any, name: str, result: Any, *arguments: Any) -> Any:
    """Call an LLVM intrinsic or a C function by name."""
    signature = ir.FunctionType(result, [argument.type for argument in arguments])
    return builder.call(cgutils.get_or_insert_function(builder.module, signature, name), arguments)
