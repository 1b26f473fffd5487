"""`relayd demo`: start a daemon, stream simulated fading through it, and check what comes back."""

import argparse
import itertools
import time
from collections import Counter

import numpy as np
from numpy.typing import NDArray

from relayd.client import Client
from relayd.model import Solution, Status
from relayd.server.process.spawn import spawn_daemon
from relayd.study.channels import fading_slots
from relayd.study.sinr import COMPLEX64_TOLERANCE_DB, sinrs_db

_ROWS = 273
_SHOWN_METRICS = (
    'relayd_requests_total{code="OK",rpc="StreamSlots"}',
    'relayd_rows_total{status="ok"}',
    'relayd_rows_total{status="infeasible"}',
    'relayd_deadline_misses_total{rpc="StreamSlots"}',
    "relayd_solve_duration_seconds_sum",
)


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--slots", type=int, default=1000, help="how many slots to send (default: %(default)s)"
    )


def run(arguments: argparse.Namespace) -> int:
    if arguments.slots < 1:
        raise ValueError(f"--slots must be at least 1, not {arguments.slots}")
    print(
        "Starting a daemon. The first start compiles the solver, which takes a while.", flush=True
    )
    with spawn_daemon() as daemon, Client(daemon.address) as client, client.stream() as stream:
        print(f"It serves gRPC on {daemon.address}, and metrics at {daemon.metrics_url}")
        print(f"Streaming {arguments.slots} slots of {_ROWS} resource blocks, with 4 antennas.")
        print("Each terminal sends 10 W and asks for 10 dB; every noise power is 1 W.", flush=True)
        statuses: Counter[int] = Counter()
        seconds = []
        powers = []
        margins = []
        for number, slot in enumerate(itertools.islice(fading_slots(_ROWS), arguments.slots)):
            start = time.perf_counter()
            solution = stream.solve(*slot)
            seconds.append(time.perf_counter() - start)
            ok = solution.status == Status.OK
            sinrs = sinrs_db(slot, solution.matrix)
            targets = np.array([[terminal.sinr_target_db] for terminal in slot[:2]])
            statuses.update(solution.status.tolist())
            powers.append(solution.power_watts[ok])
            margins.append(np.min((sinrs - targets)[:, ok], initial=np.inf))
            if number == 0:
                _show_row(solution, sinrs, int(np.argmax(ok)))
        metrics = daemon.scrape()

    power = np.percentile(np.concatenate(powers), [50, 95])
    margin = np.min(margins)
    latency = np.percentile(seconds, [50, 99]) * 1e6
    print("\nAll slots")
    print("  rows        " + ", ".join(f"{n} {Status(s).name}" for s, n in statuses.most_common()))
    print(f"  SINR        at worst {margin:+.6f} dB from its target, recomputed from the matrices")
    print(f"  power       median {power[0]:.1f} W, 95th percentile {power[1]:.1f} W")
    print(f"  round trip  median {latency[0]:.0f} us, 99th percentile {latency[1]:.0f} us")
    print("\nScraped from the daemon")
    for name in _SHOWN_METRICS:
        print(f"  {name} {metrics[name]:.9g}")
    if not margin >= -COMPLEX64_TOLERANCE_DB:
        print(f"\nFAILED: an OK row misses its target by more than {COMPLEX64_TOLERANCE_DB} dB")
        return 1
    return 0


def _show_row(solution: Solution, sinrs: NDArray[np.float64], row: int) -> None:
    print(f"\nThe matrix for resource block {row} of the first slot")
    for weights in solution.matrix[row]:
        print("  " + "  ".join(f"{weight:+.4f}" for weight in weights))
    print(f"  SINRs from this matrix: {sinrs[0, row]:.4f} dB and {sinrs[1, row]:.4f} dB")
    print(
        f"  power: {solution.power_watts[row]:.3f} W, "
        f"proven within {solution.gap_db[row]:.1e} dB of the least possible"
    )
