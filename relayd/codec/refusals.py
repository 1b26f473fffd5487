"""Say why a request was refused, in the terms of its message."""

import ctypes
from typing import Any

import numpy as np
from numpy.typing import NDArray

from relayd.codec.request import BAD_SCALE, NOT_INTEGERS, TOO_MANY_ROWS
from relayd.model import fields, slot
from relayd.model.arguments import missing_scale
from relayd.model.fields import FIELDS, Field
from relayd.model.slot import BAD_SIZE, BAD_VALUE, Slot, refusal_message, sample_bytes
from relayd.wire.limits import too_many_rows
from relayd.wire.messages import PAIR, part_of

_FORMATS = {0: "UNSPECIFIED", fields.CF32: "CF32", fields.CF64: "CF64"}
_FORMATS |= {fields.CI16: "CI16", fields.Q15: "Q15"}
_DOUBLE_BYTES = 8
_COMPLEX_BYTES = 16


def as_slot(request: Any) -> Slot:
    """It has the request's sizes and values, and says which fields are arrays."""
    given = (request["given"] >> index & 1 for index in range(len(FIELDS)))
    pairs = zip(FIELDS, request["values"].tolist(), given, strict=True)
    values = [value if is_given else field.default for field, value, is_given in pairs]
    arrays: Any = dict.fromkeys(index for index in range(len(FIELDS)) if request["sizes"][index])
    antennas, matrix_format = map(int, request["values"][[slot.ANTENNAS, slot.MATRIX_FORMAT]])
    plain = Slot(
        rows=int(request["rows"]),
        antennas=antennas,
        matrix_format=matrix_format,
        values=values,
        arrays=arrays,
    )
    return (
        plain.with_limit(slot.MAX_ANTENNA_POWER) if request["sizes"][slot.ANTENNA_POWER] else plain
    )


def refusal(code: int, request: Any) -> Exception:
    if code == slot.NO_MEMORY:
        return MemoryError()
    if code == TOO_MANY_ROWS:
        return too_many_rows(request["rows"])
    refused = as_slot(request)
    if code == slot.BAD_COVARIANCE:
        refused.arrays[slot.COVARIANCE] = _covariance(request, refused.antennas)
    return ValueError(_reason(code, request) or refusal_message(code, refused))


def _covariance(request: Any, antennas: int) -> NDArray[np.complex128]:
    """The slot's one matrix. The bytes that the request points into must still be alive."""
    address = int(request["addresses"][slot.COVARIANCE])
    data = ctypes.string_at(address, int(request["sizes"][slot.COVARIANCE]))
    return np.frombuffer(data, np.complex128).reshape(antennas, antennas)


def _reason(code: int, request: Any) -> str:
    """Empty if the library would say the same."""
    index = code % BAD_VALUE
    is_pair = request["message"] == PAIR
    cause = code - index
    field = FIELDS[index]
    value = request["values"][index]
    is_given = request["given"] >> index & 1
    if cause == NOT_INTEGERS:
        return f"with channel_scale, {field.path} must hold 16-bit integers, not {value:g}"
    if cause == BAD_SCALE and is_given:
        return f"{field.path} must be empty unless format is CI16"
    if cause == BAD_SCALE and is_pair:
        return missing_scale(part_of(field))
    if cause == BAD_VALUE and index == slot.ANTENNAS:
        name = "the length of terminal1.channel" if is_pair else "antennas"
        return f"{name} must be 1 to {fields.MAX_ANTENNAS}, not {value:.0f}"
    if cause == BAD_VALUE and field.choices:
        *others, last = (choice.label for choice in field.choices.values())
        label = _FORMATS.get(value) if "format" in field.name else None
        return f"{field.path} must be {', '.join(others)} or {last}, not {label or int(value)}"
    if cause and not is_given and field.name == "relay_noise_watts":
        return "relay_noise_watts is required, unless relay_noise_covariance is given"
    if cause and not is_given and is_pair and field.kind == fields.ROW_VALUE:
        return f"{field.path} is required"
    if cause == BAD_SIZE or (cause and not is_given):
        return f"{field.path} must {_wanted(field, int(request['sizes'][index]), request)}"
    return ""


def _wanted(field: Field, size: int, request: Any) -> str:
    rows = request["rows"]
    first = request["sizes"][slot.CHANNEL1]
    n, sample = map(int, request["values"][[slot.ANTENNAS, slot.FORMAT]])
    if field.kind >= fields.ROW_VALUE:
        each = f"{rows} rows" if field.kind == fields.ROW_VALUE else f"{n} antennas"
        return f"hold one value, or one for each of {each}, not {size // _DOUBLE_BYTES}"
    if field.kind == fields.ROW_BYTE:
        return f"be empty or hold one byte for each of {rows} rows, not {size}"
    if request["message"] == PAIR:
        gains = f"{n} gains, as terminal1.channel does"
        entries = f"{n * n} entries"
        wanted = gains if field.kind == fields.CHANNEL else entries
        return f"hold {wanted}, not {size // _COMPLEX_BYTES}"
    if field.kind == fields.MATRIX:
        one = _COMPLEX_BYTES * n * n
        return f"hold one matrix of {one} bytes, or one for each row, not {size} bytes"
    if field is not FIELDS[slot.CHANNEL1]:
        return f"hold {first} bytes, as terminal1.channel does, not {size}"
    row = f"{n * sample_bytes(sample)} bytes ({n} antennas of {_FORMATS[sample]})"
    return f"hold one or more rows of {row}, not {size} bytes"
