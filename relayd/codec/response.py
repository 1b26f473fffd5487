"""From a checked request to its response, into which a slot's arrays are solved directly."""

import numpy as np

from relayd.codec.protobuf import Writer, put_complex, put_double, put_length_prefix, put_varint
from relayd.codec.request import REQUEST, Request
from relayd.jit.llvm import WIDTH, inlined, not_inlined
from relayd.jit.memory import allocate, copy_bytes, load, pointer_to, record_at, release, store
from relayd.jit.record import FIELD_COUNT, FIGURE_ROWS, KINDS, OUTPUT_END, sample_part
from relayd.jit.system import call_address
from relayd.jit.vectors import full, maximum, minimum, where
from relayd.model import fields, slot
from relayd.model.fields import NO_LIMIT, OUTPUTS, REVISION
from relayd.model.slot import ACCEPTED, NO_MEMORY, POLICY, sample_bytes
from relayd.solver.blocks.results import is_served
from relayd.wire.messages import REVISION_NUMBERS, SEQUENCE_NUMBER, SLOT

_NUMBERS = np.array([(0, 0)] * FIELD_COUNT + [output.numbers for output in OUTPUTS])
_FLOAT32 = np.finfo(np.float32)
_LEAST_FLOAT32 = float(_FLOAT32.smallest_subnormal)
_MOST_FLOAT32 = float(_FLOAT32.max)
# The largest relative change that rounding to float32 makes.
_FLOAT32_ROUNDING = 2.0**-24


@inlined
def _put_figure(request: Request, figure: int, target: int) -> None:
    """Rounding to float32 must not carry a power across a limit, nor make it zero or infinite."""
    policy = record_at(POLICY, request.addresses[slot.POLICY_BUFFER])
    rows = request.rows
    source = request.addresses[slot.FIGURES]
    requested_limit = min(request.values[slot.MAX_POWER], request.values[slot.MAX_SLOT_POWER])
    is_limited = (
        min(requested_limit, policy.max_power_watts, policy.max_slot_power_watts) < NO_LIMIT
    )
    margin = _FLOAT32_ROUNDING if is_limited or request.sizes[slot.MAX_POWER] else 0.0
    for start in range(0, rows, WIDTH):
        size = min(WIDTH, rows - start)
        values = load(np.float64, source + 8 * (figure * rows + start), size)
        if figure == slot.POWER:
            status = load(np.uint8, request.addresses[slot.STATUS] + start, size)
            values = values * where(is_served(status), 1.0 - margin, full(1.0 + margin))
            values = where(values < NO_LIMIT, minimum(values, _MOST_FLOAT32), values)
            values = where(values > 0.0, maximum(values, _LEAST_FLOAT32), values)
        store(np.float32, target + 4 * start, size, values)


@inlined
def _put_for_slot(request: Request, index: int, writer: Writer, is_solved: bool) -> Writer:
    is_figure = KINDS[index] == fields.ROW_VALUE
    # Figures are solved as float64, and sent as float32.
    size = request.sizes[index] // (2 if is_figure else 1)
    writer = put_length_prefix(writer, _NUMBERS[index, SLOT], size)
    request.addresses[index] = writer.base + writer.used
    if is_figure and is_solved:
        _put_figure(request, FIGURE_ROWS[index], writer.base + writer.used)
    return Writer(writer.base, writer.used + size)


@inlined
def _put_encoded(request: Request, index: int, writer: Writer, is_solved: bool) -> Writer:
    """Before the request is solved, zeros of the same length stand in."""
    kind = KINDS[index]
    number = _NUMBERS[index, request.message]
    source = request.addresses[index]
    size = request.sizes[index]
    if kind == fields.ROW_BYTE:
        status = int(np.int64(pointer_to(np.uint8, source)[0])) if is_solved else 0
        return put_varint(writer, number, status)
    if kind == fields.SWITCH:
        return put_varint(writer, number, pointer_to(np.int64, source)[0] if is_solved else 0)
    if kind == fields.ROW_VALUE:
        figures = pointer_to(np.float64, request.addresses[slot.FIGURES])
        return put_double(writer, number, figures[FIGURE_ROWS[index]] if is_solved else 0.0)
    if kind == fields.ANTENNA_VALUE:
        writer = put_length_prefix(writer, number, size)
        copy_bytes(writer.base + writer.used, source, size if is_solved else 0)
        return Writer(writer.base, writer.used + size)
    stored = request.values[slot.MATRIX_FORMAT] if kind == fields.MATRIX else fields.CF64
    for entry in range(size // sample_bytes(stored)):
        real = sample_part(source, stored, 2 * entry) if is_solved else 0.0
        imaginary = sample_part(source, stored, 2 * entry + 1) if is_solved else 0.0
        writer = put_complex(writer, number, real, imaginary)
    return writer


@inlined
def _is_encoded(request: Request, index: int) -> bool:
    """Whether an output is wanted, and cannot be solved directly into the response."""
    is_packed = request.message == SLOT and KINDS[index] != fields.SWITCH
    return request.sizes[index] != 0 and not is_packed


@not_inlined
def put_response(address: int, response: int, is_solved: bool) -> int:
    """Write what is known so far, or nothing if `response` is 0, and return the whole size."""
    request = record_at(REQUEST, address)
    writer = Writer(response, 0)
    if request.sequence:
        writer = put_varint(writer, SEQUENCE_NUMBER, request.sequence)
    for index in range(FIELD_COUNT, OUTPUT_END):
        if _is_encoded(request, index):
            writer = _put_encoded(request, index, writer, is_solved)
        elif request.sizes[index]:
            writer = _put_for_slot(request, index, writer, is_solved)
    return put_varint(writer, REVISION_NUMBERS[request.message], REVISION).used


@inlined
def solve_into(kernel: int, address: int, response: int) -> int:
    """Run the kernel on the REQUEST at `address`, and fill the response. Return any refusal."""
    request = record_at(REQUEST, address)
    if request.message == SLOT:
        put_response(address, response, False)
    # Scratch memory holds the figures and then, at multiples of 8 bytes, what must be encoded.
    size = 8 * slot.FIGURE_COUNT * request.rows
    for index in range(FIELD_COUNT, OUTPUT_END):
        if _is_encoded(request, index):
            request.addresses[index] = size
            size += (request.sizes[index] + 7) // 8 * 8
    scratch = request.addresses[slot.FIGURES] = allocate(size // (8 * WIDTH) + 1)
    if not scratch:
        return NO_MEMORY
    for index in range(FIELD_COUNT, OUTPUT_END):
        if _is_encoded(request, index):
            request.addresses[index] += scratch
    code = int(call_address(kernel, (address,)))
    if code == ACCEPTED:
        put_response(address, response, True)
    release(scratch)
    return code
