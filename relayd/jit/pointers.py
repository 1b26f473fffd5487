"""Typed pointers, and arrays laid out one after another in a single allocation."""

from typing import Any, Protocol, TypeVar, get_type_hints

from llvmlite import ir
from numba.core import types

from relayd.jit.llvm import FLOATS, I64, MASK, WIDTH, inlined, primitive
from relayd.jit.memory import array_at
from relayd.jit.vectors import Floats, Mask

_Element = TypeVar("_Element")

VECTOR_BYTES = 8 * WIDTH


class Pointer(Protocol[_Element]):
    """The first of some adjacent values in raw memory. Nothing checks an index."""

    def __getitem__(self, index: int, /) -> _Element: ...

    def __setitem__(self, index: int, value: _Element, /) -> None: ...


def _numba_type(annotation: Any) -> types.Type:
    if annotation in (Floats, Mask):
        return FLOATS if annotation == Floats else MASK
    members = [_numba_type(member) for member in get_type_hints(annotation).values()]
    record: types.Type = types.BaseTuple.from_types(members, annotation)
    return record


@primitive
def zeroed(_typing: Any, record_class: Any) -> Any:
    """A named tuple of vectors, masks and other such tuples, with every bit zero."""
    record = _numba_type(record_class.instance_class)

    def emit(context: Any, _builder: ir.IRBuilder, _signature: Any, _values: Any) -> ir.Value:
        return context.get_value_type(record)(None)

    return record(record_class), emit


@primitive
def size_of(_typing: Any, example: Any) -> Any:
    """The bytes that a value like `example` takes in an array."""

    def emit(context: Any, _builder: ir.IRBuilder, _signature: Any, _values: Any) -> ir.Value:
        return I64(context.get_abi_sizeof(context.get_data_type(example)))

    return types.int64(example), emit


@inlined
def take_array(address: int, example: _Element, length: int) -> tuple[Pointer[_Element], int]:
    """An array of values like `example` at `address`, and the next address that suits a vector."""
    vectors = (length * size_of(example) + VECTOR_BYTES - 1) // VECTOR_BYTES
    return array_at(example, address), address + vectors * VECTOR_BYTES
