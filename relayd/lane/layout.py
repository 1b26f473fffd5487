"""Version 1 of the lane's memory. docs/lane.md and include/relayd_lane.h describe the same."""

import struct
from typing import NamedTuple

from relayd.model.slot import COLUMN_COUNT, GAINS_BYTES, MARGIN, SAMPLE_BYTES, Format

MAGIC = b"RLAN"
VERSION = 1

# Byte offsets. Each side's words have their own pair of cache lines.
REQUEST, HEADER_OFFSET = 128, 136
RESPONSE, REFUSAL = 384, 388
ASLEEP = 512
_BUFFERS = 640
_ALIGNMENT = 64

# The margin is the last figure, and only the metrics use it.
SHARED_FIGURES = MARGIN
SEQUENCE_MASK = 2**32 - 1

# Refusals of a header, beside those of relayd.model.slot.
BAD_ROWS, BAD_ANTENNAS, BAD_FORMAT, BAD_METHOD, BAD_ITERATIONS, BAD_FLAGS = range(3, 9)

_DESCRIPTOR = struct.Struct("<4s3I9Q")


class Layout(NamedTuple):
    """The lane's capacity, its size in bytes, and the offset of each buffer."""

    max_rows: int
    max_antennas: int
    size: int
    row_values: int
    channel1: int
    channel2: int
    active: int
    status: int
    matrices: int
    figures: int
    gains: int

    def descriptor(self) -> bytes:
        return _DESCRIPTOR.pack(MAGIC, VERSION, *self)


def plan_layout(max_rows: int, max_antennas: int) -> Layout:
    channel = max_antennas * SAMPLE_BYTES[Format.CF64]
    matrix = max_antennas * channel
    offsets = [_BUFFERS]
    for row in (8 * COLUMN_COUNT, channel, channel, 1, 1, matrix, 8 * SHARED_FIGURES, GAINS_BYTES):
        end = offsets[-1] + max_rows * row
        offsets.append(end + -end % _ALIGNMENT)
    return Layout(max_rows, max_antennas, offsets.pop(), *offsets)


def read_layout(memory: bytes) -> Layout:
    magic, version, *fields = _DESCRIPTOR.unpack_from(memory)
    if (magic, version) != (MAGIC, VERSION):
        raise OSError(f"the lane has layout {magic!r} version {version}, which this client lacks")
    return Layout(*fields)
