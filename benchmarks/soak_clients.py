"""Clients that behave badly, for soak_faults. Each runs in a process of its own.

One that floods returns how its requests ended. The others go on until they are killed.
"""

import random
import signal
import socket
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from typing import Any

import grpc

import relayd
from relayd.study.channels import fading_slots
from relayd.v1 import beamforming_pb2 as pb
from tests.support.daemon import SERVICE, HeldStream, open_channel, slot_request

PATIENCE = 120
BURST_CALLS = 5000
SOLVE_SLOT = f"{SERVICE}/SolveSlot"
STREAM_SLOTS = f"{SERVICE}/StreamSlots"


def large_request() -> bytes:
    """8 MiB, with a response of 17 MiB."""
    return slot_request(65536, dtype="<c16").SerializeToString()


def large_calls(address: str, rng: random.Random) -> Counter[str]:
    request = large_request()
    channels = _channels(address, rng)
    methods = [rng.choice(channels).unary_unary(SOLVE_SLOT, None, len) for _ in range(160)]
    calls = [method.future(request, PATIENCE) for method in methods]
    return Counter(call.code().name for call in calls)


def large_streams(address: str, rng: random.Random) -> Counter[str]:
    def outcome(data: bytes) -> str:
        return pb.SolveSlotResponse.FromString(data).error.partition(":")[0] or "OK"

    def stream(channel: grpc.Channel) -> list[str]:
        method = channel.stream_stream(STREAM_SLOTS, None, outcome)
        try:
            return list(method(iter(requests), PATIENCE))
        except grpc.RpcError as error:
            return [error.code().name]

    # A stream that starts with a small request looks harmless.
    requests = [slot_request().SerializeToString()] * rng.randint(0, 1) + [large_request()] * 2
    channels = _channels(address, rng)
    with ThreadPoolExecutor(64) as pool:
        return sum(map(Counter, pool.map(stream, rng.choices(channels, k=64))), Counter())


def burst(address: str, rng: random.Random) -> Counter[str]:
    request = slot_request().SerializeToString()
    channels = _channels(address, rng)
    methods = [channel.unary_unary(SOLVE_SLOT) for channel in channels]
    calls = [rng.choice(methods).future(request, PATIENCE) for _ in range(BURST_CALLS)]
    return Counter(call.code().name for call in calls)


def stalled_calls(address: str, rng: random.Random) -> None:
    method = open_channel(address).stream_stream(SOLVE_SLOT)
    _hold([HeldStream(method) for _ in range(rng.choice((32, 300, 1100)))])


def unread_responses(address: str, rng: random.Random) -> None:
    method = open_channel(address, ("grpc.http2.bdp_probe", 0)).stream_stream(STREAM_SLOTS)
    request = slot_request(1000, 64).SerializeToString()
    streams = [HeldStream(method) for _ in range(rng.randint(4, 40))]
    for stream in streams:
        stream.send(request)
    _hold(streams)


def busy_stream(address: str, rng: random.Random) -> None:
    stream = relayd.Client(address, timeout_seconds=PATIENCE).stream()
    for slot in fading_slots(rng.choice((1, 273, 3276))):
        stream.solve(*slot)


def busy_lane(address: str, rng: random.Random) -> None:
    lane = relayd.Client(address, timeout_seconds=PATIENCE).lane(max_rows=3276, max_antennas=4)
    for slot in fading_slots(rng.choice((1, 273, 3276))):
        lane.solve(*slot)


def noise(address: str, rng: random.Random) -> None:
    """Connections that do not speak gRPC."""
    connections = [socket.socket(socket.AF_UNIX) for _ in range(200)]
    for connection in connections:
        with suppress(ConnectionError):
            connection.connect(address.removeprefix("unix:"))
            connection.sendall(rng.randbytes(rng.choice((0, 10, 1000))))
    _hold(connections)


def _channels(address: str, rng: random.Random) -> list[grpc.Channel]:
    return [open_channel(address) for _ in range(rng.choice((1, 8, 64)))]


def _hold(_: Any) -> None:
    signal.pause()
