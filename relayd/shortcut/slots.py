"""From a plain SolveSlotRequest to its response. The kernel writes straight into the response."""

from typing import Any, NamedTuple

import numpy as np

from relayd.jit.llvm import WIDTH, compiled, inlined
from relayd.jit.memory import address_of, data_address, load, record_at, stack_array, store
from relayd.jit.system import call_address
from relayd.jit.vectors import Lanes, full, maximum, minimum, where
from relayd.model import Status, slot
from relayd.model.slot import HEADER, HEADER_WORDS, NO_LIMIT, POLICY
from relayd.shortcut.fields import (
    Span,
    length,
    put_opening,
    put_varint,
    span_of,
    tagged_varint_bytes,
    take_bytes,
    take_double,
    take_only_double,
    take_varint,
)
from relayd.shortcut.header import MISSING, read_options
from relayd.solver.antennas.expansion import sample_bytes
from relayd.solver.slots.inputs import CF32, CI16, Q15

# The figures wait on the stack. Above this, Python's share of a request is small anyway.
MAX_PLAIN_ROWS = 4096
_FIGURES_LENGTH = slot.FIGURE_COUNT * MAX_PLAIN_ROWS
# The response's field for each row of the figures.
_FIGURE_FIELDS = (4, 5, 6, 7, 9)
_OK, _BEST_EFFORT = float(Status.OK), float(Status.BEST_EFFORT)
_FLOAT32 = np.finfo(np.float32)
_LEAST, _MOST, _HALF_STEP = float(_FLOAT32.smallest_subnormal), float(_FLOAT32.max), 2.0**-24


class Request(NamedTuple):
    """What the header does not hold. `rows` is 0 unless the request is plain."""

    rows: int
    sequence: int
    channel1: int
    channel2: int
    active: int


class Sizes(NamedTuple):
    figures: int  # how many
    matrices: int
    gains: int
    response: int


@compiled
def _read_terminal(terminal: Span, header_address: int, first: int) -> Span:
    """Set the terminal's values, and return its channel; that is empty unless all is plain."""
    header = record_at(HEADER, header_address)
    channel, rest = take_bytes(terminal, 1)
    header.values[first + slot.TX_POWER], rest = take_only_double(rest, 2, MISSING)
    header.values[first + slot.NOISE], rest = take_only_double(rest, 3, MISSING)
    header.values[first + slot.TARGET], rest = take_only_double(rest, 4, MISSING)
    header.values[first + slot.CSI_ERROR], rest = take_only_double(rest, 5, 0.0)
    header.values[first + slot.CHANNEL_SCALE] = 1.0
    if header.channel_format == CI16:
        header.values[first + slot.CHANNEL_SCALE], rest = take_only_double(rest, 6, MISSING)
    return Span(0, 0) if length(rest) else channel


@compiled
def _read_request(message: Span, header_address: int) -> Request:
    header, not_plain = record_at(HEADER, header_address), Request(0, 0, 0, 0, 0)
    sequence, rest = take_varint(message, 1, 0)
    antennas, rest = take_varint(rest, 2, 0)
    channel_format, rest = take_varint(rest, 3, 0)
    terminal1, rest = take_bytes(rest, 4)
    terminal2, rest = take_bytes(rest, 5)
    header.values[slot.RELAY_NOISE], rest = take_only_double(rest, 6, MISSING)
    active, rest = take_bytes(rest, 7)
    options, rest = take_bytes(rest, 8)
    header.values[slot.MAX_POWER], rest = take_only_double(rest, 9, NO_LIMIT)
    header.max_slot_power_watts, rest = take_double(rest, 10, NO_LIMIT)
    if length(rest) or not (1 <= antennas <= slot.MAX_ANTENNAS and CF32 <= channel_format <= CI16):
        return not_plain

    header.antennas, header.channel_format, header.per_row = antennas, channel_format, 0
    channel1 = _read_terminal(terminal1, header_address, slot.TERMINAL1)
    channel2 = _read_terminal(terminal2, header_address, slot.TERMINAL2)
    rows, left_over = divmod(length(channel1), antennas * sample_bytes(channel_format))
    if left_over or rows > MAX_PLAIN_ROWS or length(channel2) != length(channel1):
        return not_plain
    if length(active) not in (0, rows) or not read_options(options, header_address):
        return not_plain
    header.rows = rows
    header.flags |= slot.HAS_ACTIVE if length(active) else 0
    return Request(rows, sequence, channel1.start, channel2.start, active.start)


@inlined
def _field_bytes(size: int) -> int:
    return tagged_varint_bytes(size) + size if size else 0


@inlined
def _sizes(request: Request, header: Any) -> Sizes:
    rows, antennas = request.rows, int(np.int64(header.antennas))
    figures = slot.MATRIX_SCALE + 1 if header.matrix_format == Q15 else slot.MATRIX_SCALE
    matrices = rows * antennas * antennas * sample_bytes(header.matrix_format)
    gains = rows * slot.GAINS_BYTES if header.flags & slot.RETURN_GAINS else 0
    response = tagged_varint_bytes(request.sequence) if request.sequence else 0
    response += _field_bytes(rows) + _field_bytes(matrices) + _field_bytes(gains)
    return Sizes(figures, matrices, gains, response + figures * _field_bytes(4 * rows))


@inlined
def _power_for_float32(power: Lanes, status: Lanes, half_step: float) -> Lanes:
    """Rounded outwards and saturated, for the reasons in `relayd.wire.slot_response`."""
    on_air = (status == _OK) | (status == _BEST_EFFORT)
    power = minimum(power * where(on_air, 1.0 - half_step, full(1.0 + half_step)), _MOST)
    return where(power > 0.0, maximum(power, _LEAST), power)


@inlined
def _put_figures(
    address: int, figures: int, count: int, rows: int, status: int, is_limited: bool
) -> int:
    for figure in range(count):
        address = put_opening(address, _FIGURE_FIELDS[figure], 4 * rows)
        for start in range(0, rows, WIDTH):
            size = min(WIDTH, rows - start)
            values = load(np.float64, figures + 8 * (figure * rows + start), size)
            if figure == slot.POWER:
                statuses = load(np.uint8, status + start, size)
                values = _power_for_float32(values, statuses, _HALF_STEP if is_limited else 0.0)
            store(np.float32, address + 4 * start, size, values)
        address += 4 * rows
    return address


@inlined
def _is_limited(header: Any, policy: Any) -> Any:
    own = min(header.values[slot.MAX_POWER], header.max_slot_power_watts)
    return min(own, policy.max_power_watts, policy.max_slot_power_watts) < NO_LIMIT


def slot_response_size(data: Any) -> int:
    """0 unless the request is plain."""
    header = address_of(stack_array(0.0, HEADER_WORDS))
    request = _read_request(span_of(data), header)
    return _sizes(request, record_at(HEADER, header)).response if request.rows else 0


def write_slot_response(kernel: int, data: Any, policy: Any, tally: Any, response: Any) -> bool:
    """Fill a response of the size that `slot_response_size` gave, unless the kernel refuses."""
    header_address = address_of(stack_array(0.0, HEADER_WORDS))
    request = _read_request(span_of(data), header_address)
    header, rows = record_at(HEADER, header_address), request.rows
    sizes, figures = _sizes(request, header), address_of(stack_array(0.0, _FIGURES_LENGTH))
    address, end = span_of(response)
    if request.sequence:
        address = put_varint(address, 1, request.sequence)
    status = put_opening(address, 2, rows)
    matrices = put_opening(status + rows, 3, sizes.matrices)
    arguments = (
        header_address,
        0,
        request.channel1,
        request.channel2,
        request.active,
        status,
        matrices,
        figures,
        end - sizes.gains,
        rows,
        data_address(policy),
        data_address(tally),
    )
    if call_address(kernel, arguments) != slot.ACCEPTED:
        return False
    is_limited = _is_limited(header, record_at(POLICY, data_address(policy)))
    address = matrices + sizes.matrices
    address = _put_figures(address, figures, sizes.figures, rows, status, is_limited)
    if sizes.gains:
        put_opening(address, 10, sizes.gains)
    return True
