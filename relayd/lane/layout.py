"""Version 1 of the lane's memory. docs/lane.md and include/relayd_lane.h describe the same."""

import struct
from typing import NamedTuple

from relayd.model.fields import CF64, ENTRIES, REVISION, LaneLocation
from relayd.model.slot import array_bytes, sample_bytes

MAGIC = b"RLAN"
VERSION = 1

# Byte offsets. Each side's words have their own pair of cache lines.
REQUEST = 128  # the number of the client's latest slot
CLIENT_ASLEEP = 132  # set while the client wants a byte on the socket with its answer
ROWS = 136  # the first word of the slot's header
FLAGS = 160
PER_ROW = 164
CLIENT_CPU = 380
RESPONSE = 384  # the number of the latest slot that has been answered
REFUSAL = 388
ASLEEP = 512  # set while the daemon needs a byte on the socket to wake it
DAEMON_CPU = 516
BUFFERS_START = 640
_ALIGNMENT = 64

SEQUENCE_MASK = 2**32 - 1
# An end's CPU word holds the CPU that it last ran on plus one, or 0 if it is too old to say.
# The daemon's holds this while it sleeps, because it may wake on any CPU.
ANY_CPU = 2**32 - 1

# Refusals that blame no one field, beside the kernel's NEEDS_POWER_LIMIT and UNBOUNDED_POWER.
BAD_ROWS = 3
BAD_FLAGS = 8
NO_ROOM = 9

_MOST_EXTRAS = 15
_DESCRIPTOR = struct.Struct(f"<4s3I9QI424xI{_MOST_EXTRAS}Q")


class Layout(NamedTuple):
    """The lane's capacity, its size in bytes, and the offset of each buffer."""

    max_rows: int
    max_antennas: int
    size: int  # of all its memory, in bytes
    row_values: int  # this and the next seven are offsets in bytes
    channel1: int
    channel2: int
    active: int
    status: int
    matrices: int
    figures: int
    gains: int
    revision: int  # of the requests that the daemon understands
    extras: tuple[int, ...]  # the offset of each extra buffer, or 0 if the lane lacks it

    def descriptor(self) -> bytes:
        return _DESCRIPTOR.pack(MAGIC, VERSION, *self[:-1], ANY_CPU, *self.extras)

    def offset(self, location: LaneLocation) -> int:
        """Where an array or a word starts, or 0 if the lane has none for it."""
        if location.buffer:
            return int(getattr(self, location.buffer)) + 8 * location.column * self.max_rows
        return self.extras[location.extra] if location.extra >= 0 else location.word


_BUFFERS = Layout._fields[3:-2]


def plan_layout(max_rows: int, max_antennas: int, with_extras: bool = True) -> Layout:
    sizes = dict.fromkeys([*_BUFFERS, *range(_MOST_EXTRAS)], 0)
    for entry in ENTRIES:
        if entry.lane.buffer or (with_extras and entry.lane.extra >= 0):
            size = array_bytes(entry.kind, max_rows, max_antennas, sample_bytes(CF64))
            sizes[entry.lane.buffer or entry.lane.extra] += size
    end = BUFFERS_START
    offsets = []
    for size in sizes.values():
        offsets.append(end if size else 0)
        end += size + -size % _ALIGNMENT
    buffers, extras = offsets[: len(_BUFFERS)], offsets[len(_BUFFERS) :]
    return _layout(max_rows, max_antennas, end, *buffers, REVISION, *extras)


def read_layout(memory: bytes) -> Layout:
    magic, version, *numbers = _DESCRIPTOR.unpack_from(memory)
    if (magic, version) != (MAGIC, VERSION):
        raise OSError(f"the lane has layout {magic!r} version {version}, which this client lacks")
    del numbers[-_MOST_EXTRAS - 1]  # the daemon's CPU word
    return _layout(*numbers)


def _layout(*numbers: int) -> Layout:
    return Layout._make([*numbers[:-_MOST_EXTRAS], numbers[-_MOST_EXTRAS:]])
