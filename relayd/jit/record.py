"""The table of fields as compiled code sees it, and the check that every request must pass."""

import math
from typing import Protocol

import numpy as np

from relayd.jit.llvm import inlined, not_inlined
from relayd.jit.memory import double_at, pointer_to, record_at
from relayd.jit.pointers import Pointer
from relayd.model import fields, slot
from relayd.model.fields import ENTRIES, FIELDS, INDEX, NO_LIMIT, OUTPUTS, Field, Range, flag_bits
from relayd.model.slot import POLICY, RECORD, array_bytes, default_matrix_format, sample_bytes

for _function in (array_bytes, default_matrix_format, sample_bytes):
    inlined(_function)


class Record(Protocol):
    """A RECORD in compiled code. Its arrays are indexed by field or output."""

    rows: int  # in the slot
    stride: int  # rows from one figure's start to the next's
    values: Pointer[float]  # of the fields that are one number
    addresses: Pointer[int]  # of those that are arrays
    sizes: Pointer[int]  # of those arrays in bytes, and 0 for a number


FIELD_COUNT = len(FIELDS)
OUTPUT_END = len(INDEX)
CHOICE_END = 1 + max(choice.number for field in FIELDS for choice in field.choices.values())
_RANGES = [field.range or Range(math.nan, math.nan, "") for field in FIELDS]

KINDS = np.array([entry.kind for entry in ENTRIES])
DEFAULTS = np.array([field.default for field in FIELDS])
LOWEST = np.array([each.lowest for each in _RANGES], float)
HIGHEST = np.array([each.highest for each in _RANGES], float)
# The fields that set flags, and the bit for each value of each field.
FLAGGED = np.array([index for index, field in enumerate(FIELDS) if flag_bits(field)])
FLAG_BITS = np.array([[flag_bits(f).get(value, 0) for value in range(CHOICE_END)] for f in FIELDS])
FIGURE_ROWS = np.array([slot.FIGURE_ROWS.get(index, -1) for index in range(OUTPUT_END)])
_CHOICE_BITS = np.array([sum(1 << c.number for c in f.choices.values()) for f in FIELDS])
_WHEN = np.array([INDEX.get(output.when, -1) for output in OUTPUTS])
_EQUALS = np.array([output.equals for output in OUTPUTS])


def _replacement(field: Field) -> int:
    return next((index for index, other in enumerate(FIELDS) if other.replaces == field.name), -1)


_REPLACEMENTS = np.array([_replacement(field) for field in FIELDS])


@inlined
def full_size(record: Record, index: int) -> int:
    """The bytes of a field or an output that has an entry for every row or antenna."""
    kind = KINDS[index]
    sample_format = record.values[slot.FORMAT]
    if kind == fields.MATRIX:
        sample_format = fields.CF64 if index < FIELD_COUNT else record.values[slot.MATRIX_FORMAT]
    sample = sample_bytes(sample_format)
    return array_bytes(kind, record.rows, int(record.values[slot.ANTENNAS]), sample)


@inlined
def give_bytes(record: Record, index: int, address: int, size: int) -> None:
    """Set a field from memory, where a number that stands alone is the field's value."""
    if size == 8 and KINDS[index] >= fields.ROW_VALUE:
        record.values[index] = double_at(address)
    else:
        record.addresses[index] = address
        record.sizes[index] = size


@inlined
def _allows(index: int, value: float) -> bool:
    if value == DEFAULTS[index]:
        return True
    if KINDS[index] == fields.CHOICE:
        return 0 <= value < CHOICE_END and bool(_CHOICE_BITS[index] >> int(value) & 1)
    return math.isnan(LOWEST[index]) or bool(LOWEST[index] <= value <= HIGHEST[index])


@inlined
def _check_field(record: Record, index: int) -> int:
    kind = KINDS[index]
    size = record.sizes[index]
    replacement = _REPLACEMENTS[index]
    if replacement >= 0 and record.sizes[replacement]:
        is_left_out = size == 0 and math.isnan(record.values[index])
        return slot.ACCEPTED if is_left_out else slot.BAD_VALUE + int(replacement)
    if size == 0 and kind >= fields.ROW_VALUE:
        return slot.ACCEPTED if _allows(index, record.values[index]) else slot.BAD_VALUE + index
    if size == 0 and not math.isnan(DEFAULTS[index]):
        return slot.ACCEPTED
    in_full = full_size(record, index)
    if size != in_full and not (kind == fields.MATRIX and size * record.rows == in_full):
        return slot.BAD_SIZE + index
    # A bad value in one row spoils only that row, but one antenna's spoils them all.
    for offset in range(0, size if kind == fields.ANTENNA_VALUE else 0, 8):
        if not _allows(index, double_at(record.addresses[index] + offset)):
            return slot.BAD_VALUE + index
    return slot.ACCEPTED


@not_inlined
def check_record(address: int) -> int:
    """Return why the request is refused, or else settle its matrix format and outputs' sizes."""
    record = record_at(RECORD, address)
    for index in range(FIELD_COUNT):
        code = _check_field(record, index)
        if code != slot.ACCEPTED:
            return code
    if record.values[slot.MATRIX_FORMAT] == 0:
        record.values[slot.MATRIX_FORMAT] = default_matrix_format(record.values[slot.FORMAT])
    for index in range(FIELD_COUNT, OUTPUT_END):
        when = _WHEN[index - FIELD_COUNT]
        equals = _EQUALS[index - FIELD_COUNT]
        is_wanted = when < 0 or record.values[when] == equals
        if not is_wanted and math.isnan(equals):
            is_wanted = record.sizes[when] != 0 or record.values[when] != DEFAULTS[when]
        if record.addresses[slot.POLICY_BUFFER]:
            policy = record_at(POLICY, record.addresses[slot.POLICY_BUFFER])
            is_wanted |= (
                when == slot.MAX_ANTENNA_POWER and policy.max_antenna_power_watts < NO_LIMIT
            )
            is_wanted |= when == slot.TIME_LIMIT and policy.time_limit_seconds < NO_LIMIT
        record.sizes[index] = full_size(record, index) if is_wanted else 0
    return slot.ACCEPTED


@inlined
def sample_part(address: int, sample_format: float, index: int) -> float:
    """One of the real and imaginary parts that alternate from this address."""
    if sample_format == fields.CF32:
        return float(pointer_to(np.float32, address)[index])
    if sample_format == fields.CF64:
        return float(pointer_to(np.float64, address)[index])
    return float(pointer_to(np.int16, address)[index])
