"""A call in progress, and the ways in which it gets no answer."""

from collections.abc import Callable, Iterator
from time import perf_counter
from typing import TypeVar

from google.protobuf.message import Message
from grpc import ServicerContext, StatusCode

from relayd.server.rpc.grpc_private import cancel_with_status
from relayd.wire import reading

# Handlers take and give bytes, so that they can refuse a message that does not decode.
Requests = Iterator[bytes]
# Blocks until a response is written. None ends the call, with the code set on its context.
Send = Callable[[bytes | None], None]
_Message = TypeVar("_Message", bound=Message)


class RefusalError(Exception):
    def __init__(self, code: StatusCode, details: str) -> None:
        super().__init__(details)
        self.code = code
        self.details = details


class Call:
    """One RPC that has been admitted, and what the daemon needs to know to shed it under load."""

    def __init__(self, requests: Requests, context: ServicerContext, is_small: bool) -> None:
        self.requests = requests
        self.context = context
        # A call that is known to hold only small messages is the last to be shed.
        self.is_small = is_small
        self.has_large_response = False
        # By `perf_counter`: when the call began, or its stream last had a request.
        self.last_progress = perf_counter()
        self.awaits_request = False
        # Empty until the call is shed.
        self.shed_reason = ""

    def only_request(self) -> bytes:
        """The request of a unary call."""
        self.awaits_request = True
        data = next(self.requests, None)
        self.awaits_request = False
        if data is None:
            raise RefusalError(StatusCode.INVALID_ARGUMENT, "the call has no request")
        return data

    def shed(self, details: str) -> bool:
        """End the call from any thread, and free its buffers. False if that was done before."""
        if self.shed_reason:
            return False
        self.last_progress = perf_counter()
        self.shed_reason = details
        cancel_with_status(self.context, StatusCode.RESOURCE_EXHAUSTED, details)
        return True


def within(max_bytes: int, kind: type[Message], data: bytes) -> bytes:
    if len(data) > max_bytes:
        details = f"a {kind.__name__} may take {max_bytes} bytes, not {len(data)}"
        raise RefusalError(StatusCode.RESOURCE_EXHAUSTED, details)
    return data


def parse(kind: type[_Message], data: bytes, max_bytes: int) -> _Message:
    try:
        return reading.parse(kind, within(max_bytes, kind, data))
    except ValueError as error:
        raise RefusalError(StatusCode.INVALID_ARGUMENT, str(error)) from None


def end_call(context: ServicerContext, code: StatusCode, details: str) -> bytes:
    """Set the call's outcome, and return the empty response that gRPC still asks for."""
    context.set_code(code)
    context.set_details(details)
    return b""
