"""The daemon's rare uses of protobuf's own objects."""

from typing import Any, TypeVar

import numpy as np
from google.protobuf.message import DecodeError, Message

from relayd.model import Terminal
from relayd.model.explain import explain
from relayd.v1 import beamforming_pb2 as pb
from relayd.wire.limits import MIB
from relayd.wire.messages import DOUBLE, PAIR, SEQUENCE_NUMBER, SIZED, VARINT

_Message = TypeVar("_Message", bound=Message)
# More than a SolveSlotRequest has at its top level, and than a varint has bytes.
_MAX_SCANNED_FIELDS = 64
_MAX_VARINT_BYTES = 10


def parse(kind: type[_Message], data: bytes) -> _Message:
    try:
        return kind.FromString(data)
    except DecodeError:
        raise ValueError(
            f"the request is not a valid {kind.DESCRIPTOR.full_name} message"
        ) from None


def sequence_of(data: bytes) -> int:
    """The `sequence` of a SolveSlotRequest, or 0 if it does not decode."""
    try:
        if len(data) > MIB and (sequence := _scan_for_sequence(data)) is not None:
            return sequence
        return parse(pb.SolveSlotRequest, data).sequence
    except ValueError:
        return 0


def _scan_for_sequence(data: bytes) -> int | None:
    """Step over the arrays, which protobuf would copy while it holds the GIL. None if unusual."""
    sequence = position = 0
    for _ in range(_MAX_SCANNED_FIELDS):
        key, position = _read_varint(data, position)
        number, wire_type = divmod(key, 8)
        if wire_type == VARINT:
            value, position = _read_varint(data, position)
            sequence = value if number == SEQUENCE_NUMBER else sequence
        elif wire_type == SIZED:
            length, position = _read_varint(data, position)
            position += length
        elif wire_type == DOUBLE:
            position += 8
        else:
            return None
        if position == len(data):
            return sequence
    return None


def _read_varint(data: bytes, start: int) -> tuple[int, int]:
    """Its low 64 bits, and where it ends."""
    value = 0
    for count, byte in enumerate(data[start : start + _MAX_VARINT_BYTES]):
        value |= (byte & 0x7F) << 7 * count
        if byte < 0x80:
            return value % 2**64, start + count + 1
    raise ValueError("a varint does not end")


def rewritten(message: int, data: bytes) -> bytes:
    """The same request, as protobuf itself would write it."""
    request = parse(pb.SolveRequest if message == PAIR else pb.SolveSlotRequest, data)
    request.DiscardUnknownFields()
    return bytes(request.SerializeToString())


def with_detail(data: bytes, response: bytes) -> bytes:
    """The response to a SolveRequest, with the reason for its status."""
    request = pb.SolveRequest.FromString(data)
    answer: Any = pb.SolveResponse.FromString(response)
    first, second = _terminal(request.terminal1), _terminal(request.terminal2)
    covariance = (
        _complex(request.relay_noise_covariance) if request.relay_noise_covariance else None
    )
    detail = explain(first, second, request.relay_noise_watts, answer, covariance)
    return response + pb.SolveResponse(detail=detail).SerializeToString()


def _terminal(message: pb.Terminal) -> Terminal:
    given: Any = {"csi_error": 0.0} | {field.name: value for field, value in message.ListFields()}
    for name, value in given.items():
        if not isinstance(value, float):
            given[name] = _complex(value)
    return Terminal(**given)


def _complex(samples: Any) -> Any:
    return np.array([complex(sample.re, sample.im) for sample in samples])
