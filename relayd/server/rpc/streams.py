"""Open streams, and how a shutdown ends each of them between two messages."""

import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager

import grpc

from relayd.server.rpc.calls import Send, end_call

SHUTTING_DOWN = "the daemon is shutting down"
# A stream with no request for this long has none on its way.
_QUIET_SECONDS = 0.1


class OpenStream:
    """Its handler holds `lock` from taking a request until the response is written."""

    def __init__(self, context: grpc.ServicerContext, send: Send) -> None:
        self.lock = threading.Lock()
        self.requests = 0
        self.ended = False
        self._context = context
        self._send = send

    def end(self, code: grpc.StatusCode, details: str = "") -> None:
        """Send the status, once. The caller holds `lock`."""
        if not self.ended:
            self.ended = True
            end_call(self._context, code, details)
            self._send(None)


class OpenStreams:
    def __init__(self) -> None:
        self._streams: set[OpenStream] = set()
        self.closing = False

    def __len__(self) -> int:
        return len(self._streams)

    @contextmanager
    def open(self, context: grpc.ServicerContext, send: Send) -> Iterator[OpenStream]:
        stream = OpenStream(context, send)
        self._streams.add(stream)
        try:
            yield stream
        finally:
            self._streams.discard(stream)

    def drain(self, busy_seconds: float, grace_seconds: float) -> None:
        """End each stream once it falls quiet, so that requests already sent are answered.

        After `busy_seconds`, handlers end their own streams at the next request. One that is
        blocked by a client that does not read is still open at `grace_seconds`.
        """
        start = time.monotonic()
        while self._streams and time.monotonic() - start < grace_seconds:
            before = {stream: stream.requests for stream in self._streams.copy()}
            time.sleep(_QUIET_SECONDS)
            self.closing = time.monotonic() - start >= busy_seconds
            for stream, requests in before.items():
                if stream.requests == requests and stream.lock.acquire(blocking=False):
                    stream.end(grpc.StatusCode.UNAVAILABLE, SHUTTING_DOWN)
                    stream.lock.release()
        self.closing = True
