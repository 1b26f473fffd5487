"""From a plain SolveRequest to its response. Here plain also means no fixed point and no gains."""

from typing import Any

import numpy as np

from relayd.jit.llvm import compiled
from relayd.jit.memory import address_of, data_address, pointer_to, record_at, stack_array
from relayd.jit.system import call_address
from relayd.model import slot
from relayd.model.slot import HEADER, HEADER_WORDS, MAX_ANTENNAS, NO_LIMIT
from relayd.shortcut.fields import (
    DOUBLE_FIELD_BYTES,
    Span,
    length,
    put_double,
    put_opening,
    put_varint,
    span_of,
    take_bytes,
    take_double,
)
from relayd.shortcut.header import MISSING, read_options
from relayd.solver.slots.inputs import CF64

_CHANNEL_BYTES = 16 * MAX_ANTENNAS
_CHANNELS_LENGTH, _MATRIX_LENGTH = 4 * MAX_ANTENNAS, 2 * MAX_ANTENNAS**2
_FIGURE_COUNT = slot.FIGURE_COUNT
_COMPLEX_BYTES = 2 * DOUBLE_FIELD_BYTES
# The response's field for each row of the figures.
_FIGURE_FIELDS = (3, 4, 5, 6)


@compiled
def _read_terminal(terminal: Span, header_address: int, first: int, channel_address: int) -> int:
    """Set the terminal's values and channel, and return its antennas; 0 unless all is plain."""
    header, channel = record_at(HEADER, header_address), pointer_to(np.float64, channel_address)
    antennas, rest = 0, terminal
    while antennas < MAX_ANTENNAS:
        gain, after = take_bytes(rest, 1)
        channel[2 * antennas], gain = take_double(gain, 1, 0.0)
        channel[2 * antennas + 1], gain = take_double(gain, 2, 0.0)
        if after.start == rest.start or length(gain):
            break
        antennas, rest = antennas + 1, after
    header.values[first + slot.TX_POWER], rest = take_double(rest, 2, MISSING)
    header.values[first + slot.NOISE], rest = take_double(rest, 3, MISSING)
    header.values[first + slot.TARGET], rest = take_double(rest, 4, MISSING)
    header.values[first + slot.CSI_ERROR], rest = take_double(rest, 5, 0.0)
    header.values[first + slot.CHANNEL_SCALE] = 1.0
    return 0 if length(rest) else antennas


@compiled
def _read_request(message: Span, header_address: int, channels: int) -> int:
    """Return its antennas; 0 unless the request is plain."""
    header = record_at(HEADER, header_address)
    terminal1, rest = take_bytes(message, 1)
    terminal2, rest = take_bytes(rest, 2)
    header.values[slot.RELAY_NOISE], rest = take_double(rest, 3, MISSING)
    options, rest = take_bytes(rest, 4)
    header.values[slot.MAX_POWER], rest = take_double(rest, 5, NO_LIMIT)
    antennas = _read_terminal(terminal1, header_address, slot.TERMINAL1, channels)
    others = _read_terminal(terminal2, header_address, slot.TERMINAL2, channels + _CHANNEL_BYTES)
    header.rows, header.antennas, header.channel_format = 1, antennas, CF64
    header.per_row, header.max_slot_power_watts = 0, NO_LIMIT
    if length(rest) or others != antennas or not read_options(options, header_address):
        return 0
    return 0 if header.matrix_format != CF64 or header.flags & slot.RETURN_GAINS else antennas


def pair_response_size(data: Any) -> int:
    """0 unless the request is plain."""
    header = address_of(stack_array(0.0, HEADER_WORDS))
    channels = address_of(stack_array(0.0, _CHANNELS_LENGTH))
    antennas = _read_request(span_of(data), header, channels)
    # The status, and the opening of each entry, take two bytes.
    size = 2 + antennas**2 * (2 + _COMPLEX_BYTES) + len(_FIGURE_FIELDS) * DOUBLE_FIELD_BYTES
    return size if antennas else 0


def write_pair_response(kernel: int, data: Any, policy: Any, tally: Any, response: Any) -> bool:
    """Fill a response of the size that `pair_response_size` gave, unless the kernel refuses."""
    header = address_of(stack_array(0.0, HEADER_WORDS))
    channels = address_of(stack_array(0.0, _CHANNELS_LENGTH))
    antennas = _read_request(span_of(data), header, channels)
    status = stack_array(np.uint8(0), 1)
    matrix = address_of(stack_array(0.0, _MATRIX_LENGTH))
    figures = address_of(stack_array(0.0, _FIGURE_COUNT))
    arguments = (
        header,
        0,
        channels,
        channels + _CHANNEL_BYTES,
        0,
        address_of(status),
        matrix,
        figures,
        0,
        1,
        data_address(policy),
        data_address(tally),
    )
    if call_address(kernel, arguments) != slot.ACCEPTED:
        return False
    address = put_varint(data_address(response), 1, int(np.int64(status[0])))
    for entry in range(matrix, matrix + 16 * antennas**2, 16):
        address = put_opening(address, 2, _COMPLEX_BYTES)
        address = put_double(put_double(address, 1, entry), 2, entry + 8)
    for figure, number in enumerate(_FIGURE_FIELDS):
        address = put_double(address, number, figures + 8 * figure)
    return True
