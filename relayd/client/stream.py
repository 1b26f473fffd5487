"""Many slots over one long-lived call."""

import itertools
import os
import threading
import time
import weakref
from collections import deque
from collections.abc import Iterator
from queue import Empty, SimpleQueue
from typing import Any, NamedTuple, Self, Unpack

import grpc
from numpy.typing import ArrayLike

from relayd.client.connection import Connection
from relayd.client.errors import DaemonError, check_owner, check_timeout, failure
from relayd.client.latencies import Latencies
from relayd.client.messages import (
    empty_solution,
    encode_slot_request,
    parse_response,
    read_solution,
)
from relayd.model import Solution, Terminal
from relayd.model.arguments import Options, make_slot
from relayd.model.slot import Shape, Slot
from relayd.wire import SERVICE, VERSION_HEADER

_ADMITTED = b""


class _FinalStatus(NamedTuple):
    code: grpc.StatusCode
    details: str | None


class _PendingSlot(NamedTuple):
    sequence: int
    slot: Slot
    shape: Shape
    started: float


class _Response(NamedTuple):
    data: bytes
    arrived: float


class Stream:
    """A stream to a daemon, from `Client.stream()`. It has less overhead than a call for each slot.

    A refused or late slot raises and leaves the stream usable. Once the daemon or the connection
    has gone, every call raises DaemonError: open a new stream. One thread may send while another
    receives. It serves only the process that opened it.
    """

    def __init__(
        self, connection: Connection, address: str, timeout_seconds: float, admission_seconds: float
    ) -> None:
        self._connection = connection
        self._address = address
        self._timeout_seconds = timeout_seconds
        self._sequences = itertools.count(1)
        self._owner = os.getpid()
        self._pending: deque[_PendingSlot] = deque()
        self._latencies = Latencies()
        self._unsent: dict[int, bytes] = {}
        self._outbox: SimpleQueue[int | None] = SimpleQueue()
        self._inbox: SimpleQueue[_Response | _FinalStatus] = SimpleQueue()
        self._final_status: _FinalStatus | None = None
        method: Any = connection.channel.stream_stream(f"/{SERVICE}/StreamSlots")
        call = method(_requests(self._outbox, self._unsent))
        # The threads do not refer to the stream, so one that is dropped unclosed still ends.
        self._finish = weakref.finalize(self, _finish, call, self._outbox, self._owner)
        threading.Thread(target=_read, args=(call, self._inbox), daemon=True).start()
        try:
            self._next_message(time.monotonic() + admission_seconds)
        except BaseException:
            self.close()
            raise

    def solve(
        self,
        terminal1: Terminal,
        terminal2: Terminal,
        relay_noise_watts: ArrayLike | None = None,
        *,
        timeout_seconds: float | None = None,
        **options: Unpack[Options],
    ) -> Solution:
        """Send one slot and wait for its solution. The arguments are those of `Client.solve`."""
        if self._pending:
            check_owner("stream", self._owner)
            raise ValueError("receive() the slots that were sent before calling solve()")
        deadline = self._deadline(timeout_seconds)
        self.send(terminal1, terminal2, relay_noise_watts, **options)
        return self._receive(deadline)

    def send(
        self,
        terminal1: Terminal,
        terminal2: Terminal,
        relay_noise_watts: ArrayLike | None = None,
        **options: Unpack[Options],
    ) -> None:
        """Queue a slot without waiting. Its arrays are copied, and may be reused at once."""
        check_owner("stream", self._owner)
        if self._final_status:
            raise failure(self._address, *self._final_status)
        started = time.monotonic()
        slot, shape = make_slot(terminal1, terminal2, relay_noise_watts, **options)
        sequence = next(self._sequences)
        if slot.rows:
            self._latencies.report_in(slot)
            self._unsent[sequence] = encode_slot_request(slot, sequence)
        self._pending.append(
            _PendingSlot(sequence=sequence, slot=slot, shape=shape, started=started)
        )
        self._outbox.put(sequence)

    def receive(self, *, timeout_seconds: float | None = None) -> Solution:
        """The solution of the oldest slot not yet received.

        Whether it returns or raises, that slot is done with: a late answer is thrown away.
        """
        check_owner("stream", self._owner)
        if not self._pending:
            raise ValueError("there is nothing to receive: send() a slot first")
        return self._receive(self._deadline(timeout_seconds))

    def close(self) -> None:
        """End the stream, giving up any slots not yet received."""
        self._final_status = self._final_status or _FinalStatus(
            grpc.StatusCode.CANCELLED, "the stream is closed"
        )
        self._finish()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()

    def _deadline(self, timeout_seconds: float | None) -> float:
        if timeout_seconds is None:
            return time.monotonic() + self._timeout_seconds
        return time.monotonic() + check_timeout(timeout_seconds)

    def _receive(self, deadline: float) -> Solution:
        sequence, slot, shape, started = self._pending.popleft()
        if not slot.rows:
            return empty_solution(slot, shape)
        try:
            while True:
                data, arrived = self._next_message(deadline)
                response = parse_response(self._address, data)
                if response.sequence == sequence:
                    self._latencies.add(arrived - started)
                    return read_solution(self._address, slot, shape, response)
        except DaemonError as error:
            if error.code is grpc.StatusCode.DEADLINE_EXCEEDED:
                self._latencies.add(time.monotonic() - started)
            raise
        finally:
            # Slots that were given up must not pile up behind a stalled connection.
            self._unsent.pop(sequence, None)

    def _next_message(self, deadline: float) -> _Response:
        if not self._final_status:
            try:
                message = self._inbox.get(timeout=max(deadline - time.monotonic(), 0))
            except Empty:
                code = grpc.StatusCode.DEADLINE_EXCEEDED
                raise failure(self._address, code, "no answer within timeout_seconds") from None
            if isinstance(message, _Response):
                return message
            self._final_status = message
            self._finish()
        raise failure(self._address, *self._final_status)


def _requests(outbox: SimpleQueue[int | None], unsent: dict[int, bytes]) -> Iterator[bytes]:
    for sequence in iter(outbox.get, None):
        if data := unsent.pop(sequence, None):
            yield data


def _read(call: Any, inbox: SimpleQueue[_Response | _FinalStatus]) -> None:
    """gRPC has no deadline for one message of a stream, so a thread waits in the caller's place."""
    try:
        if any(key == VERSION_HEADER for key, _ in call.initial_metadata() or ()):
            inbox.put(_Response(_ADMITTED, 0.0))
        for data in call:
            inbox.put(_Response(data, time.monotonic()))
        inbox.put(_FinalStatus(grpc.StatusCode.UNAVAILABLE, "the daemon ended the stream"))
    except grpc.RpcError as error:
        inbox.put(_FinalStatus(error.code(), error.details()))
    except ValueError:
        inbox.put(_FinalStatus(grpc.StatusCode.CANCELLED, "the client is closed"))


def _finish(call: Any, outbox: SimpleQueue[int | None], owner: int) -> None:
    if os.getpid() == owner:
        call.cancel()
        outbox.put(None)
