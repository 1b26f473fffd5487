"""How a daemon's time and memory grow with the rows in a request, up to the limit."""

import re
import time
from pathlib import Path

import grpc
import numpy as np

from benchmarks.report import figure, heading
from relayd.client.messages import encode_slot_request
from relayd.model.arguments import make_slot
from relayd.server.process.spawn import SpawnedDaemon, spawn_daemon
from relayd.study.channels import fading_slots
from relayd.wire import SERVICE
from relayd.wire.limits import MAX_ROWS

SIZES, ROUNDS = [MAX_ROWS // share for share in (8, 4, 2, 1)], 40
OPTIONS = [("grpc.enable_http_proxy", 0), ("grpc.max_receive_message_length", -1)]


def _peak_bytes(daemon: SpawnedDaemon) -> int:
    status = Path(f"/proc/{daemon.process.pid}/status").read_text()
    return 1024 * int(re.search(r"VmHWM:\s*(\d+)", status)[1])


def main() -> None:
    requests = [encode_slot_request(make_slot(*next(fading_slots(rows)))[0]) for rows in SIZES]
    with spawn_daemon() as daemon, grpc.insecure_channel(daemon.address, OPTIONS) as channel:
        solve_slot = channel.unary_unary(f"/{SERVICE}/SolveSlot")

        def seconds(request: bytes) -> float:
            start = time.perf_counter()
            solve_slot(request, 60)
            return time.perf_counter() - start

        # The peak never falls, so memory is read as the sizes rise.
        idle, growth = _peak_bytes(daemon), []
        for request in requests:
            for _ in range(ROUNDS):
                seconds(request)
            growth.append(_peak_bytes(daemon) - idle)
        times = np.array([[seconds(request) for request in requests] for _ in range(ROUNDS)])

    heading("SolveSlot from Python, for a row: round trip, and growth of the daemon's peak memory")
    for rows, median, grown in zip(SIZES, np.median(times, 0), growth, strict=True):
        figure(f"{rows:,} rows", f"{median / rows * 1e9:8.0f} ns{grown / rows:10.0f} bytes")
    ratio = np.median(times[:, -1] / times[:, 0]) * SIZES[0] / SIZES[-1]
    figure(f"time for a row at {SIZES[-1]:,} rows / at {SIZES[0]:,}", f"{ratio:.4g}")


if __name__ == "__main__":
    main()
