"""A short cut for plain requests: channels and the seven required values, in field order.

Protobuf's objects are about a quarter of a handler's time. Any other request gives None here, and
goes through them; so does a pair with a real or imaginary part of zero, which protobuf leaves out.
"""

import struct
from functools import lru_cache

from relayd.arguments import default_matrix_format
from relayd.slot import (
    MAX_ANTENNAS,
    NO_LIMIT,
    NO_ROW_VALUES,
    SAMPLE_BYTES,
    UNSET_ITERATIONS,
    UNSET_METHOD,
    Format,
    Slot,
)
from relayd.wire.framing import Layout, complex_entries, double, nested, opening, read_varint
from relayd.wire.limits import MAX_ROWS

# Slot's fields from `rows` to `per_row`.
_Head = tuple[int, int, Format, Format, int, int, int, int]

_SEQUENCE_TAG, _ANTENNAS_TAG, _FORMAT_TAG = b"\x08", 0x10, 0x18
# The least that a plain request holds besides its channels, and a pair's bytes for each antenna.
_SLOT_OVERHEAD_BYTES, _PAIR_OVERHEAD_BYTES, _PAIR_ANTENNA_BYTES = 82, 67, 40


def read_plain_slot(data: bytes) -> tuple[int, Slot] | None:
    """A SolveSlotRequest's sequence and slot."""
    numbered = read_varint(data, 1) if data[:1] == _SEQUENCE_TAG else (0, 0)
    if numbered is None:
        return None
    sequence, start = numbered
    known = _slot_layout(data[start : start + 4], len(data) - start)
    if known is None or (values := known[0].read(data, start + 4)) is None:
        return None
    return sequence, _slot(known[1], values[0], values[1:4], values[4], values[5:8], values[8])


def read_plain_pair(data: bytes) -> Slot | None:
    """A SolveRequest's slot."""
    known = _pair_layout(len(data))
    if known is None or (values := known[0].read(data)) is None:
        return None
    _, head, channel = known
    half = len(values) // 2
    channel1, channel2 = channel.pack(*values[: half - 3]), channel.pack(*values[half:-4])
    return _slot(head, channel1, values[half - 3 : half], channel2, values[-4:-1], values[-1])


def _slot(
    head: _Head,
    channel1: bytes,
    values1: tuple[float, ...],
    channel2: bytes,
    values2: tuple[float, ...],
    relay_noise: float,
) -> Slot:
    values = [*values1, 0.0, 1.0, *values2, 0.0, 1.0, relay_noise, NO_LIMIT]
    return Slot(*head, values, NO_LIMIT, NO_ROW_VALUES, channel1, channel2, b"")


def _head(rows: int, antennas: int, channel_format: Format) -> _Head:
    matrix_format = default_matrix_format(channel_format)
    return rows, antennas, channel_format, matrix_format, UNSET_METHOD, UNSET_ITERATIONS, 0, 0


@lru_cache(maxsize=256)
def _slot_layout(start: bytes, size: int) -> tuple[Layout, _Head] | None:
    """The one plain layout that a request of this size could have, after its first four bytes."""
    if tuple(start[::2]) != (_ANTENNAS_TAG, _FORMAT_TAG) or size < _SLOT_OVERHEAD_BYTES:
        return None
    antennas, number = start[1::2]
    if not 1 <= antennas <= MAX_ANTENNAS or number not in (Format.CF32, Format.CF64):
        return None
    row_bytes = antennas * SAMPLE_BYTES[Format(number)]
    rows = (size - _SLOT_OVERHEAD_BYTES) // (2 * row_bytes)
    if not 1 <= rows <= MAX_ROWS:
        return None
    channel = opening(1, rows * row_bytes), f"{rows * row_bytes}s"
    terminal = [channel, *((opening(field, 8), "d") for field in (2, 3, 4))]
    layout = Layout([*nested(4, terminal), *nested(5, terminal), (opening(6, 8), "d")])
    return layout, _head(rows, antennas, Format(number))


@lru_cache(maxsize=256)
def _pair_layout(size: int) -> tuple[Layout, _Head, struct.Struct] | None:
    antennas = (size - _PAIR_OVERHEAD_BYTES) // _PAIR_ANTENNA_BYTES
    if not 1 <= antennas <= MAX_ANTENNAS:
        return None
    terminal = [*complex_entries(1, antennas), double(2), double(3), double(4)]
    layout = Layout([*nested(1, terminal), *nested(2, terminal), double(3)])
    return layout, _head(1, antennas, Format.CF64), struct.Struct(f"<{2 * antennas}d")
