"""A stream's 99th percentile while another client sends very large calls, with and without a cap.

The stream sends 273 rows every 2 ms. The other client sends 8150 rows of 16 antennas three times a
second, whose response takes 32 MiB. Each case runs in every round.
"""

import argparse
import itertools
import multiprocessing
import time
from collections import Counter
from concurrent.futures import ProcessPoolExecutor

import grpc
import numpy as np

import relayd
from benchmarks.report import figure, heading
from relayd.bench.pacing import due_times
from relayd.server.process.spawn import spawn_daemon
from relayd.study.channels import fading_slots
from tests.support.daemon import PATIENCE, SERVICE, open_channel, slot_request

PERIOD_SECONDS = 0.002
CALLS_PER_SECOND = 3
ROUND_SECONDS = 3


def large_calls(address: str) -> Counter[str]:
    request = slot_request(8150, 16, "<c16").SerializeToString()
    codes: Counter[str] = Counter()
    with open_channel(address) as channel:
        solve = channel.unary_unary(f"{SERVICE}/SolveSlot")
        for _ in due_times(CALLS_PER_SECOND * ROUND_SECONDS, 1 / CALLS_PER_SECOND):
            try:
                solve(request, PATIENCE)
                codes["OK"] += 1
            except grpc.RpcError as error:
                codes[error.code().name] += 1
    return codes


def stream_latencies(address: str) -> list[float]:
    """Each is counted from when its slot was due, so that a stall shows in all that it delays."""
    slot = next(fading_slots(273))
    latencies = []
    with relayd.Client(address) as client, client.stream() as stream:
        for due in due_times(round(ROUND_SECONDS / PERIOD_SECONDS), PERIOD_SECONDS):
            stream.solve(*slot)
            latencies.append(time.perf_counter() - due)
    return latencies


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rounds", type=int, default=5)
    rounds = parser.parse_args().rounds
    with (
        spawn_daemon() as default,
        spawn_daemon("--max-response-bytes", "2MiB") as capped,
        ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as other_client,
    ):
        # The daemon, and how the large calls must end.
        cases = {
            "alone": (default, None),
            "beside large calls": (default, "OK"),
            "beside large calls, max_response_bytes 2MiB": (capped, "INVALID_ARGUMENT"),
        }
        latencies: dict[str, list[float]] = {name: [] for name in cases}
        # The other client's imports must not run beside the first case.
        other_client.submit(large_calls, capped.address).result()
        for _, name in itertools.product(range(rounds), cases):
            daemon, code = cases[name]
            calls = other_client.submit(large_calls, daemon.address) if code else None
            latencies[name] += stream_latencies(daemon.address)
            if calls and set(calls.result()) != {code}:
                raise SystemExit(f"{name}: the large calls ended as {dict(calls.result())}")
    heading("A stream's 99th percentile")
    alone = np.percentile(latencies["alone"], 99)
    for name, values in latencies.items():
        percentile = np.percentile(values, 99)
        figure(name, f"{percentile * 1e3:.1f} ms, {percentile / alone:.1f} times as long as alone")


if __name__ == "__main__":
    main()
