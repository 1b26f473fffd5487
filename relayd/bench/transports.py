"""Each way to reach a daemon. Requests are encoded beforehand, and answers decoded afterwards."""

import threading
import time
from collections import deque
from collections.abc import Callable, Sequence
from queue import SimpleQueue
from typing import Any, Protocol

import grpc
import numpy as np

from relayd.bench.pairs import encode_pair_request, read_pair_solution
from relayd.client import Client, DaemonError
from relayd.client.errors import check_understood
from relayd.client.messages import encode_slot_request, latency_field, parse_response, read_solution
from relayd.model import Solution
from relayd.model.arguments import make_slot
from relayd.model.slot import LATENCY, TIME_LIMIT, Slot, empty_answer, to_solution
from relayd.study.channels import Scenario
from relayd.v1 import beamforming_pb2 as pb
from relayd.wire import SERVICE
from relayd.wire.messages import PAIR, SLOT

# An answer before it is decoded: one message from gRPC, or each output from a lane.
RawAnswer = list[bytes]
# Called once for each request, with its answer, or with the text of its failure.
Done = Callable[[RawAnswer | str], None]

# A sleep can overrun by about this much, so the lane's client spins through the end of a wait.
_SLEEP_OVERRUN_SECONDS = 0.001


def sleep_until(moment: float) -> None:
    if (left := moment - time.perf_counter()) > 0:
        time.sleep(left)


class Transport(Protocol):
    def send(self, index: int, latency: float, done: Done) -> None:
        """Send the slot at `index`, and report an earlier slot's latency."""

    def decode(self, index: int, answer: RawAnswer) -> Solution: ...

    def wait_until(self, moment: float) -> None: ...

    def close(self) -> None: ...


class SolveSlot:
    rpc = "SolveSlot"
    message = SLOT

    def __init__(self, client: Client, slots: Sequence[Slot]) -> None:
        self._address = client._connector.address
        self._timeout = client._timeout_seconds
        self._slots = slots
        self._requests = [self._encode(index) for index in range(len(slots))]
        self._link = client._connector.call(lambda link, _: link, self._timeout)
        self._call: Any = self._link.channel.unary_unary(f"/{SERVICE}/{self.rpc}")

    def _encode(self, index: int) -> bytes:
        return encode_slot_request(self._slots[index], index)

    def send(self, index: int, latency: float, done: Done) -> None:
        future = self._call.future(
            self._requests[index] + latency_field(self.message, latency), self._timeout
        )
        future.add_done_callback(lambda f: done(_describe(f) if f.exception() else [f.result()]))

    def decode(self, index: int, answer: RawAnswer) -> Solution:
        slot = self._slots[index]
        response = parse_response(self._address, answer[0])
        if response.sequence != index:
            raise ValueError("the answer is for another request")
        return read_solution(self._address, slot, (slot.rows,), response)

    def wait_until(self, moment: float) -> None:
        # Spinning would keep the GIL from the threads that receive.
        sleep_until(moment)

    def close(self) -> None:
        pass


class Solve(SolveSlot):
    """Takes slots of one row."""

    rpc = "Solve"
    message = PAIR

    def _encode(self, index: int) -> bytes:
        return encode_pair_request(self._slots[index])

    def decode(self, index: int, answer: RawAnswer) -> Solution:
        slot = self._slots[index]
        response = pb.SolveResponse.FromString(answer[0])
        check_understood(self._address, slot, response.revision)
        return read_pair_solution(slot, response)


class StreamSlots(SolveSlot):
    def __init__(self, client: Client, slots: Sequence[Slot]) -> None:
        super().__init__(client, slots)
        self._outbox: SimpleQueue[bytes | None] = SimpleQueue()
        self._awaited: deque[Done] = deque()
        self._lock = threading.Lock()
        self._ending = ""  # why the stream ended, once it has
        method: Any = self._link.channel.stream_stream(f"/{SERVICE}/StreamSlots")
        self._stream = method(iter(self._outbox.get, None))
        threading.Thread(target=self._receive, daemon=True).start()

    def send(self, index: int, latency: float, done: Done) -> None:
        with self._lock:
            if self._ending:
                return done(self._ending)
            self._awaited.append(done)
        return self._outbox.put(self._requests[index] + latency_field(self.message, latency))

    def close(self) -> None:
        self._stream.cancel()
        self._outbox.put(None)

    def _receive(self) -> None:
        ending = "the daemon ended the stream"
        try:
            for answer in self._stream:
                self._awaited.popleft()([answer])
        except grpc.RpcError as error:
            ending = _describe(error)
        with self._lock:
            self._ending = ending
        while self._awaited:
            self._awaited.popleft()(ending)


class Lane:
    """One slot at a time: a slot that is late delays the next, and that delay is counted."""

    def __init__(self, client: Client, slots: Sequence[Slot]) -> None:
        # The daemon may have a time limit of its own.
        self._shape = slot = slots[0].with_limit(TIME_LIMIT)
        self._slots = slots
        self._lane = client.lane(max_rows=slot.rows, max_antennas=slot.antennas)
        self._timeout = client._timeout_seconds
        self._ending = ""  # why the lane failed, once it has
        example = empty_answer(slot)
        offsets = self._lane._offsets
        # Where each output lies in the lane's memory.
        self._spans = [slice(offsets[i], offsets[i] + example[i].nbytes) for i, _ in slot.outputs()]

    def send(self, index: int, latency: float, done: Done) -> None:
        if not self._ending:
            self._slots[index].values[LATENCY] = latency
            try:
                self._lane._round_trip(self._slots[index], self._timeout)
            except DaemonError as error:
                self._ending = str(error)
        done(self._ending or [self._lane._memory[span] for span in self._spans])

    def decode(self, index: int, answer: RawAnswer) -> Solution:
        slot = self._shape
        arrays = empty_answer(slot)
        for (output, _), data in zip(slot.outputs(), answer, strict=True):
            array = arrays[output]
            array[...] = np.ndarray(array.shape, array.dtype, data)
        return to_solution(arrays, (slot.rows,))

    def wait_until(self, moment: float) -> None:
        if (left := moment - time.perf_counter()) > 2 * _SLEEP_OVERRUN_SECONDS:
            time.sleep(left - _SLEEP_OVERRUN_SECONDS)
        while time.perf_counter() < moment:
            pass

    def close(self) -> None:
        self._lane.close()


def pair_request(scenario: Scenario) -> bytes:
    """The SolveRequest for a scenario of one row."""
    return encode_pair_request(make_slot(*scenario)[0])


def _describe(error: Any) -> str:
    return f"{error.code().name}: {error.details()}"


TRANSPORTS: dict[str, Callable[[Client, Sequence[Slot]], Transport]] = {
    "solve": Solve,
    "slot": SolveSlot,
    "stream": StreamSlots,
    "lane": Lane,
}
