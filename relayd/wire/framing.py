"""Just enough of protobuf's encoding to read and write the hottest messages without its objects.

The tests hold every use of this to what protobuf itself reads and writes.
"""

import struct
from collections.abc import Sequence
from typing import Any

_VARINT, _DOUBLE, _SIZED = 0, 1, 2
_MAX_VARINT_BYTES = 9

# The fixed bytes that precede a value, and the value's `struct` code.
Part = tuple[bytes, str]


class Layout:
    """A message in which every value has a known place."""

    def __init__(self, parts: Sequence[Part]) -> None:
        self._tags = tuple(tag for tag, _ in parts)
        self._blank: list[Any] = [item for tag in self._tags for item in (tag, None)]
        self._struct = struct.Struct("<" + "".join(f"{len(tag)}s{code}" for tag, code in parts))
        self.size = self._struct.size

    def read(self, data: bytes, start: int = 0) -> tuple[Any, ...] | None:
        """The values, or None unless the rest of `data` has exactly this layout."""
        if len(data) - start != self.size:
            return None
        items = self._struct.unpack_from(data, start)
        return items[1::2] if items[::2] == self._tags else None

    def write(self, values: Sequence[Any]) -> bytes:
        items = self._blank.copy()
        items[1::2] = values
        return self._struct.pack(*items)


def varint_field(number: int, value: int) -> bytes:
    return _varint(number << 3 | _VARINT) + _varint(value)


def opening(number: int, size: int) -> bytes:
    """What precedes `size` bytes of a bytes, message or packed field."""
    return _varint(number << 3 | _SIZED) + _varint(size)


def double(number: int) -> Part:
    return _varint(number << 3 | _DOUBLE), "d"


def nested(number: int, parts: Sequence[Part]) -> list[Part]:
    (tag, code), *others = parts
    return [(opening(number, Layout(parts).size) + tag, code), *others]


def complex_entries(number: int, count: int) -> list[Part]:
    return nested(number, [double(1), double(2)]) * count


def read_varint(data: bytes, start: int) -> tuple[int, int] | None:
    """The value and where it ends, or None if it is cut short or takes over 63 bits."""
    value = 0
    for index, byte in enumerate(data[start : start + _MAX_VARINT_BYTES]):
        value |= (byte & 127) << 7 * index
        if byte < 128:
            return value, start + index + 1
    return None


def _varint(value: int) -> bytes:
    return bytes([value]) if value < 128 else bytes([value & 127 | 128]) + _varint(value >> 7)
