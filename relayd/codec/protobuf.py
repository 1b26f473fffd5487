"""Protobuf's encoding, on plain addresses. Nothing reads past the end of its span."""

from typing import Any, NamedTuple

import numpy as np

from relayd.jit.llvm import inlined, not_inlined
from relayd.jit.memory import double_at, pointer_to, put_double_at
from relayd.wire.messages import DOUBLE, FLOAT, SIZED, VARINT

# The wire type of what is cut short, padded, or a group.
UNREADABLE = 7
_DOUBLE_FIELD_BYTES = 9


class Item(NamedTuple):
    """One field as it was sent. Its body runs from `start` to `end`, where the next one begins."""

    number: int
    wire_type: int
    integer: int  # a varint's 64 bits
    start: int
    end: int


@not_inlined
def _varint(start: int, end: int) -> tuple[int, int]:
    """Its bits and its end, which is past `end` if it cannot be read."""
    digits, value = pointer_to(np.uint8, start), 0
    for index in range(min(end - start, 10)):
        digit = int(np.int64(digits[index]))
        value |= (digit & 127) << 7 * index
        if digit < 128:
            is_padded = digit == 0 and index > 0
            return value, end + 1 if is_padded else start + index + 1
    return 0, end + 1


@not_inlined
def next_item(position: int, end: int) -> Item:
    key, start = _varint(position, end)
    wire_type, integer, stop = key & 7, 0, end + 1
    if wire_type == VARINT:
        integer, stop = _varint(start, end)
    elif wire_type == SIZED:
        size, start = _varint(start, end)
        stop = start + size if 0 <= size <= end - start else stop
    elif wire_type in (DOUBLE, FLOAT):
        stop = start + (8 if wire_type == DOUBLE else 4)
    if stop > end or not 8 <= key < 2**32:
        return Item(0, UNREADABLE, 0, end, end)
    return Item(key >> 3, wire_type, integer, start, stop)


@inlined
def read_complex(item: Item, target: int) -> Any:
    """Store a Complex as two doubles. False unless it is as protobuf itself writes it."""
    position = item.start
    for part in range(2):
        value, key = 0.0, (part + 1) << 3 | DOUBLE
        if item.end - position >= _DOUBLE_FIELD_BYTES and pointer_to(np.uint8, position)[0] == key:
            value, position = double_at(position + 1), position + _DOUBLE_FIELD_BYTES
        put_double_at(target + 8 * part, value)
    return position == item.end


class Pen(NamedTuple):
    """Writes at `base + used`. With a base of 0 it only measures."""

    base: int
    used: int


@not_inlined
def _put_digits(pen: Pen, value: int) -> Pen:
    used = pen.used
    while True:
        digit, value = value & 127, value >> 7 & 2**57 - 1
        if pen.base:
            pointer_to(np.uint8, pen.base)[used] = digit | (128 if value else 0)
        used += 1
        if not value:
            return Pen(pen.base, used)


@inlined
def put_varint(pen: Pen, number: int, value: int) -> Pen:
    return _put_digits(_put_digits(pen, number << 3 | VARINT), value)


@inlined
def put_opening(pen: Pen, number: int, size: int) -> Pen:
    """What precedes the `size` bytes of a bytes, message or packed field."""
    return _put_digits(_put_digits(pen, number << 3 | SIZED), size)


@inlined
def put_double(pen: Pen, number: int, value: float) -> Pen:
    pen = _put_digits(pen, number << 3 | DOUBLE)
    if pen.base:
        put_double_at(pen.base + pen.used, value)
    return Pen(pen.base, pen.used + 8)


@inlined
def put_complex(pen: Pen, number: int, real: float, imaginary: float) -> Pen:
    pen = put_opening(pen, number, 2 * _DOUBLE_FIELD_BYTES)
    return put_double(put_double(pen, 1, real), 2, imaginary)
