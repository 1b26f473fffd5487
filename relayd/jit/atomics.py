"""Atomic 32-bit words, for memory that another process or thread shares."""

from collections.abc import Callable
from typing import Any

from llvmlite import binding, ir
from numba import types

from relayd.jit.llvm import I32, I64, Builder, Definition, NumbaType, Value, Values, call, primitive
from relayd.jit.numba_internals import Context, Signature


def _load(ordering: str) -> Callable[..., Any]:
    def define(_typing: object, address: NumbaType) -> Definition:
        def emit(
            _context: Context, builder: Builder, _signature: Signature, values: Values
        ) -> Value:
            word = builder.inttoptr(values[0], I32.as_pointer())
            return builder.zext(builder.load_atomic(word, ordering, 4), I64)

        return types.int64(types.int64), emit

    return primitive(define)


def _store(ordering: str) -> Callable[..., Any]:
    def define(_typing: object, address: NumbaType, value: NumbaType) -> Definition:
        def emit(
            _context: Context, builder: Builder, _signature: Signature, values: Values
        ) -> None:
            word = builder.inttoptr(values[0], I32.as_pointer())
            builder.store_atomic(builder.trunc(values[1], I32), word, ordering, 4)

        return types.void(types.int64, types.int64), emit

    return primitive(define)


load_acquire = _load("acquire")
store_release = _store("release")
# Sequentially consistent: also keeps a store ahead of a later load from another word.
load_in_order = _load("seq_cst")
store_in_order = _store("seq_cst")


@primitive
def add_in_order(_typing: object, address: NumbaType, amount: NumbaType) -> Definition:
    """Add to a word, as one sequentially consistent step."""

    def emit(_context: Context, builder: Builder, _signature: Signature, values: Values) -> None:
        word = builder.inttoptr(values[0], I32.as_pointer())
        builder.atomic_rmw("add", word, builder.trunc(values[1], I32), "seq_cst")

    return types.void(types.int64, types.int64), emit


@primitive
def compare_and_swap(
    _typing: object, address: NumbaType, expected: NumbaType, new: NumbaType
) -> Definition:
    """Whether the word held `expected`, in which case it now holds `new`."""

    def emit(_context: Context, builder: Builder, _signature: Signature, values: Values) -> Value:
        word = builder.inttoptr(values[0], I32.as_pointer())
        old, replacement = (builder.trunc(value, I32) for value in values[1:])
        return builder.extract_value(builder.cmpxchg(word, old, replacement, "seq_cst"), 1)

    return types.boolean(types.int64, types.int64, types.int64), emit


@primitive
def compiler_fence(_typing: object) -> Definition:
    """Stop the compiler from reading shared memory again in place of a private copy of it."""

    def emit(_context: Context, builder: Builder, _signature: Signature, _values: Values) -> None:
        builder.asm(ir.FunctionType(ir.VoidType(), []), "", "~{memory}", [], side_effect=True)

    return types.void(), emit


@primitive
def pause(_typing: object) -> Definition:
    """Tell the CPU that this is a spin loop."""

    def emit(_context: Context, builder: Builder, _signature: Signature, _values: Values) -> None:
        triple = binding.get_process_triple()
        if triple.startswith("x86_64"):
            call(builder, "llvm.x86.sse2.pause", ir.VoidType())
        elif triple.startswith("aarch64"):
            call(builder, "llvm.aarch64.hint", ir.VoidType(), I32(1))  # YIELD

    return types.void(), emit
