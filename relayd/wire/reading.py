"""The daemon's rare uses of protobuf's own objects."""

from typing import Any, TypeVar

import numpy as np
from google.protobuf.message import DecodeError, Message

from relayd.model import Terminal
from relayd.model.explain import explain
from relayd.v1 import beamforming_pb2 as pb
from relayd.wire.messages import PAIR

_Message = TypeVar("_Message", bound=Message)


def parse(kind: type[_Message], data: bytes) -> _Message:
    try:
        return kind.FromString(data)
    except DecodeError:
        raise ValueError(
            f"the request is not a valid {kind.DESCRIPTOR.full_name} message"
        ) from None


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
