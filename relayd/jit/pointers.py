"""Typed pointers, and arrays laid out one after another in a single allocation."""

from typing import Annotated, Any, Protocol, TypeVar, get_args, get_origin, get_type_hints

from llvmlite import ir
from numba.core import types

from relayd.jit.llvm import FLOATS, I64, MASK, inlined, primitive
from relayd.jit.memory import VECTOR_BYTES, array_at
from relayd.jit.vectors import Floats, Mask

_Element = TypeVar("_Element")

Int32 = Annotated[int, "32 bits"]


class Pointer(Protocol[_Element]):
    """The first of some adjacent values in raw memory. Nothing checks an index."""

    def __getitem__(self, index: int, /) -> _Element: ...

    def __setitem__(self, index: int, value: _Element, /) -> None: ...


_SIMPLE_TYPES = {
    Floats: FLOATS,
    Mask: MASK,
    int: types.int64,
    Int32: types.int32,
    float: types.float64,
    bool: types.boolean,
}


def _numba_type(annotation: Any) -> types.Type:
    if annotation in _SIMPLE_TYPES:
        return _SIMPLE_TYPES[annotation]
    if get_origin(annotation) is Pointer:
        return types.CPointer(_numba_type(get_args(annotation)[0]))
    hints = get_type_hints(annotation, include_extras=True)
    members = [_numba_type(member) for member in hints.values()]
    record: types.Type = types.BaseTuple.from_types(members, annotation)
    return record


@primitive
def zeroed(_typing: Any, record_class: Any) -> Any:
    """A named tuple of this class, typed by its annotations, with every bit zero."""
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


@primitive
def load_record(_typing: Any, pointer: Any) -> Any:
    """`pointer[0]`, for a named tuple with a bool in it, which Numba's own indexing gets wrong."""

    def emit(context: Any, builder: ir.IRBuilder, _signature: Any, values: Any) -> ir.Value:
        return context.unpack_value(builder, pointer.dtype, values[0])

    return pointer.dtype(pointer), emit


@primitive
def store_record(_typing: Any, pointer: Any, record: Any) -> Any:
    """The same for `pointer[0] = record`."""

    def emit(context: Any, builder: ir.IRBuilder, _signature: Any, values: Any) -> None:
        context.pack_value(builder, pointer.dtype, values[1], values[0])

    return types.void(pointer, pointer.dtype), emit


@inlined
def take_array(address: int, example: _Element, length: int) -> tuple[Pointer[_Element], int]:
    """An array of values like `example` at `address`, and the next address that suits a vector."""
    vectors = (length * size_of(example) + VECTOR_BYTES - 1) // VECTOR_BYTES
    return array_at(example, address), address + vectors * VECTOR_BYTES
