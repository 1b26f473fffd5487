"""Protobuf's encoding on plain addresses, for field numbers up to 15.

Each `take_` function returns a field's value and the rest of the message. If that field is not
next, or is malformed, it returns the default and takes nothing. So a message has been understood
exactly when nothing is left of it. No function reads past the end of its span.
"""

from typing import Any, NamedTuple

import numpy as np

from relayd.jit.llvm import compiled, inlined
from relayd.jit.memory import address_of, copy_bytes, data_address, pointer_to, stack_array

_VARINT, _DOUBLE, _SIZED = 0, 1, 2
_MAX_VARINT_BYTES = 9  # 63 bits, so that no value is negative
DOUBLE_FIELD_BYTES = 9


class Span(NamedTuple):
    start: int
    end: int


@inlined
def span_of(data: Any) -> Span:
    return Span(data_address(data), data_address(data) + len(data))


@inlined
def length(span: Span) -> int:
    return span.end - span.start


@inlined
def _is_next(message: Span, number: int, wire_type: int) -> Any:
    return length(message) > 0 and pointer_to(np.uint8, message.start)[0] == number << 3 | wire_type


@compiled
def _varint_after_tag(message: Span) -> tuple[int, int]:
    """Its value and its end. The value is -1 if it is cut short, padded or too large."""
    digits, value = pointer_to(np.uint8, message.start + 1), 0
    for index in range(min(length(message) - 1, _MAX_VARINT_BYTES)):
        digit = int(np.int64(digits[index]))
        value |= (digit & 127) << 7 * index
        if digit < 128:
            return value if digit or not index else -1, message.start + index + 2
    return -1, message.start


@inlined
def _double_at(address: int) -> float:
    aligned = stack_array(0.0, 1)
    copy_bytes(address_of(aligned), address, 8)
    return float(aligned[0])


@compiled
def take_varint(message: Span, number: int, default: int) -> tuple[int, Span]:
    if _is_next(message, number, _VARINT):
        value, end = _varint_after_tag(message)
        if value >= 0:
            return value, Span(end, message.end)
    return default, message


@compiled
def take_bytes(message: Span, number: int) -> tuple[Span, Span]:
    """The body of a bytes, message or packed field. The default is empty."""
    if _is_next(message, number, _SIZED):
        size, start = _varint_after_tag(message)
        if 0 <= size <= message.end - start:
            return Span(start, start + size), Span(start + size, message.end)
    return Span(message.start, message.start), message


@compiled
def take_double(message: Span, number: int, default: float) -> tuple[float, Span]:
    if length(message) >= DOUBLE_FIELD_BYTES and _is_next(message, number, _DOUBLE):
        return _double_at(message.start + 1), Span(message.start + DOUBLE_FIELD_BYTES, message.end)
    return default, message


@compiled
def take_only_double(message: Span, number: int, default: float) -> tuple[float, Span]:
    """A repeated field that holds exactly one value."""
    body, rest = take_bytes(message, number)
    return (_double_at(body.start), rest) if length(body) == 8 else (default, message)


@compiled
def tagged_varint_bytes(value: int) -> int:
    size = 2
    while value >= 128:
        size, value = size + 1, value >> 7
    return size


@compiled
def _put_tagged_varint(address: int, tag: int, value: int) -> int:
    target, size = pointer_to(np.uint8, address), tagged_varint_bytes(value)
    target[0] = tag
    for index in range(1, size):
        target[index] = value & 127 | (128 if index < size - 1 else 0)
        value >>= 7
    return address + size


@inlined
def put_varint(address: int, number: int, value: int) -> int:
    """Like the others, returns the address after what it wrote."""
    return _put_tagged_varint(address, number << 3 | _VARINT, value)


@inlined
def put_opening(address: int, number: int, size: int) -> int:
    """What precedes `size` bytes of a bytes or message field."""
    return _put_tagged_varint(address, number << 3 | _SIZED, size)


@inlined
def put_double(address: int, number: int, source: int) -> int:
    """The double at the address `source`."""
    pointer_to(np.uint8, address)[0] = number << 3 | _DOUBLE
    copy_bytes(address + 1, source, 8)
    return address + DOUBLE_FIELD_BYTES
