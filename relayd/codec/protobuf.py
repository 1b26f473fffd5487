"""Protobuf's encoding, on plain addresses. Nothing reads past the end of its span."""

from typing import NamedTuple

import numpy as np

from relayd.jit.llvm import inlined, not_inlined
from relayd.jit.memory import double_at, pointer_to, put_double_at
from relayd.wire.messages import DOUBLE, FLOAT, SIZED, VARINT

# The wire type of what is cut short, padded, or a group.
UNREADABLE = 7
_DOUBLE_FIELD_BYTES = 9  # a one-byte key, and the double
# A varint is up to ten digits of seven bits. Each byte's top bit says that another follows.
_MOST_DIGITS = 10
_DIGIT_BITS = 7
_DIGIT_MASK = 0x7F
_CONTINUES = 0x80
# What is left of 64 bits after one digit. It makes the shift of a negative value unsigned.
_REST_MASK = 2 ** (64 - _DIGIT_BITS) - 1


class Item(NamedTuple):
    """One field as it was sent. Its body runs from `start` to `end`, where the next one begins."""

    number: int  # in the proto
    wire_type: int  # or UNREADABLE
    integer: int  # a varint's 64 bits
    start: int  # an address
    end: int


@not_inlined
def _varint(start: int, end: int) -> tuple[int, int]:
    """Its bits and its end, which is past `end` if it cannot be read."""
    digits = pointer_to(np.uint8, start)
    value = 0
    for index in range(min(end - start, _MOST_DIGITS)):
        digit = int(np.int64(digits[index]))
        value |= (digit & _DIGIT_MASK) << (_DIGIT_BITS * index)
        if digit < _CONTINUES:
            is_padded = digit == 0 and index > 0
            return value, end + 1 if is_padded else start + index + 1
    return 0, end + 1


@not_inlined
def next_item(position: int, end: int) -> Item:
    key, start = _varint(position, end)
    wire_type = key & 7
    integer = 0
    stop = end + 1
    if wire_type == VARINT:
        integer, stop = _varint(start, end)
    elif wire_type == SIZED:
        size, start = _varint(start, end)
        stop = start + size if 0 <= size <= end - start else stop
    elif wire_type in (DOUBLE, FLOAT):
        stop = start + (8 if wire_type == DOUBLE else 4)
    # A key has 32 bits, and field numbers start at 1.
    if stop > end or not 8 <= key < 2**32:
        return Item(number=0, wire_type=UNREADABLE, integer=0, start=end, end=end)
    return Item(number=key >> 3, wire_type=wire_type, integer=integer, start=start, end=stop)


@inlined
def read_complex(item: Item, target: int) -> bool:
    """Store a Complex as two doubles. False unless it is as protobuf itself writes it."""
    position = item.start
    for part in range(2):
        value = 0.0
        key = (part + 1) << 3 | DOUBLE
        if item.end - position >= _DOUBLE_FIELD_BYTES and pointer_to(np.uint8, position)[0] == key:
            value = double_at(position + 1)
            position += _DOUBLE_FIELD_BYTES
        put_double_at(target + 8 * part, value)
    return position == item.end


class Writer(NamedTuple):
    """Writes at `base + used`. With a base of 0 it only measures."""

    base: int  # the message's address
    used: int  # its bytes so far


@not_inlined
def _put_digits(writer: Writer, value: int) -> Writer:
    used = writer.used
    while True:
        digit = value & _DIGIT_MASK
        value = (value >> _DIGIT_BITS) & _REST_MASK
        if writer.base:
            pointer_to(np.uint8, writer.base)[used] = digit | (_CONTINUES if value else 0)
        used += 1
        if not value:
            return Writer(writer.base, used)


@inlined
def put_varint(writer: Writer, number: int, value: int) -> Writer:
    return _put_digits(_put_digits(writer, number << 3 | VARINT), value)


@inlined
def put_length_prefix(writer: Writer, number: int, size: int) -> Writer:
    """What precedes the `size` bytes of a bytes, message or packed field."""
    return _put_digits(_put_digits(writer, number << 3 | SIZED), size)


@inlined
def put_double(writer: Writer, number: int, value: float) -> Writer:
    writer = _put_digits(writer, number << 3 | DOUBLE)
    if writer.base:
        put_double_at(writer.base + writer.used, value)
    return Writer(writer.base, writer.used + 8)


@inlined
def put_complex(writer: Writer, number: int, real: float, imaginary: float) -> Writer:
    writer = put_length_prefix(writer, number, 2 * _DOUBLE_FIELD_BYTES)
    return put_double(put_double(writer, 1, real), 2, imaginary)
