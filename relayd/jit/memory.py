"""Move vectors of rows to and from plain addresses, which need not be aligned.

A block may have fewer than `WIDTH` rows. Nothing past its `count` rows is ever touched.
"""

from typing import Any, TypeAlias

from llvmlite import ir
from numba import types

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
    Builder,
    Definition,
    NumbaType,
    Value,
    Values,
    call,
    inlined,
    primitive,
    shuffle,
    splat,
    vector,
)
from relayd.jit.numba_internals import Context, Signature, array_data, stack_slot

_ScalarType: TypeAlias = "types.NumberClass[Any]"  # the type of an argument such as np.float32

_ELEMENTS = {types.float64: F64, types.float32: F32, types.int16: I16, types.uint8: I8}
_SUFFIXES = {F64: "f64", F32: "f32", I16: "i16", I8: "i8"}
_CACHE_LINE_BYTES = 64
# Past a page, the CPU's own prefetcher has seen the pattern.
_MOST_PREFETCHED_BYTES = 4096
VECTOR_BYTES = 8 * WIDTH


def _pointer(builder: Builder, address: Value, pointee: ir.Type) -> Value:
    return builder.inttoptr(address, pointee.as_pointer())


def _widen(builder: Builder, value: Value) -> Value:
    convert = {F32: builder.fpext, I32: builder.sitofp, I8: builder.uitofp}.get(value.type.element)
    return convert(value, vector(F64)) if convert else value


def _narrow(builder: Builder, value: Value, element: ir.Type) -> Value:
    if isinstance(element, ir.IntType):
        return builder.trunc(builder.fptosi(value, vector(I32)), vector(element))
    return builder.fptrunc(value, vector(F32)) if element == F32 else value


def _first_rows(builder: Builder, count: Value) -> Value:
    limit = splat(builder, builder.trunc(count, I32))
    return builder.icmp_signed("<", vector(I32)(list(range(WIDTH))), limit)


@primitive
def load(_typing: object, dtype: _ScalarType, address: NumbaType, count: NumbaType) -> Definition:
    """`count` adjacent numbers of `dtype`, followed by zeros."""
    stored = vector(_ELEMENTS[dtype.instance_type])

    def emit(_context: Context, builder: Builder, _signature: Signature, values: Values) -> Value:
        _, address, count = values
        pointer = _pointer(builder, address, stored)
        result = stack_slot(builder, stored)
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
def store(
    _typing: object,
    dtype: _ScalarType,
    address: NumbaType,
    count: NumbaType,
    value: NumbaType,
) -> Definition:
    """Write the first `count` elements as adjacent numbers of `dtype`."""
    element = _ELEMENTS[dtype.instance_type]

    def emit(_context: Context, builder: Builder, _signature: Signature, values: Values) -> None:
        _, address, count, floats = values
        value = _narrow(builder, floats, element)
        pointer = _pointer(builder, address, value.type)
        with builder.if_else(builder.icmp_signed(">=", count, I64(WIDTH)), True) as (whole, part):
            with whole:
                builder.store(value, pointer, align=1)
            with part:
                name = f"llvm.masked.store.v{WIDTH}{_SUFFIXES[element]}.p0"
                mask = _first_rows(builder, count)
                call(builder, name, ir.VoidType(), value, pointer, I32(1), mask)

    return types.void(dtype, types.int64, types.int64, FLOATS), emit


def _row_pointers(builder: Builder, rows: Value, offset: Value, piece: ir.Type) -> list[Value]:
    """A pointer for each element of a vector. Those past the block's end share its last row."""
    address, stride, count = (builder.extract_value(rows, index) for index in range(3))
    start = builder.add(address, offset)
    last = builder.sub(count, I64(1))
    pointers = []
    for position in map(I64, range(WIDTH)):
        row = builder.select(builder.icmp_signed("<", position, last), position, last)
        pointers.append(_pointer(builder, builder.add(start, builder.mul(row, stride)), piece))
    return pointers


def _component(builder: Builder, vectors: Value, first: Value, index: int) -> Value:
    """A pointer to the real or imaginary part that is `index` parts after sample `first`."""
    parts = builder.bitcast(vectors, vector(F64).as_pointer())
    return builder.gep(parts, [builder.add(builder.mul(first, I64(2)), I64(index))])


def _tile_types(dtype: _ScalarType, samples: types.IntegerLiteral) -> tuple[ir.Type, int, int]:
    """The stored scalar, how many of them a row of the tile has, and the bytes of a sample."""
    scalar = dtype.instance_type
    return _ELEMENTS[scalar], 2 * samples.literal_value, scalar.bitwidth // 4


@primitive
def load_tile(
    _typing: object,
    dtype: _ScalarType,
    samples: types.IntegerLiteral,
    rows: NumbaType,
    first: NumbaType,
    vectors: NumbaType,
) -> Definition:
    """Transpose complex samples `first` to `first + samples` of each row into `vectors`.

    `rows` is (address, bytes from row to row, count), and `samples` is 1, 2 or 4.
    """
    element, scalars, sample_bytes = _tile_types(dtype, samples)

    def emit(_context: Context, builder: Builder, _signature: Signature, values: Values) -> None:
        _, _, rows, first, vectors = values
        offset = builder.mul(first, I64(sample_bytes))
        # Shuffles of 16-bit parts are slow, so such a sample is moved whole, and split after.
        is_paired = element == I16
        piece = vector(I32, scalars // 2) if is_paired else vector(element, scalars)
        pointers = _row_pointers(builder, rows, offset, piece)
        parts = [builder.load(pointer, align=1) for pointer in pointers]
        while parts[0].type.count < WIDTH:
            pairs = zip(parts[::2], parts[1::2], strict=True)
            parts = [shuffle(builder, a, b, range(2 * a.type.count)) for a, b in pairs]
        # Each round separates even from odd positions; together they make a transpose.
        for _ in range(piece.count.bit_length() - 1):
            parts = [
                shuffle(builder, a, b, range(parity, 2 * WIDTH, 2))
                for parity in (0, 1)
                for a, b in zip(parts[::2], parts[1::2], strict=True)
            ]
        if is_paired:
            half = vector(I32)([16] * WIDTH)
            parts = [
                builder.ashr(x, half) for both in parts for x in (builder.shl(both, half), both)
            ]
        for index, part in enumerate(parts):
            builder.store(_widen(builder, part), _component(builder, vectors, first, index))

    return types.void(dtype, samples, rows, types.int64, vectors), emit


@primitive
def store_tile(
    _typing: object,
    dtype: _ScalarType,
    samples: types.IntegerLiteral,
    rows: NumbaType,
    first: NumbaType,
    vectors: NumbaType,
) -> Definition:
    """The inverse of `load_tile`."""
    element, scalars, sample_bytes = _tile_types(dtype, samples)
    interleaved = [position + side * WIDTH for position in range(WIDTH) for side in (0, 1)]

    def emit(_context: Context, builder: Builder, _signature: Signature, values: Values) -> None:
        _, _, rows, first, vectors = values
        sources = (_component(builder, vectors, first, index) for index in range(scalars))
        parts = [_narrow(builder, builder.load(source), element) for source in sources]
        for _ in range(scalars.bit_length() - 1):
            parts = [
                shuffle(builder, a, b, half)
                for a, b in zip(parts[: scalars // 2], parts[scalars // 2 :], strict=True)
                for half in (interleaved[:WIDTH], interleaved[WIDTH:])
            ]
        offset = builder.mul(first, I64(sample_bytes))
        pointers = _row_pointers(builder, rows, offset, vector(element, scalars))
        # Backwards, so that the last row overwrites the unused elements that share its address.
        for position in reversed(range(WIDTH)):
            part, start = divmod(position * scalars, WIDTH)
            row = shuffle(builder, parts[part], parts[part], range(start, start + scalars))
            builder.store(row, pointers[position], align=1)

    return types.void(dtype, samples, rows, types.int64, vectors), emit


@primitive
def _prefetch_line(_typing: object, address: NumbaType) -> Definition:
    def emit(_context: Context, builder: Builder, _signature: Signature, values: Values) -> None:
        line = _pointer(builder, values[0], I8)
        for_reading = I32(0)
        into_every_cache = I32(3)
        as_data = I32(1)
        call(
            builder, "llvm.prefetch.p0", ir.VoidType(), line, for_reading, into_every_cache, as_data
        )

    return types.void(types.int64), emit


@inlined
def prefetch(address: int, size: int) -> None:
    """Start fetching these bytes, or the first of them, into the cache. No address can fault."""
    for offset in range(0, min(size, _MOST_PREFETCHED_BYTES), _CACHE_LINE_BYTES):
        _prefetch_line(address + offset)


@primitive
def stack_array(_typing: object, example: NumbaType, length: types.IntegerLiteral) -> Definition:
    """Room for `length` values like `example`, until the calling function returns."""

    def emit(context: Context, builder: Builder, _signature: Signature, _values: Values) -> Value:
        return stack_slot(builder, context.get_data_type(example), length.literal_value)

    return types.CPointer(example)(example, length), emit


@primitive
def pointer_to(_typing: object, dtype: _ScalarType, address: NumbaType) -> Definition:
    """`address` as an array of the scalar type `dtype`, with no bounds."""

    def emit(context: Context, builder: Builder, _signature: Signature, values: Values) -> Value:
        return _pointer(builder, values[1], context.get_data_type(dtype.instance_type))

    return types.CPointer(dtype.instance_type)(dtype, types.int64), emit


@primitive
def array_at(_typing: object, example: NumbaType, address: NumbaType) -> Definition:
    """`address`, which is aligned for vectors, as an array of values like `example`."""

    def emit(context: Context, builder: Builder, _signature: Signature, values: Values) -> Value:
        return _pointer(builder, values[1], context.get_data_type(example))

    return types.CPointer(example)(example, types.int64), emit


@primitive
def allocate(_typing: object, vectors: NumbaType) -> Definition:
    """The address of room for so many vectors on the heap, or 0."""

    def emit(_context: Context, builder: Builder, _signature: Signature, values: Values) -> Value:
        size = builder.mul(values[0], I64(VECTOR_BYTES))
        room = call(builder, "aligned_alloc", I8.as_pointer(), I64(VECTOR_BYTES), size)
        return builder.ptrtoint(room, I64)

    return types.int64(types.int64), emit


@primitive
def release(_typing: object, address: NumbaType) -> Definition:
    def emit(_context: Context, builder: Builder, _signature: Signature, values: Values) -> None:
        call(builder, "free", ir.VoidType(), _pointer(builder, values[0], I8))

    return types.void(types.int64), emit


@primitive
def copy_bytes(
    _typing: object, target: NumbaType, source: NumbaType, size: NumbaType
) -> Definition:
    def emit(_context: Context, builder: Builder, _signature: Signature, values: Values) -> None:
        target, source = (_pointer(builder, address, I8) for address in values[:2])
        call(builder, "llvm.memcpy.p0.p0.i64", ir.VoidType(), target, source, values[2], I1(0))

    return types.void(types.int64, types.int64, types.int64), emit


@primitive
def clear_bytes(_typing: object, address: NumbaType, size: NumbaType) -> Definition:
    def emit(_context: Context, builder: Builder, _signature: Signature, values: Values) -> None:
        start = _pointer(builder, values[0], I8)
        call(builder, "llvm.memset.p0.i64", ir.VoidType(), start, I8(0), values[1], I1(0))

    return types.void(types.int64, types.int64), emit


@primitive
def record_at(_typing: object, dtype: types.DType, address: NumbaType) -> Definition:
    """`address` as one record of the structured `dtype`."""

    def emit(context: Context, builder: Builder, _signature: Signature, values: Values) -> Value:
        return builder.inttoptr(values[1], context.get_value_type(dtype.dtype))

    return dtype.dtype(dtype, types.int64), emit


@primitive
def advance(_typing: object, pointer: NumbaType, count: NumbaType) -> Definition:
    """The pointer `count` elements further on."""

    def emit(_context: Context, builder: Builder, _signature: Signature, values: Values) -> Value:
        return builder.gep(values[0], [values[1]])

    return pointer(pointer, types.int64), emit


@primitive
def address_of(_typing: object, pointer: NumbaType) -> Definition:
    def emit(_context: Context, builder: Builder, _signature: Signature, values: Values) -> Value:
        return builder.ptrtoint(values[0], I64)

    return types.int64(pointer), emit


@primitive
def data_address(_typing: object, buffer: NumbaType) -> Definition:
    """Where the contents of an array or of `bytes` start."""

    def emit(context: Context, builder: Builder, _signature: Signature, values: Values) -> Value:
        return builder.ptrtoint(array_data(context, builder, buffer, values[0]), I64)

    return types.int64(buffer), emit


@primitive
def double_at(_typing: object, address: NumbaType) -> Definition:
    def emit(_context: Context, builder: Builder, _signature: Signature, values: Values) -> Value:
        return builder.load(_pointer(builder, values[0], F64), align=1)

    return types.float64(types.int64), emit


@primitive
def put_double_at(_typing: object, address: NumbaType, value: NumbaType) -> Definition:
    def emit(_context: Context, builder: Builder, _signature: Signature, values: Values) -> None:
        builder.store(values[1], _pointer(builder, values[0], F64), align=1)

    return types.void(types.int64, types.float64), emit
