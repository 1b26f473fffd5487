"""From a checked request to its response, into which a slot's arrays are solved directly."""

from typing import Any

import numpy as np

from relayd.codec.protobuf import Pen, put_complex, put_double, put_opening, put_varint
from relayd.codec.request import REQUEST
from relayd.jit.llvm import WIDTH, inlined, not_inlined
from relayd.jit.memory import allocate, copy_bytes, load, pointer_to, record_at, release, store
from relayd.jit.record import FIELD_COUNT, FIGURE_ROWS, KINDS, OUTPUT_END
from relayd.jit.system import call_address
from relayd.jit.vectors import full, maximum, minimum, where
from relayd.model import fields, slot
from relayd.model.fields import NO_LIMIT, OUTPUTS, REVISION
from relayd.model.slot import ACCEPTED, NO_MEMORY, POLICY, sample_bytes
from relayd.solver.slots.results import is_served
from relayd.wire.messages import REVISION_NUMBERS, SEQUENCE_NUMBER, SLOT

_NUMBERS = np.array([(0, 0)] * FIELD_COUNT + [output.numbers for output in OUTPUTS])
_FLOAT32 = np.finfo(np.float32)
_LEAST, _MOST, _HALF_STEP = float(_FLOAT32.smallest_subnormal), float(_FLOAT32.max), 2.0**-24


@inlined
def _put_figure(request: Any, figure: int, target: int) -> None:
    """Rounding to float32 must not carry a power across a limit, nor make it zero or infinite."""
    policy, rows = record_at(POLICY, request.addresses[slot.POLICY_BUFFER]), request.rows
    own = min(request.values[slot.MAX_POWER], request.values[slot.MAX_SLOT_POWER])
    is_limited = min(own, policy.max_power_watts, policy.max_slot_power_watts) < NO_LIMIT
    step = _HALF_STEP if is_limited or request.sizes[slot.MAX_POWER] else 0.0
    for start in range(0, rows, WIDTH):
        size, source = min(WIDTH, rows - start), request.addresses[slot.FIGURES]
        values = load(np.float64, source + 8 * (figure * rows + start), size)
        if figure == slot.POWER:
            status = load(np.uint8, request.addresses[slot.STATUS] + start, size)
            values = values * where(is_served(status), 1.0 - step, full(1.0 + step))
            values = where(values < NO_LIMIT, minimum(values, _MOST), values)
            values = where(values > 0.0, maximum(values, _LEAST), values)
        store(np.float32, target + 4 * start, size, values)


@inlined
def _put_for_slot(request: Any, index: int, pen: Pen, is_solved: bool) -> Pen:
    is_figure = KINDS[index] == fields.ROW_VALUE
    size = request.sizes[index] // (2 if is_figure else 1)
    pen = put_opening(pen, _NUMBERS[index, SLOT], size)
    request.addresses[index] = pen.base + pen.used
    if is_figure and is_solved:
        _put_figure(request, FIGURE_ROWS[index], pen.base + pen.used)
    return Pen(pen.base, pen.used + size)


@inlined
def _part(address: int, sample_format: float, index: int) -> float:
    if sample_format == fields.CF32:
        return float(pointer_to(np.float32, address)[index])
    if sample_format == fields.Q15:
        return float(pointer_to(np.int16, address)[index])
    return float(pointer_to(np.float64, address)[index])


@inlined
def _put_for_pair(request: Any, index: int, pen: Pen, is_solved: bool) -> Pen:
    """Before the pair is solved, zeros of the same length stand in."""
    kind, number = KINDS[index], _NUMBERS[index, request.message]
    source, size = request.addresses[index], request.sizes[index]
    if kind == fields.ROW_BYTE:
        status = int(np.int64(pointer_to(np.uint8, source)[0])) if is_solved else 0
        return put_varint(pen, number, status)
    if kind == fields.ROW_VALUE:
        figures = pointer_to(np.float64, request.addresses[slot.FIGURES])
        return put_double(pen, number, figures[FIGURE_ROWS[index]] if is_solved else 0.0)
    if kind == fields.ANTENNA_VALUE:
        pen = put_opening(pen, number, size)
        copy_bytes(pen.base + pen.used, source, size if is_solved else 0)
        return Pen(pen.base, pen.used + size)
    stored = request.values[slot.MATRIX_FORMAT] if kind == fields.MATRIX else fields.CF64
    for entry in range(size // sample_bytes(stored)):
        real = _part(source, stored, 2 * entry) if is_solved else 0.0
        pen = put_complex(
            pen, number, real, _part(source, stored, 2 * entry + 1) if is_solved else 0.0
        )
    return pen


@not_inlined
def put_response(address: int, response: int, is_solved: bool) -> int:
    """Write what is known so far, or nothing if `response` is 0, and return the whole size."""
    request, pen = record_at(REQUEST, address), Pen(response, 0)
    if request.sequence:
        pen = put_varint(pen, SEQUENCE_NUMBER, request.sequence)
    for index in range(FIELD_COUNT, OUTPUT_END):
        if request.sizes[index] and request.message == SLOT:
            pen = _put_for_slot(request, index, pen, is_solved)
        elif request.sizes[index]:
            pen = _put_for_pair(request, index, pen, is_solved)
    return put_varint(pen, REVISION_NUMBERS[request.message], REVISION).used


@inlined
def solve_into(kernel: int, address: int, response: int) -> int:
    request = record_at(REQUEST, address)
    size = 8 * slot.FIGURE_COUNT * request.rows
    if request.message == SLOT:
        put_response(address, response, False)
    else:
        for index in range(FIELD_COUNT, OUTPUT_END):
            request.addresses[index], size = size, size + request.sizes[index] + 7 & -8
    room = request.addresses[slot.FIGURES] = allocate(size // (8 * WIDTH) + 1)
    if not room:
        return NO_MEMORY
    for index in range(FIELD_COUNT, FIELD_COUNT if request.message == SLOT else OUTPUT_END):
        request.addresses[index] += room
    code = int(call_address(kernel, (address,)))
    if code == ACCEPTED:
        put_response(address, response, True)
    release(room)
    return code
