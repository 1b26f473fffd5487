"""A slot's header in the lane: how a client packs it, and how the daemon's loop reads it."""

import struct
from operator import itemgetter

import numpy as np

from relayd.jit.atomics import compiler_fence
from relayd.jit.llvm import inlined
from relayd.jit.memory import address_of, copy_bytes, double_at, pointer_to, stack_array
from relayd.jit.record import CHOICE_END, DEFAULTS, FIELD_COUNT, FLAG_BITS, KINDS, Record, full_size
from relayd.lane.layout import BAD_FLAGS, BAD_ROWS, FLAGS, NO_ROOM, PER_ROW, RESPONSE, ROWS
from relayd.model import fields, slot
from relayd.model.fields import FIELDS, flag_bits
from relayd.model.slot import ACCEPTED, BAD_VALUE, Slot

_WORDS = np.array([field.lane.word for field in FIELDS])
REFUSALS = np.array([field.lane.refusal for field in FIELDS])
_BY_ROW = (fields.ROW_VALUE, fields.MATRIX)
_ROW_BITS = np.array([1 << field.lane.column if field.kind in _BY_ROW else 0 for field in FIELDS])
_ALL_FLAGS = int(FLAG_BITS.sum())
_ALL_ROW_BITS = int(_ROW_BITS.sum())
_ANTENNAS_REFUSAL = FIELDS[slot.ANTENNAS].lane.refusal
_HEADER_END_WORDS = RESPONSE // 8

# A client appends these three to the slot's values. The header's words lie end to end.
_OFFSETS = [*_WORDS.tolist(), ROWS, FLAGS, PER_ROW]
_ORDER = sorted(np.flatnonzero(_OFFSETS).tolist(), key=_OFFSETS.__getitem__)
_CODES = ["d" if field.kind <= fields.SLOT_VALUE else "i" for field in FIELDS] + ["I"] * 3
_in_order = itemgetter(*_ORDER)
_pack = struct.Struct("<" + "".join(_CODES[i] for i in _ORDER)).pack
_FLAGGED = [(index, f.default, flag_bits(f)) for index, f in enumerate(FIELDS) if flag_bits(f)]


def pack_header(request: Slot) -> bytes:
    flags = per_row = 0
    for index, default, bits in _FLAGGED:
        if (value := request.values[index]) != default or index in request.arrays:
            flags |= bits.get(int(value) if KINDS[index] == fields.CHOICE else 1, 0)
    for index, array in request.arrays.items():
        if _ROW_BITS[index] and (KINDS[index] == fields.ROW_VALUE or array.ndim > 2):
            per_row |= _ROW_BITS[index]
    return _pack(*_in_order([*request.values, request.rows, flags, per_row]))


@inlined
def _read_field(record: Record, index: int, header: int, flags: int, per_row: int) -> int:
    """Set one field's value and size from the header at this address, or refuse."""
    kind = KINDS[index]
    word = _WORDS[index]
    value = DEFAULTS[index]
    if word and kind <= fields.SLOT_VALUE:
        value = double_at(header + word)
    elif word:
        value = pointer_to(np.int32, header + word)[0]
    flags_set = 0
    for choice in range(CHOICE_END):
        if flags & FLAG_BITS[index, choice]:
            value = choice
            flags_set += 1
    if kind == fields.SLOT_VALUE and FLAG_BITS[index, 1]:
        # The flag makes an older daemon refuse the slot, where it would not see the word.
        value = double_at(header + word) if flags_set else DEFAULTS[index]
    is_array = kind < fields.SLOT_VALUE and (flags_set > 0 or (not word and np.isnan(value)))
    is_by_row = per_row & _ROW_BITS[index] != 0
    size = full_size(record, index) if (is_by_row if kind == fields.ROW_VALUE else is_array) else 0
    record.values[index] = value
    record.sizes[index] = size // record.rows if kind == fields.MATRIX and not is_by_row else size
    if flags_set > 1:
        return BAD_FLAGS
    return NO_ROOM if size and not record.addresses[index] else ACCEPTED


@inlined
def read_header(memory: int, max_antennas: int, record: Record) -> int:
    """Set the record's values and sizes from a copy that the client cannot change, or refuse."""
    header = address_of(stack_array(0.0, _HEADER_END_WORDS))
    copy_bytes(header + ROWS, memory + ROWS, RESPONSE - ROWS)
    compiler_fence()
    words = pointer_to(np.uint32, header)
    flags = int(np.int64(words[FLAGS // 4]))
    per_row = int(np.int64(words[PER_ROW // 4]))
    record.rows = words[ROWS // 4]
    if not 1 <= record.rows <= record.stride:
        return BAD_ROWS
    if not 1 <= words[_WORDS[slot.ANTENNAS] // 4] <= max_antennas:
        return _ANTENNAS_REFUSAL
    if flags & ~_ALL_FLAGS or per_row & ~_ALL_ROW_BITS:
        return BAD_FLAGS
    for index in range(FIELD_COUNT):
        refusal = _read_field(record, index, header, flags, per_row)
        if refusal != ACCEPTED:
            return refusal
    return ACCEPTED


@inlined
def lane_refusal(code: int) -> int:
    """The lane's number for one of the kernel's refusals."""
    return int(REFUSALS[code % BAD_VALUE]) if code >= BAD_VALUE else code
