"""Move vectors of rows to and from plain addresses, which need not be aligned.

A block may have fewer than `WIDTH` rows. Nothing past its `count` rows is ever touched.
"""

from typing import Any

from llvmlite import ir
from numba.core import cgutils, types

from relayd.jit.llvm import (
    F32,
    F64,
    FLOATS,
    I1,
    I8,
    I16,
    I32,
    I64,
    WIDTH,
    call,
    inlined,
    primitive,
    shuffle,
    splat,
    vector,
)

_ELEMENTS = {types.float64: F64, types.float32: F32, types.int16: I16, types.uint8: I8}
_SUFFIXES = {F64: "f64", F32: "f32", I16: "i16", I8: "i8"}
_CACHE_LINE_BYTES, _MOST_PREFETCHED_BYTES = 64, 4096


def _pointer(builder: Any, address: Any, pointee: Any) -> Any:
    return builder.inttoptr(address, pointee.as_pointer())


def _widen(builder: Any, value: Any) -> Any:
    convert = {F32: builder.fpext, I16: builder.sitofp, I8: builder.uitofp}.get(value.type.element)
    return convert(value, vector(F64)) if convert else value


def _narrow(builder: Any, value: Any, element: Any) -> Any:
    if isinstance(element, ir.IntType):
        return builder.trunc(builder.fptosi(value, vector(I32)), vector(element))
    return builder.fptrunc(value, vector(F32)) if element == F32 else value


def _first_rows(builder: Any, count: Any) -> Any:
    limit = splat(builder, builder.trunc(count, I32))
    return builder.icmp_signed("<", vector(I32)(list(range(WIDTH))), limit)


@primitive
def load(_typing: Any, dtype: Any, address: Any, count: Any) -> Any:
    """`count` adjacent numbers of `dtype`, followed by zeros."""
    stored = vector(_ELEMENTS[dtype.instance_type])

    def emit(_context: Any, builder: Any, _signature: Any, values: Any) -> Any:
        pointer, count = _pointer(builder, values[1], stored), values[2]
        result = cgutils.alloca_once(builder, stored)
        with builder.if_else(builder.icmp_signed(">=", count, I64(WIDTH)), True) as (whole, part):
            with whole:
                builder.store(builder.load(pointer, align=1), result)
            with part:
                name = f"llvm.masked.load.v{WIDTH}{_SUFFIXES[stored.element]}.p0"
                mask = _first_rows(builder, count)
                builder.store(
                    call(builder, name, stored, pointer, I32(1), mask, stored(None)), result
                )
        return _widen(builder, builder.load(result))

    return FLOATS(dtype, types.int64, types.int64), emit


@primitive
def store(_typing: Any, dtype: Any, address: Any, count: Any, value: Any) -> Any:
    """Write the first `count` lanes as adjacent numbers of `dtype`."""
    element = _ELEMENTS[dtype.instance_type]

    def emit(_context: Any, builder: Any, _signature: Any, values: Any) -> None:
        value, count = _narrow(builder, values[3], element), values[2]
        pointer = _pointer(builder, values[1], value.type)
        with builder.if_else(builder.icmp_signed(">=", count, I64(WIDTH)), True) as (whole, part):
            with whole:
                builder.store(value, pointer, align=1)
            with part:
                name = f"llvm.masked.store.v{WIDTH}{_SUFFIXES[element]}.p0"
                mask = _first_rows(builder, count)
                call(builder, name, ir.VoidType(), value, pointer, I32(1), mask)

    return types.void(dtype, types.int64, types.int64, FLOATS), emit


def _row_pointers(builder: Any, rows: Any, offset: Any, piece: Any) -> list[Any]:
    """A pointer for each lane. Floats past the block's end share its last row."""
    address, stride, count = (builder.extract_value(rows, index) for index in range(3))
    start, last = builder.add(address, offset), builder.sub(count, I64(1))
    pointers = []
    for lane in map(I64, range(WIDTH)):
        row = builder.select(builder.icmp_signed("<", lane, last), lane, last)
        pointers.append(_pointer(builder, builder.add(start, builder.mul(row, stride)), piece))
    return pointers


def _plane(builder: Any, planes: Any, first: Any, index: int) -> Any:
    lanes = builder.bitcast(planes, vector(F64).as_pointer())
    return builder.gep(lanes, [builder.add(builder.mul(first, I64(2)), I64(index))])


def _tile_types(dtype: Any, samples: Any) -> tuple[Any, int, int]:
    scalar = dtype.instance_type
    return _ELEMENTS[scalar], 2 * samples.literal_value, scalar.bitwidth // 4


@primitive
def load_tile(_typing: Any, dtype: Any, samples: Any, rows: Any, first: Any, planes: Any) -> Any:
    """Transpose complex samples `first` to `first + samples` of each row into `planes`.

    `rows` is (address, bytes from row to row, count), and `samples` is 1, 2 or 4.
    """
    element, scalars, sample_bytes = _tile_types(dtype, samples)

    def emit(_context: Any, builder: Any, _signature: Any, values: Any) -> None:
        offset = builder.mul(values[3], I64(sample_bytes))
        pointers = _row_pointers(builder, values[2], offset, vector(element, scalars))
        parts = [builder.load(pointer, align=1) for pointer in pointers]
        while parts[0].type.count < WIDTH:
            pairs = zip(parts[::2], parts[1::2], strict=True)
            parts = [shuffle(builder, a, b, range(2 * a.type.count)) for a, b in pairs]
        # Each round separates even from odd positions; log2(scalars) rounds make a transpose.
        for _ in range(scalars.bit_length() - 1):
            parts = [
                shuffle(builder, a, b, range(parity, 2 * WIDTH, 2))
                for parity in (0, 1)
                for a, b in zip(parts[::2], parts[1::2], strict=True)
            ]
        for index, part in enumerate(parts):
            builder.store(_widen(builder, part), _plane(builder, values[4], values[3], index))

    return types.void(dtype, samples, rows, types.int64, planes), emit


@primitive
def store_tile(_typing: Any, dtype: Any, samples: Any, rows: Any, first: Any, planes: Any) -> Any:
    """The inverse of `load_tile`."""
    element, scalars, sample_bytes = _tile_types(dtype, samples)
    interleaved = [lane + side * WIDTH for lane in range(WIDTH) for side in (0, 1)]

    def emit(_context: Any, builder: Any, _signature: Any, values: Any) -> None:
        planes = (_plane(builder, values[4], values[3], index) for index in range(scalars))
        parts = [_narrow(builder, builder.load(plane), element) for plane in planes]
        for _ in range(scalars.bit_length() - 1):
            parts = [
                shuffle(builder, a, b, half)
                for a, b in zip(parts[: scalars // 2], parts[scalars // 2 :], strict=True)
                for half in (interleaved[:WIDTH], interleaved[WIDTH:])
            ]
        offset = builder.mul(values[3], I64(sample_bytes))
        pointers = _row_pointers(builder, values[2], offset, vector(element, scalars))
        # Backwards, so that the last row's own lane overwrites the idle lanes that share it.
        for lane in reversed(range(WIDTH)):
            part, start = divmod(lane * scalars, WIDTH)
            row = shuffle(builder, parts[part], parts[part], range(start, start + scalars))
            builder.store(row, pointers[lane], align=1)

    return types.void(dtype, samples, rows, types.int64, planes), emit


@primitive
def _prefetch_line(_typing: Any, address: Any) -> Any:
    def emit(_context: Any, builder: Any, _signature: Any, values: Any) -> None:
        line, read, keep, data = _pointer(builder, values[0], I8), I32(0), I32(3), I32(1)
        call(builder, "llvm.prefetch.p0", ir.VoidType(), line, read, keep, data)

    return types.void(types.int64), emit


@inlined
def prefetch(address: int, size: int) -> None:
    """Start fetching these bytes, or the first of them, into the cache. No address can fault."""
    for offset in range(0, min(size, _MOST_PREFETCHED_BYTES), _CACHE_LINE_BYTES):
        _prefetch_line(address + offset)


@primitive
def stack_array(_typing: Any, example: Any, length: Any) -> Any:
    """Room for `length` values like `example`, until the calling function returns."""

    def emit(context: Any, builder: Any, _signature: Any, _values: Any) -> Any:
        return cgutils.alloca_once(builder, context.get_data_type(example), length.literal_value)

    return types.CPointer(example)(example, length), emit


@primitive
def pointer_to(_typing: Any, dtype: Any, address: Any) -> Any:
    """`address` as an array of the scalar type `dtype`, with no bounds."""

    def emit(context: Any, builder: Any, _signature: Any, values: Any) -> Any:
        return _pointer(builder, values[1], context.get_data_type(dtype.instance_type))

    return types.CPointer(dtype.instance_type)(dtype, types.int64), emit


@primitive
def array_at(_typing: Any, example: Any, address: Any) -> Any:
    """`address`, which is aligned for vectors, as an array of values like `example`."""

    def emit(context: Any, builder: Any, _signature: Any, values: Any) -> Any:
        return _pointer(builder, values[1], context.get_data_type(example))

    return types.CPointer(example)(example, types.int64), emit


@primitive
def allocate(_typing: Any, vectors: Any) -> Any:
    """The address of room for so many vectors on the heap, or 0."""

    def emit(_context: Any, builder: Any, _signature: Any, values: Any) -> Any:
        size = builder.mul(values[0], I64(8 * WIDTH))
        room = call(builder, "aligned_alloc", I8.as_pointer(), I64(8 * WIDTH), size)
        return builder.ptrtoint(room, I64)

    return types.int64(types.int64), emit


@primitive
def release(_typing: Any, address: Any) -> Any:
    def emit(_context: Any, builder: Any, _signature: Any, values: Any) -> None:
        call(builder, "free", ir.VoidType(), _pointer(builder, values[0], I8))

    return types.void(types.int64), emit


@primitive
def copy_bytes(_typing: Any, target: Any, source: Any, size: Any) -> Any:
    def emit(_context: Any, builder: Any, _signature: Any, values: Any) -> None:
        target, source = (_pointer(builder, address, I8) for address in values[:2])
        call(builder, "llvm.memcpy.p0.p0.i64", ir.VoidType(), target, source, values[2], I1(0))

    return types.void(types.int64, types.int64, types.int64), emit


@primitive
def clear_bytes(_typing: Any, address: Any, size: Any) -> Any:
    def emit(_context: Any, builder: Any, _signature: Any, values: Any) -> None:
        cgutils.memset(builder, _pointer(builder, values[0], I8), values[1], 0)

    return types.void(types.int64, types.int64), emit


@primitive
def record_at(_typing: Any, dtype: Any, address: Any) -> Any:
    """`address` as one record of the structured `dtype`."""

    def emit(context: Any, builder: Any, _signature: Any, values: Any) -> Any:
        return builder.inttoptr(values[1], context.get_value_type(dtype.dtype))

    return dtype.dtype(dtype, types.int64), emit


@primitive
def advance(_typing: Any, pointer: Any, count: Any) -> Any:
    def emit(_context: Any, builder: Any, _signature: Any, values: Any) -> Any:
        return builder.gep(values[0], [values[1]])

    return pointer(pointer, types.int64), emit


@primitive
def address_of(_typing: Any, pointer: Any) -> Any:
    def emit(_context: Any, builder: Any, _signature: Any, values: Any) -> Any:
        return builder.ptrtoint(values[0], I64)

    return types.int64(pointer), emit


@primitive
def data_address(_typing: Any, buffer: Any) -> Any:
    """Where the contents of an array or of `bytes` start."""

    def emit(context: Any, builder: Any, _signature: Any, values: Any) -> Any:
        return builder.ptrtoint(context.make_array(buffer)(context, builder, values[0]).data, I64)

    return types.int64(buffer), emit


@primitive
def double_at(_typing: Any, address: Any) -> Any:
    def emit(_context: Any, builder: Any, _signature: Any, values: Any) -> Any:
        return builder.load(_pointer(builder, values[0], F64), align=1)

    return types.float64(types.int64), emit


@primitive
def put_double_at(_typing: Any, address: Any, value: Any) -> Any:
    def emit(_context: Any, builder: Any, _signature: Any, values: Any) -> None:
        builder.store(values[1], _pointer(builder, values[0], F64), align=1)

    return types.void(types.int64, types.float64), emit
