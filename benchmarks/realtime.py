"""A controller under SCHED_FIFO on its lane's core, against an ordinary one in the same place.

Every case runs in every round. Real-time work is bounded: each client makes a fixed number of
round trips, and a lane spins for 2 ms at most.
"""

import os
import shutil
import subprocess
import tempfile
import time
from collections import defaultdict
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from itertools import product
from pathlib import Path

import numpy as np

import relayd
from benchmarks.report import at_most, figure, heading, spread
from relayd.server.process.spawn import spawn_daemon
from relayd.study.channels import Scenario, fading_slots

ROOT = Path(__file__).parents[1]
ROUNDS = 15
TRIPS = 200
ROWS = (1, 273)
ANTENNAS = 4
TARGET_RATIO = 3
CPU = max(os.sched_getaffinity(0))
# The priorities of the client and of the daemon, where 0 is the ordinary scheduler.
BASELINE = "both ordinary"
PRIORITIES = {
    BASELINE: (0, 0),
    "real-time client": (2, 0),
    "real-time daemon": (0, 1),
    "both real-time": (2, 1),
}
# The median round trip of each round in seconds, by language, rows and priorities.
Medians = dict[tuple[str, int, str], list[float]]


@contextmanager
def _scheduled(priority: int, cpus: set[int]) -> Iterator[None]:
    """For this thread, and for the processes that it starts."""
    affinity = os.sched_getaffinity(0)
    os.sched_setscheduler(
        0, os.SCHED_FIFO if priority else os.SCHED_OTHER, os.sched_param(priority)
    )
    os.sched_setaffinity(0, cpus)
    try:
        yield
    finally:
        os.sched_setscheduler(0, os.SCHED_OTHER, os.sched_param(0))
        os.sched_setaffinity(0, affinity)


def _from_python(client: relayd.Client, scenario: Scenario, priority: int) -> list[float]:
    seconds = []
    rows = len(scenario.terminal1.channel)
    with client.lane(max_rows=rows, max_antennas=ANTENNAS) as lane, _scheduled(priority, {CPU}):
        for _ in range(TRIPS):
            started = time.perf_counter()
            lane.solve(*scenario)
            seconds.append(time.perf_counter() - started)
    return seconds


def _from_c(client: relayd.Client, scenario: Scenario, priority: int, program: Path) -> list[float]:
    channels = program.with_name("channels")
    np.stack([scenario.terminal1.channel, scenario.terminal2.channel]).tofile(channels)
    socket_path = client._offer_lane(len(scenario.terminal1.channel), ANTENNAS)
    with _scheduled(priority, {CPU}):
        printed = subprocess.check_output([program, socket_path, str(TRIPS), channels])
    return [float(word) for word in printed.split()]


def measure() -> Medians:
    with ExitStack() as stack:
        folder = Path(stack.enter_context(tempfile.TemporaryDirectory()))
        program = folder / "realtime"
        source = ROOT / "benchmarks" / "realtime.c"
        subprocess.run(["cc", "-O2", f"-I{ROOT}/include", source, "-o", program], check=True)
        clients = {}
        # The ordinary daemon comes first, so that nothing is compiled at real-time priority.
        for priority in (0, 1):
            with _scheduled(priority, os.sched_getaffinity(0)):
                flags = ("--lane-directory", folder, "--lane-cpus", CPU)
                daemon = stack.enter_context(spawn_daemon(*flags))
            clients[priority] = stack.enter_context(relayd.Client(daemon.address))

        medians = defaultdict(list)
        for _, rows, name in product(range(ROUNDS), ROWS, PRIORITIES):
            priority, daemon_priority = PRIORITIES[name]
            case = (clients[daemon_priority], next(fading_slots(rows, ANTENNAS)), priority)
            medians["C", rows, name].append(np.median(_from_c(*case, program)))
            medians["Python", rows, name].append(np.median(_from_python(*case)))
        return medians


def _report(medians: Medians) -> None:
    heading("Both ends of a lane on one core: median round trip in us")
    cases = list(product(("C", "Python"), ROWS, PRIORITIES))
    labels = {case: "{}, {} rows, {}".format(*case).replace(" 1 rows", " 1 row") for case in cases}
    for case in cases:
        figure(labels[case], spread(medians[case], 1e6))
    heading(f"Ratios to {BASELINE}")
    for case in cases:
        language, rows, name = case
        if name != BASELINE:
            ratios = np.divide(medians[case], medians[language, rows, BASELINE])
            at_most(labels[case], float(np.median(ratios)), TARGET_RATIO)


def _may_use_real_time() -> bool:
    try:
        with _scheduled(max(map(max, PRIORITIES.values())), {CPU}):
            return True
    except PermissionError:
        return False


def main() -> None:
    if shutil.which("cc") and _may_use_real_time():
        _report(measure())
    else:
        heading("Real-time priority is not measured: it needs cc, and CAP_SYS_NICE or `ulimit -r`")


if __name__ == "__main__":
    main()
