"""Each way to reach a daemon. Requests are encoded beforehand, and answers decoded afterwards."""

import threading
import time
from collections import deque
from collections.abc import Callable, Sequence
from queue import SimpleQueue
from typing import Any, Protocol

import grpc
import numpy as np
from numpy.typing import NDArray

from relayd.client import Client, DaemonError
from relayd.client.messages import encode_slot_request, latency_field, parse_response, read_solution
from relayd.model.arguments import make_slot
from relayd.model.slot import LATENCY
from relayd.study.channels import Scenario
from relayd.v1 import beamforming_pb2 as pb
from relayd.wire import SERVICE
from relayd.wire.messages import PAIR, SLOT

# Called once for each request, with the raw answer, or with the text of its failure.
Done = Callable[[bytes | str], None]
Decoded = tuple[NDArray[np.uint8], NDArray[Any]]


class Transport(Protocol):
    def send(self, index: int, latency: float, done: Done) -> None:
        """Send the scenario at `index`, and report an earlier slot's latency."""

    def decode(self, index: int, answer: bytes) -> Decoded:
        """The statuses and the matrices."""

    def wait_until(self, moment: float) -> None: ...

    def close(self) -> None: ...


class SolveSlot:
    rpc, message = "SolveSlot", SLOT

    def __init__(self, client: Client, scenarios: Sequence[Scenario]) -> None:
        self._address, self._timeout = client._connector.address, client._timeout_seconds
        self._slots = [make_slot(*scenario)[0] for scenario in scenarios]
        self._requests = [self._encode(*numbered) for numbered in enumerate(scenarios)]
        self._link = client._connector.call(lambda link, _: link, self._timeout)
        self._call: Any = self._link.channel.unary_unary(f"/{SERVICE}/{self.rpc}")

    def _encode(self, index: int, scenario: Scenario) -> bytes:
        return encode_slot_request(self._slots[index], index)

    def send(self, index: int, latency: float, done: Done) -> None:
        future = self._call.future(
            self._requests[index] + latency_field(self.message, latency), self._timeout
        )
        future.add_done_callback(lambda f: done(_describe(f) if f.exception() else f.result()))

    def decode(self, index: int, answer: bytes) -> Decoded:
        slot, response = self._slots[index], parse_response(self._address, answer)
        if response.sequence != index:
            raise ValueError("the answer is for another request")
        solution = read_solution(self._address, slot, (slot.rows,), response)
        return solution.status, solution.matrix

    def wait_until(self, moment: float) -> None:
        # Spinning would keep the GIL from the threads that receive.
        if (left := moment - time.perf_counter()) > 0:
            time.sleep(left)

    def close(self) -> None:
        pass


class Solve(SolveSlot):
    """Takes scenarios of one row."""

    rpc, message = "Solve", PAIR

    def _encode(self, index: int, scenario: Scenario) -> bytes:
        return pair_request(scenario)

    def decode(self, index: int, answer: bytes) -> Decoded:
        response, antennas = pb.SolveResponse.FromString(answer), self._slots[index].antennas
        matrix = np.array([complex(entry.re, entry.im) for entry in response.matrix])
        return np.array([response.status], np.uint8), matrix.reshape(1, antennas, antennas)


class StreamSlots(SolveSlot):
    def __init__(self, client: Client, scenarios: Sequence[Scenario]) -> None:
        super().__init__(client, scenarios)
        self._outbox: SimpleQueue[bytes | None] = SimpleQueue()
        self._awaited: deque[Done] = deque()
        self._lock, self._ending = threading.Lock(), ""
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
                self._awaited.popleft()(answer)
        except grpc.RpcError as error:
            ending = _describe(error)
        with self._lock:
            self._ending = ending
        while self._awaited:
            self._awaited.popleft()(ending)


class Lane:
    """One slot at a time: a slot that is late delays the next, and that delay is counted."""

    def __init__(self, client: Client, scenarios: Sequence[Scenario]) -> None:
        self._slots = [make_slot(*scenario)[0] for scenario in scenarios]
        self._rows, self._antennas = self._slots[0].rows, self._slots[0].antennas
        self._lane = client.lane(max_rows=self._rows, max_antennas=self._antennas)
        self._timeout, self._ending = client._timeout_seconds, ""
        layout, matrix_bytes = self._lane._layout, self._rows * self._antennas**2 * 8
        # The statuses are followed by the matrices, so one copy takes both.
        self._answer = slice(layout.status, layout.matrices + matrix_bytes)
        self._matrices_offset = layout.matrices - layout.status

    def send(self, index: int, latency: float, done: Done) -> None:
        if not self._ending:
            self._slots[index].values[LATENCY] = latency
            try:
                self._lane._round_trip(self._slots[index], self._timeout)
            except DaemonError as error:
                self._ending = str(error)
        done(self._ending or self._lane._memory[self._answer])

    def decode(self, index: int, answer: bytes) -> Decoded:
        matrices = np.frombuffer(answer, np.complex64, offset=self._matrices_offset)
        status = np.frombuffer(answer, np.uint8, self._rows)
        return status, matrices.reshape(self._rows, self._antennas, self._antennas)

    def wait_until(self, moment: float) -> None:
        if (left := moment - time.perf_counter()) > 0.002:
            time.sleep(left - 0.001)
        while time.perf_counter() < moment:
            pass

    def close(self) -> None:
        self._lane.close()


def pair_request(scenario: Scenario) -> bytes:
    """The SolveRequest for a scenario of one row."""
    terminals: list[Any] = [
        {
            "channel": [{"re": z.real, "im": z.imag} for z in np.ravel(terminal.channel).tolist()],
            "tx_power_watts": terminal.tx_power_watts,
            "noise_watts": terminal.noise_watts,
            "sinr_target_db": terminal.sinr_target_db,
        }
        for terminal in (scenario.terminal1, scenario.terminal2)
    ]
    relay_noise = np.asarray(scenario.relay_noise_watts).item()
    request = pb.SolveRequest(
        terminal1=terminals[0], terminal2=terminals[1], relay_noise_watts=relay_noise
    )
    return request.SerializeToString()


def _describe(error: Any) -> str:
    return f"{error.code().name}: {error.details()}"


TRANSPORTS: dict[str, Callable[[Client, Sequence[Scenario]], Transport]] = {
    "solve": Solve,
    "slot": SolveSlot,
    "stream": StreamSlots,
    "lane": Lane,
}
