"""Send one daemon a long run of messages, some of them bad, and watch its memory.

It fails if a message is lost, reordered or answered wrongly, if the metrics disagree with what was
sent, or if resident memory passes 300 MB or moves more than 5% from its level after warm-up.
"""

import argparse
import sys
import threading
import time
from collections import Counter
from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import grpc
import numpy as np

from relayd.client.messages import encode_slot_request
from relayd.model.arguments import make_slot
from relayd.model.fields import REVISION
from relayd.server.process.spawn import SpawnedDaemon, spawn_daemon
from relayd.study.channels import fading_slots, family
from relayd.v1 import beamforming_pb2 as pb
from relayd.wire import SERVICE

MAX_RESIDENT_BYTES = 300e6
MAX_DRIFT = 0.05
WARM_UP_SHARE = 0.1
# The run is cut into rounds. Each has a new connection and a new stream, then calls and a scrape.
ROUNDS = 100
CALL_SHARE = 0.02
IN_FLIGHT = 16
ROUND_SECONDS = 600
UNDECODABLE = b"\xff\xff\xff"


class Case(NamedTuple):
    """A request, how often it is sent, and its response. Neither has a sequence number."""

    request: bytes
    weight: float
    response: pb.SolveSlotResponse


def make_cases(channel: grpc.Channel) -> list[Case]:
    """The daemon keeps no state, so its first answer to a request must also be its last."""

    def encode(problem: tuple, **options: object) -> bytes:
        return encode_slot_request(make_slot(*problem, **options)[0])

    first, second, noise = family("paper", 24)
    uncertain = replace(first, csi_error=0.05), replace(second, csi_error=0.05), noise
    holed = replace(first, channel=np.where(np.eye(24, 4), np.nan, first.channel)), second, noise
    good = {
        encode(next(fading_slots(273))): 40,
        encode(next(fading_slots(1))): 25,
        encode(next(fading_slots(3276))): 0.5,
        encode(family("edge", 24), method="exact"): 6,
        encode(uncertain, matrix_format="q15", return_gains=True): 6,
        encode(holed, max_power_watts=20, best_effort=True, max_slot_power_watts=200): 12.5,
    }
    bad = {
        encode((first, second, -90)): 4,
        encode((first, second, noise)) + pb.SolveSlotRequest(antennas=5).SerializeToString(): 4,
        UNDECODABLE: 2,
    }
    weights = good | bad
    answers = channel.stream_stream(f"/{SERVICE}/StreamSlots")(iter(weights), ROUND_SECONDS)
    responses = [pb.SolveSlotResponse.FromString(answer) for answer in answers]
    if [bool(response.error) for response in responses] != [r in bad for r in weights]:
        sys.exit("FAILED: the daemon refused a good request, or accepted a bad one")
    return [
        Case(*item, response) for item, response in zip(weights.items(), responses, strict=True)
    ]


def stream_round(channel: grpc.Channel, cases: list[Case], first_sequence: int) -> None:
    room = threading.Semaphore(IN_FLIGHT)

    def requests() -> Iterator[bytes]:
        for sequence, case in enumerate(cases, first_sequence):
            room.acquire(timeout=ROUND_SECONDS)
            numbered = pb.SolveSlotRequest(sequence=sequence).SerializeToString()
            yield numbered + case.request

    answers = channel.stream_stream(f"/{SERVICE}/StreamSlots")(requests(), ROUND_SECONDS)
    for sequence, (case, answer) in enumerate(zip(cases, answers, strict=True), first_sequence):
        room.release()
        response = pb.SolveSlotResponse.FromString(answer)
        if response.sequence != (0 if case.request == UNDECODABLE else sequence):
            sys.exit(f"FAILED: message {sequence} was answered as {response.sequence}")
        response.sequence = 0
        if response != case.response:
            sys.exit(f"FAILED: message {sequence} got a different answer than before")


def call_round(channel: grpc.Channel, cases: list[Case]) -> None:
    solve_slot = channel.unary_unary(f"/{SERVICE}/SolveSlot")
    for case in cases:
        try:
            response = pb.SolveSlotResponse.FromString(solve_slot(case.request, ROUND_SECONDS))
        except grpc.RpcError as error:
            response = pb.SolveSlotResponse(error=error.details(), revision=REVISION)
        if response != case.response:
            sys.exit(f"FAILED: a call got a different answer than before. {response.error}")


def counted(metrics: dict[str, float]) -> Counter[str]:
    """Requests by code, over every RPC."""
    counts: Counter[str] = Counter()
    for name, value in metrics.items():
        if name.startswith("relayd_requests_total"):
            counts[name.split('"')[1]] += int(value)
    return counts


def soak(daemon: SpawnedDaemon, messages: int) -> list[float]:
    """Return the daemon's resident bytes after each round."""
    with grpc.insecure_channel(daemon.address) as channel:
        cases = make_cases(channel)
    shares = np.array([case.weight for case in cases]) / sum(case.weight for case in cases)
    picks = np.random.default_rng(0).choice(len(cases), messages, p=shares)
    expected = counted(daemon.scrape())
    resident = []
    sent = 0
    for number, picked in enumerate(np.array_split(picks, ROUNDS), 1):
        chosen = [cases[index] for index in picked]
        calls = round(len(picked) * CALL_SHARE)
        with grpc.insecure_channel(daemon.address) as channel:
            stream_round(channel, chosen[calls:], sent + 1)
            call_round(channel, chosen[:calls])
        sent += len(chosen)
        expected.update("INVALID_ARGUMENT" if case.response.error else "OK" for case in chosen)
        metrics = daemon.scrape()
        if counted(metrics) != expected:
            sys.exit(f"FAILED: sent {dict(+expected)}, but counted {dict(+counted(metrics))}")
        resident.append(metrics["process_resident_memory_bytes"])
        if number % 10 == 0:
            print(f"{sent:>9} messages, {resident[-1] / 1e6:.1f} MB resident", flush=True)
    print(f"none lost or reordered; the daemon counted {dict(+expected)}")
    return resident


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--messages", type=int, default=1_000_000)
    messages = parser.parse_args().messages
    if messages < ROUNDS:
        parser.error(f"--messages must be at least {ROUNDS}")
    with spawn_daemon() as daemon:
        start = time.monotonic()
        resident = np.array(soak(daemon, messages))
        seconds = time.monotonic() - start
    settled = resident[round(ROUNDS * WARM_UP_SHARE) - 1 :]
    drift = np.abs(settled / settled[0] - 1).max()
    print(
        f"{seconds:.0f} s; {settled[0] / 1e6:.1f} MB after warm-up, at most "
        f"{resident.max() / 1e6:.1f} MB, drift {drift:.2%}"
    )
    if resident.max() > MAX_RESIDENT_BYTES or drift > MAX_DRIFT:
        sys.exit(f"FAILED: the limits are {MAX_RESIDENT_BYTES / 1e6:.0f} MB and {MAX_DRIFT:.0%}")


if __name__ == "__main__":
    main()
