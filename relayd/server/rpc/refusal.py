"""Why a request gets no answer."""

from typing import TypeVar

import grpc
from google.protobuf.message import DecodeError, Message

from relayd.server.rpc.admission import Requests

_Message = TypeVar("_Message", bound=Message)


class RefusalError(Exception):
    def __init__(self, code: grpc.StatusCode, details: str) -> None:
        super().__init__(details)
        self.code, self.details = code, details


def only_request(requests: Requests) -> bytes:
    """The request of a unary call."""
    try:
        return next(requests)
    except StopIteration:
        raise RefusalError(grpc.StatusCode.INVALID_ARGUMENT, "the call has no request") from None


def parse(kind: type[_Message], data: bytes, max_bytes: int) -> _Message:
    if len(data) > max_bytes:
        details = f"a {kind.__name__} may take {max_bytes} bytes, not {len(data)}"
        raise RefusalError(grpc.StatusCode.RESOURCE_EXHAUSTED, details)
    try:
        return kind.FromString(data)
    except DecodeError:
        details = f"the request is not a valid {kind.DESCRIPTOR.full_name} message"
        raise RefusalError(grpc.StatusCode.INVALID_ARGUMENT, details) from None


def end_call(context: grpc.ServicerContext, code: grpc.StatusCode, details: str) -> bytes:
    """Set the call's outcome, and return the empty response that gRPC still asks for."""
    context.set_code(code)
    context.set_details(details)
    return b""
