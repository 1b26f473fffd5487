"""Just enough of protobuf's encoding to frame large fields without copying them into its objects.

The tests hold every use of this to what protobuf itself writes.
"""

_VARINT, _SIZED = 0, 2


def varint_field(number: int, value: int) -> bytes:
    return _varint(number << 3 | _VARINT) + _varint(value)


def opening(number: int, size: int) -> bytes:
    """What precedes `size` bytes of a bytes field."""
    return _varint(number << 3 | _SIZED) + _varint(size)


def _varint(value: int) -> bytes:
    return bytes([value]) if value < 128 else bytes([value & 127 | 128]) + _varint(value >> 7)
