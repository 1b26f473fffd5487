"""A slot as a request, and a response as a Solution or as the exception that it stands for."""

import struct
from typing import Any, NamedTuple

import numpy as np
from google.protobuf.message import DecodeError
from grpc import StatusCode

from relayd.client.errors import check_understood, failure
from relayd.model import Solution, fields
from relayd.model.fields import FIELDS, Field
from relayd.model.slot import (
    FORMAT,
    LATENCY,
    MAX_ANTENNA_POWER,
    SCALES,
    TIME_LIMIT,
    Shape,
    Slot,
    empty_answer,
    to_solution,
)
from relayd.v1 import beamforming_pb2 as pb
from relayd.wire.limits import MAX_REQUEST_BYTES, MAX_ROWS, MIB, check_response_size, too_many_rows
from relayd.wire.messages import (
    DOUBLE,
    PARTS,
    SEQUENCE_NUMBER,
    SIZED,
    SLOT,
    VARINT,
    key_of,
    part_of,
    varint,
)


class _Encoding(NamedTuple):
    """How one field of a slot is written."""

    field_index: int
    part: str  # The message that holds it.
    default: float  # A value that need not be sent.
    wire_type: int
    key: bytes


def _encoding(index: int, field: Field) -> _Encoding:
    if field.kind < fields.SLOT_VALUE:
        wire_type = SIZED
    else:
        wire_type = DOUBLE if field.kind == fields.SLOT_VALUE else VARINT
    return _Encoding(
        field_index=index,
        part=part_of(field),
        default=field.default,
        wire_type=wire_type,
        key=key_of(field.numbers[SLOT], wire_type),
    )


_ENCODINGS = [_encoding(index, field) for index, field in enumerate(FIELDS)]
# A repeated field with one value is packed as an array of one double.
_LENGTH_OF_ONE_DOUBLE = varint(8)
_NAMES = {field.number: field.name for field in pb.SolveSlotResponse.DESCRIPTOR.fields}
_pack_double = struct.Struct("<d").pack


def encode_slot_request(slot: Slot, sequence: int = 0) -> bytes:
    """Raise ValueError if a daemon would refuse the slot for its size.

    The fields are framed here because protobuf's objects take arrays one number at a time.
    """
    if slot.rows > MAX_ROWS:
        raise too_many_rows(slot.rows)
    check_response_size(slot)
    parts: dict[str, list[Any]] = {part: [] for part in PARTS}
    arrays = slot.arrays
    values = slot.values
    always = SCALES if values[FORMAT] == fields.CI16 else ()
    for index, part, default, wire_type, key in _ENCODINGS:
        value = values[index]
        if index in arrays:
            parts[part] += key, varint(arrays[index].nbytes), arrays[index].data
        elif (value is not default and value != default) or index in always:
            body = varint(int(value)) if wire_type == VARINT else _pack_double(value)
            parts[part] += key, _LENGTH_OF_ONE_DOUBLE if wire_type == SIZED else b"", body
    pieces = [key_of(SEQUENCE_NUMBER, VARINT) + varint(sequence) if sequence else b""]
    pieces += parts.pop("")
    for part, members in parts.items():
        if body := b"".join(members):
            pieces += key_of(PARTS[part][SLOT], SIZED), varint(len(body)), body
    data = b"".join(pieces)
    if len(data) > MAX_REQUEST_BYTES:
        raise ValueError(
            f"the request takes {len(data) / MIB:.1f} MiB, and the limit is "
            f"{MAX_REQUEST_BYTES // MIB} MiB; send fewer rows at a time"
        )
    return data


def latency_field(message: int, seconds: float) -> bytes:
    """What to append to an encoded request, to report a latency."""
    return key_of(FIELDS[LATENCY].numbers[message], DOUBLE) + _pack_double(seconds)


def parse_response(address: str, data: bytes) -> pb.SolveSlotResponse:
    try:
        return pb.SolveSlotResponse.FromString(data)
    except DecodeError as error:
        raise failure(address, StatusCode.INTERNAL, f"bad response: {error}") from None


def read_solution(
    address: str, slot: Slot, shape: Shape, response: pb.SolveSlotResponse
) -> Solution:
    # A refusal that is not the request's fault starts with the name of its status code.
    code, _, details = response.error.partition(": ")
    if code in StatusCode.__members__:
        raise failure(address, StatusCode[code], details)
    check_understood(address, slot, response.revision)
    if response.error:
        raise ValueError(response.error)
    if response.antenna_power_watts:
        slot = slot.with_limit(MAX_ANTENNA_POWER)
    if response.HasField("is_time_limited"):
        slot = slot.with_limit(TIME_LIMIT)
    answer = empty_answer(slot)
    for index, output in slot.outputs():
        name = _NAMES[output.numbers[SLOT]]
        array = answer[index]
        data = getattr(response, name)
        sent = np.dtype(np.float32) if output.kind == fields.ROW_VALUE else array.dtype
        data = data if isinstance(data, bytes) else np.array(data, sent).tobytes()
        if len(data) != array.size * sent.itemsize:
            details = f"bad response: {name} holds {len(data)} bytes for {slot.rows} rows"
            raise failure(address, StatusCode.INTERNAL, details)
        array[...] = np.ndarray(array.shape, sent, data)
    return to_solution(answer, shape)


def empty_solution(slot: Slot, shape: Shape) -> Solution:
    """The answer to a slot of no rows, which the wire does not carry."""
    answer = empty_answer(slot)
    return to_solution({index: np.zeros_like(array) for index, array in answer.items()}, shape)
