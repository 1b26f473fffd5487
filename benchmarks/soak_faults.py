"""Put one daemon through a seeded mix of faults, two at a time, beside a well-behaved stream.

It fails if that stream loses a slot or gets a wrong one, if a health check over a new TLS
connection fails, if a flood meets anything but answers and refusals, if a dead client leaves
anything open, or if resident memory ever reaches the daemon's max_memory_bytes.
"""

import argparse
import multiprocessing
import os
import random
import re
import signal
import sys
import tempfile
import threading
import time
from collections import Counter
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from itertools import cycle, islice
from multiprocessing.connection import Connection
from pathlib import Path

from cryptography.hazmat.primitives.asymmetric import ed25519

import relayd
from benchmarks import soak_clients as clients
from benchmarks.soak import counted
from relayd.server.config.memory_budget import MemoryBudget
from relayd.server.process.spawn import SpawnedDaemon, spawn_daemon
from relayd.study.channels import fading_slots
from tests.support.daemon import wait_for_metric
from tests.support.daemon_tls import SERVER_NAME, Authority, in_days, write_files

SLOT_SECONDS = 0.005
FLOODS = clients.large_calls, clients.large_streams, clients.burst
VICTIMS = (
    *(clients.stalled_calls, clients.unread_responses, clients.noise),
    *(clients.busy_stream, clients.busy_lane),
)
EXPIRY = "relayd_tls_certificate_expiry_timestamp_seconds"
# This process has gRPC's threads, so it must not fork.
PROCESSES = multiprocessing.get_context("forkserver")
PROCESSES.set_forkserver_preload([clients.__name__, "benchmarks.soak"])

Fault = Callable[[random.Random], str]


def check(holds: object, failure: str) -> None:
    if not holds:
        sys.exit(f"FAILED: {failure}")


def behave(client: relayd.Client, done: threading.Event) -> str:
    slots = [(slot, relayd.solve(*slot).matrix) for slot in islice(fading_slots(273), 50)]
    count = 0
    slowest = 0.0
    with client.stream() as stream:
        for slot, matrix in cycle(slots):
            start = time.monotonic()
            check((stream.solve(*slot).matrix == matrix).all(), f"slot {count} is wrong")
            count = count + 1
            slowest = max(slowest, time.monotonic() - start)
            if done.wait(SLOT_SECONDS):
                break
    return f"the well-behaved stream got all of its {count} slots, the slowest in {slowest:.2f} s"


def probe(connect: Callable[[], relayd.Client], done: threading.Event) -> str:
    count = 0
    slowest = 0.0
    while not done.wait(0.2):
        start = time.monotonic()
        with connect() as client:
            check(client.is_serving(), "a health check said NOT_SERVING")
        count = count + 1
        slowest = max(slowest, time.monotonic() - start)
    return f"all {count} health checks passed, the slowest in {slowest:.2f} s"


def run_client(client: Callable, address: str, seed: float, results: Connection) -> None:
    results.send(client(address, random.Random(seed)))


def misbehave(client: Callable, address: str, expected: set[str], rng: random.Random) -> str:
    """With no `expected` codes, the client is killed before it can end."""
    results, theirs = PROCESSES.Pipe(duplex=False)
    process = PROCESSES.Process(target=run_client, args=(client, address, rng.random(), theirs))
    process.start()
    theirs.close()
    try:
        if expected:
            check(results.poll(2 * clients.PATIENCE), f"{client.__name__} did not end")
            codes: Counter[str] = results.recv()
            check(set(codes) <= expected, f"{client.__name__} met {codes}")
            return f"{client.__name__} {dict(codes)}"
        time.sleep(rng.uniform(0.3, 2))
        is_frozen = rng.random() < 0.5 and process.is_alive()
        if is_frozen:
            os.kill(process.pid, signal.SIGSTOP)
            time.sleep(rng.uniform(0.5, 2))
        return f"{client.__name__}, {'frozen and ' * is_frozen}killed"
    finally:
        process.kill()
        process.join()


def renew(daemon: SpawnedDaemon, folder: Path, authority: Authority, rng: random.Random) -> str:
    """Files that cannot be served come first, and must leave the old certificate in use."""
    before = daemon.scrape()[EXPIRY]
    expiry = in_days(rng.uniform(2, 20)).replace(microsecond=0)
    cert, key = authority.issue(expiry)
    unusable = {
        "an Ed25519 key": authority.issue(key=ed25519.Ed25519PrivateKey.generate()),
        "a future certificate": authority.issue(start=in_days(1)),
        "the wrong key": (cert, authority.issue()[1]),
        "half a file": (cert[: len(cert) // 2], key),
    }
    kind = rng.choice(list(unusable))
    write_files(folder, *unusable[kind], authority.pem)
    time.sleep(1.5)
    check(daemon.scrape()[EXPIRY] == before, f"the daemon took {kind}")
    write_files(folder, cert, key, authority.pem)
    wait_for_metric(daemon, EXPIRY, expiry.timestamp())
    return f"a renewal after {kind}"


def peak_mib(daemon: SpawnedDaemon) -> float:
    status = Path(f"/proc/{daemon.process.pid}/status").read_text()
    return int(re.findall(r"VmHWM:\s*(\d+)", status)[0]) / 1024


def soak(daemon: SpawnedDaemon, ca: Path, renewal: Fault, rounds: int, seed: int) -> None:
    secure, local = daemon.addresses
    connect = partial(
        relayd.Client, secure, timeout_seconds=10, tls_ca=ca, tls_server_name=SERVER_NAME
    )
    limit = int(daemon.scrape()["relayd_max_memory_bytes"])
    codes = {"OK", "RESOURCE_EXHAUSTED"}
    # gRPC cancels what does not fit its backlog, which two bursts can fill if memory is small.
    if MemoryBudget(limit).pending_calls < 2 * clients.BURST_CALLS:
        codes.add("CANCELLED")
    faults: list[Fault] = [partial(misbehave, flood, local, codes) for flood in FLOODS]
    faults += [partial(misbehave, client, local, set()) for client in FLOODS + VICTIMS]
    rng = random.Random(seed)
    done = threading.Event()
    # Each side goes through all of its faults before it repeats one.
    sides = [
        [fault for _ in range(rounds) for fault in rng.sample(side, len(side))][:rounds]
        for side in (faults, [*faults, renewal, renewal, renewal])
    ]
    with connect() as client, ThreadPoolExecutor(4) as pool:
        watchers = [pool.submit(behave, client, done), pool.submit(probe, connect, done)]
        try:
            wait_for_metric(daemon, "relayd_open_streams", 1)
            for pair in zip(*sides, strict=True):
                running = [pool.submit(fault, random.Random(rng.random())) for fault in pair]
                outcomes = " + ".join(fault.result() for fault in running)
                print(f"{peak_mib(daemon):4.0f} MiB at most after {outcomes}", flush=True)
                if any(watcher.done() for watcher in watchers):
                    break
        finally:
            done.set()
        print(*(watcher.result() for watcher in watchers), sep="\n")
    wait_for_metric(daemon, "relayd_open_streams", 0)
    wait_for_metric(daemon, "relayd_open_lanes", 0)
    metrics = daemon.scrape()
    resident = metrics["process_resident_memory_bytes"] / 2**20
    print(f"the daemon counted {dict(+counted(metrics))}")
    print(f"{peak_mib(daemon):.0f} MiB resident at the peak, and {resident:.0f} MiB at the end")
    check(not counted(metrics)["INTERNAL"], f"the daemon met a bug:\n{daemon.log()}")
    limit_mib = limit / 2**20
    check(peak_mib(daemon) < limit_mib, f"the limit is {limit_mib:.0f} MiB")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rounds", type=int, default=28)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--max-memory-bytes", default="768MiB")
    arguments = parser.parse_args()
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        authority = Authority("soak")
        cert, key, ca = write_files(folder, *authority.issue(), authority.pem)
        # The clients' copy is not rewritten with each renewal.
        ca = ca.rename(folder / "trusted.pem")
        flags = "--listen", f"127.0.0.1:0,unix:{folder}/socket", "--lane-directory", folder
        flags += "--max-memory-bytes", arguments.max_memory_bytes
        with spawn_daemon(*flags, "--tls-cert", cert, "--tls-key", key) as daemon:
            renewal = partial(renew, daemon, folder, authority)
            soak(daemon, ca, renewal, arguments.rounds, arguments.seed)


if __name__ == "__main__":
    main()
