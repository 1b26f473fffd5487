"""How long a controller goes without answers when its daemon is restarted, or replaced by a link.

A Python controller sends 273 rows back to back, and reconnects when it is told UNAVAILABLE.
"""

import argparse
import tempfile
import threading
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from pathlib import Path

import grpc

import relayd
from benchmarks.report import figure, heading, spread
from relayd.server.process.spawn import SpawnedDaemon, spawn_daemon
from relayd.study.channels import fading_slots

ROWS = 273
RETRY_SECONDS = 0.01
SETTLE_SECONDS = 0.3
GIVE_UP_SECONDS = 60
Start = Callable[[str], SpawnedDaemon]
TRANSPORTS = {
    "stream": lambda client: client.stream(),
    "lane": lambda client: client.lane(max_rows=ROWS, max_antennas=4),
}


def longest_gap(address: str, transport: str, done: threading.Event) -> float:
    """The most seconds between two answers, until `done` is set."""
    slot = next(fading_slots(ROWS))
    longest = 0.0
    with relayd.Client(address) as client:
        opened = TRANSPORTS[transport](client)
        answered = time.perf_counter()
        while time.perf_counter() - answered < GIVE_UP_SECONDS:
            try:
                opened = opened or TRANSPORTS[transport](client)
                opened.solve(*slot)
            except relayd.DaemonError as error:
                if error.code is not grpc.StatusCode.UNAVAILABLE:
                    raise
                if opened:
                    opened.close()
                else:
                    time.sleep(RETRY_SECONDS)
                opened = None
                continue
            now = time.perf_counter()
            longest = max(longest, now - answered)
            answered = now
            if done.is_set():
                opened.close()
                return longest
    raise TimeoutError("the controller did not find a daemon again")


def stop(daemon: SpawnedDaemon) -> None:
    daemon.process.terminate()
    daemon.process.wait()


def restart(old: SpawnedDaemon, start: Start, link: Path) -> None:
    stop(old)
    start("old.sock")


def swap_link(old: SpawnedDaemon, start: Start, link: Path) -> None:
    start("new.sock")
    link.with_name("next").symlink_to("new.sock")
    link.with_name("next").replace(link)
    stop(old)


def measure(replace: Callable[[SpawnedDaemon, Start, Path], None], transport: str) -> float:
    with ExitStack() as stack:
        folder = Path(stack.enter_context(tempfile.TemporaryDirectory()))

        def start(name: str) -> SpawnedDaemon:
            flags = "--listen", f"unix:{folder / name}", "--lane-directory", folder
            return stack.enter_context(spawn_daemon(*flags))

        old = start("old.sock")
        link = folder / "current.sock"
        link.symlink_to("old.sock")
        done = threading.Event()
        with ThreadPoolExecutor(1) as pool:
            gap = pool.submit(longest_gap, f"unix:{link}", transport, done)
            try:
                time.sleep(SETTLE_SECONDS)
                replace(old, start, link)
                time.sleep(SETTLE_SECONDS)
            finally:
                done.set()
            return gap.result()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rounds", type=int, default=5)
    rounds = parser.parse_args().rounds
    # Loaded now, so that the lane's controller starts at once.
    import relayd.client.lane  # noqa: F401

    heading("The longest time without an answer, in ms: median (quartiles)")
    for transport in TRANSPORTS:
        gaps = [[measure(way, transport) for way in (restart, swap_link)] for _ in range(rounds)]
        restarted, swapped = map(list, zip(*gaps, strict=True))
        figure(f"{transport}, restart", spread(restarted, 1e3))
        figure(f"{transport}, second daemon and link", spread(swapped, 1e3))
        figure(f"{transport}, the first over the second", spread([a / b for a, b in gaps], 1))


if __name__ == "__main__":
    main()
