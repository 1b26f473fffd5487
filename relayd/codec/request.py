"""From a request's bytes to the kernel's record, whose arrays stay where they arrived."""

from typing import Protocol

import numpy as np

from relayd.codec.protobuf import UNREADABLE, Item, next_item, read_complex
from relayd.jit.llvm import inlined, not_inlined
from relayd.jit.memory import double_at, record_at
from relayd.jit.record import DEFAULTS, FIELD_COUNT, KINDS, Record, check_record, give_bytes
from relayd.model import fields, slot
from relayd.model.fields import FIELDS
from relayd.model.slot import ACCEPTED, RECORD, SCALES, sample_bytes
from relayd.wire.limits import MAX_ROWS
from relayd.wire.messages import DOUBLE, PAIR, PARTS, SEQUENCE_NUMBER, SIZED, SLOT, VARINT, part_of

# A record, what else the request says, and then room for the samples of a pair.
REQUEST = np.dtype([*RECORD.descr, ("message", "<i8"), ("sequence", "<i8"), ("given", "<i8")])
_REQUEST_BYTES = REQUEST.itemsize
_PAIR_SAMPLE_BYTES = sample_bytes(fields.CF64)


class Request(Record, Protocol):
    """A REQUEST in compiled code."""

    message: int  # SLOT or PAIR
    sequence: int  # the number that its response repeats
    given: int  # bit i is set if field i was sent


# Refusals beside the kernel's. To the last two, the index of the field at fault is added.
UNUSUAL = 3  # the request is malformed, or must be rewritten by protobuf
TOO_MANY_ROWS = 4
BAD_SCALE = 768
NOT_INTEGERS = 1024

# By message, part and field number: a field's index, or _PART plus a part's.
_UNKNOWN = -1
_SEQUENCE = 1000
_PART = 2000
_NUMBER_END = 32  # every field that relayd knows has a lower number
_MEANINGS = np.full((2, len(PARTS), _NUMBER_END), _UNKNOWN)
for _message in (SLOT, PAIR):
    for _part, (_name, _numbers) in enumerate(PARTS.items()):
        _MEANINGS[_message, 0, _numbers[_message]] = _PART + _part
        for _index, _field in enumerate(FIELDS):
            if part_of(_field) == _name:
                _MEANINGS[_message, _part, _field.numbers[_message]] = _index
_MEANINGS[SLOT, 0, SEQUENCE_NUMBER] = _SEQUENCE


@inlined
def is_given(request: Request, index: int) -> bool:
    return (request.given >> index) & 1 != 0


@inlined
def _read_field(request: Request, index: int, item: Item) -> bool:
    """Store any field but the samples of a pair. False if it was sent in an unusual way."""
    kind = KINDS[index]
    size = item.end - item.start
    if kind > fields.SLOT_VALUE:
        # Protobuf keeps an integer's low 32 bits, which are signed for an enum.
        low = item.integer & (2**32 - 1)
        signed = low - (low >> 31 << 32) if kind == fields.CHOICE else low
        request.values[index] = int(item.integer != 0) if kind == fields.SWITCH else signed
        return item.wire_type == VARINT
    give_bytes(request, index, item.start, size)
    if kind == fields.SLOT_VALUE or (kind == fields.ROW_VALUE and request.message == PAIR):
        return item.wire_type == DOUBLE
    return item.wire_type == SIZED and size > 0 and (kind < fields.ROW_VALUE or size % 8 == 0)


@inlined
def _read_sample(request: Request, index: int, item: Item, room: int) -> bool:
    """Append one Complex to its array, which must end at `room`."""
    if not is_given(request, index):
        request.addresses[index] = room
    is_next = request.addresses[index] + request.sizes[index] == room
    request.sizes[index] += _PAIR_SAMPLE_BYTES
    return item.wire_type == SIZED and is_next and read_complex(item, room)


@inlined
def _read_fields(request: Request, position: int, last: int, room: int) -> bool:
    """Store every field from `position` to `last`. False if any was sent in an unusual way."""
    # The message that is being read, and its end. Part 0 is the request itself.
    part, end = 0, last
    while position < last:
        if position == end:
            part, end = 0, last
        item = next_item(position, end)
        if item.wire_type == UNREADABLE:
            return False
        position = item.end
        if item.number >= _NUMBER_END:
            continue
        meaning = _MEANINGS[request.message, part, item.number]
        if meaning == _UNKNOWN:
            continue
        if meaning >= _PART:
            part, end = meaning - _PART, item.end
            position = item.start
            is_usual = item.wire_type == SIZED
        elif meaning == _SEQUENCE:
            request.sequence = item.integer
            is_usual = item.wire_type == VARINT
        else:
            if request.message == PAIR and KINDS[meaning] <= fields.MATRIX:
                is_usual = _read_sample(request, meaning, item, room)
                room += _PAIR_SAMPLE_BYTES
            else:
                is_usual = not is_given(request, meaning) and _read_field(request, meaning, item)
            request.given |= 1 << meaning
        if not is_usual:
            return False
    return True


@inlined
def _check_scales(request: Request, is_scaled: bool) -> int:
    for index in SCALES:
        if is_given(request, index) != is_scaled:
            return BAD_SCALE + index
    for index in range(FIELD_COUNT if is_scaled and request.message == PAIR else 0):
        for offset in range(0, request.sizes[index] if KINDS[index] == fields.CHANNEL else 0, 8):
            part = double_at(request.addresses[index] + offset)
            if not (-(2**15) <= part < 2**15 and part == int(part)):
                request.values[index] = part
                return NOT_INTEGERS + index
    return ACCEPTED


@not_inlined
def read_request(message: int, start: int, end: int, address: int) -> int:
    """Fill a REQUEST of zeros, or return why it is refused."""
    request = record_at(REQUEST, address)
    for index in range(FIELD_COUNT):
        request.values[index] = DEFAULTS[index]
    request.message = message
    request.values[slot.ANTENNAS] = 0
    request.values[slot.FORMAT] = 0
    if not _read_fields(request, start, end, address + _REQUEST_BYTES):
        return UNUSUAL
    size = request.sizes[slot.CHANNEL1]
    is_scaled = request.values[slot.FORMAT] == fields.CI16
    if message == PAIR:
        request.values[slot.ANTENNAS] = size // _PAIR_SAMPLE_BYTES
        request.values[slot.FORMAT] = fields.CF64
        is_scaled = is_given(request, SCALES[0]) or is_given(request, SCALES[1])
    row_bytes = int(request.values[slot.ANTENNAS]) * sample_bytes(request.values[slot.FORMAT])
    request.rows = request.stride = max(size // max(row_bytes, 1), 1)
    code = check_record(address) or _check_scales(request, is_scaled)
    return code or (TOO_MANY_ROWS if request.rows > MAX_ROWS else ACCEPTED)
