"""A lane with two threads against one, from a C client, and the cores that a carrier would need.

Each round runs one thread and then two, on the same slots. A shared host can slow either core for
seconds on end, so each is run both ways round: one thread has its turn on both cores.
"""

import math
import os
import shutil
import subprocess
import tempfile
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import NamedTuple

import numpy as np

import relayd
from benchmarks.latency import CPUS, PACED_CLIENT_CPU, ROOT, SLOT_SECONDS, lane_pieces
from benchmarks.report import at_least, figure, heading, spread
from relayd.jit.llvm import WIDTH
from relayd.model.slot import Slot
from relayd.server.process.spawn import SpawnedDaemon, spawn_daemon
from relayd.solver.allocation.passes import chunk_count
from relayd.study.channels import fading_slots
from tests.support.option_sets import EVERY_KIND, Case, mixed_cases

THREADS = (1, 2)
CARRIER, RESOURCE_BLOCKS, ANTENNAS = 3276, 273, 4
# How many slots the mix with everything has, by rows. A full carrier's take a megabyte each.
MIXED_SLOTS = {CARRIER: 2 * len(EVERY_KIND), RESOURCE_BLOCKS: 20 * len(EVERY_KIND)}
EVERYTHING = "full share"
# What is left of a slot once the client has copied its channels in, with some to spare.
TIME_LIMIT = {"time_limit_seconds": 400e-6}
NO_WORK = "no work"
NAMES = ("plain", "radio maximize", EVERYTHING)
ROUNDS, ROUND_SECONDS = 40, 0.02
PACED_ROUNDS, PACED_SLOTS = 5, 2160
TARGET_RATIO = 1.6
# With only two cores, the client shares the second thread's and sleeps while it waits.
CLIENT_CPU, WAITING = (CPUS[-3], "spin") if len(CPUS) > 2 else (CPUS[0], "sleep")
DAEMON_SECONDS = 'relayd_request_duration_seconds_sum{rpc="Lane"}'


class Timing(NamedTuple):
    """In seconds, for one number of threads."""

    round_trips: np.ndarray  # (rounds, passes, slots)
    in_daemon: np.ndarray  # each round's mean, from reading a slot's header to its answer

    @property
    def mean_round_trips(self) -> np.ndarray:
        """For each round, the mean over the slots of each one's median."""
        return np.median(self.round_trips, axis=1).mean(axis=1)

    @property
    def slowest_over_mean(self) -> float:
        slots = np.median(self.round_trips, axis=(0, 1))
        return slots.max() / slots.mean()


Timings = dict[tuple[int, str], list[Timing]]  # by rows and options, for each of THREADS
Paced = dict[str, np.ndarray]  # by load: (threads, rounds, slots)


class Controller(NamedTuple):
    """A running threads.c, and the daemon whose lane it has."""

    process: subprocess.Popen
    daemon: SpawnedDaemon

    def send(self, count: int, period: float = 0.0) -> tuple[np.ndarray, float]:
        """Each latency, and the mean time that the daemon measured."""
        before = self.daemon.scrape()[DAEMON_SECONDS]
        print(count, period, file=self.process.stdin, flush=True)
        latencies = np.array(self.process.stdout.readline().split(), float).reshape(count)
        return latencies, (self.daemon.scrape()[DAEMON_SECONDS] - before) / count

    def _swap_cores(self) -> None:
        other = {CPUS[-1]: CPUS[-2], CPUS[-2]: CPUS[-1]}
        tasks = Path(f"/proc/{self.daemon.process.pid}/task").iterdir()
        for thread in (self.process.pid, *(int(task.name) for task in tasks)):
            with suppress(ProcessLookupError):
                cpus = os.sched_getaffinity(thread)
                os.sched_setaffinity(thread, {other.get(cpu, cpu) for cpu in cpus})

    def send_both_ways(self, count: int) -> tuple[np.ndarray, float]:
        """The same, as the means over the two ways of placing the threads on the cores."""
        results = []
        for _ in range(2):
            results.append(self.send(count))
            self._swap_cores()
        latencies, in_daemon = zip(*results, strict=True)
        return np.mean(latencies, axis=0), float(np.mean(in_daemon))


class Rig:
    """A daemon for each of THREADS, which end with `stack`."""

    def __init__(self, stack: ExitStack) -> None:
        self._folder = Path(stack.enter_context(tempfile.TemporaryDirectory()))
        self._program = self._folder / "threads"
        source = ROOT / "benchmarks" / "threads.c"
        subprocess.run(["cc", "-O2", f"-I{ROOT}/include", source, "-o", self._program], check=True)
        self._daemons = []
        for threads in THREADS:
            cpus = ",".join(map(str, CPUS[::-1][:threads]))
            flags = ("--lane-threads", threads, "--lane-cpus", cpus)
            daemon = stack.enter_context(spawn_daemon("--lane-directory", self._folder, *flags))
            self._daemons.append((daemon, stack.enter_context(relayd.Client(daemon.address))))

    @contextmanager
    def controllers(self, slots: list[Slot], is_paced: bool = False) -> Iterator[list[Controller]]:
        """One for each daemon. They have sent every slot once."""
        files = [self._folder / f"slot{number}" for number in range(len(slots))]
        for file, slot in zip(files, slots, strict=True):
            file.write_bytes(lane_pieces(slot))
        pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
        with ExitStack() as stack:
            controllers = []
            for threads, (daemon, client) in zip(THREADS, self._daemons, strict=True):
                # The rest of the host needs a core too, or it takes the lane's or the client's.
                leaves_a_core = is_paced and threads == 1
                cpu, waiting = (
                    (PACED_CLIENT_CPU, "spin") if leaves_a_core else (CLIENT_CPU, WAITING)
                )
                socket_path = client._offer_lane(slots[0].rows, ANTENNAS)
                command = [self._program, socket_path, waiting, *files]
                process = stack.enter_context(subprocess.Popen(command, **pipes))
                os.sched_setaffinity(process.pid, {cpu})
                controllers.append(Controller(process, daemon))
                controllers[-1].send(len(slots))
            yield controllers


def _slots(rows: int, name: str, **options: float) -> list[Slot]:
    return [case.flattened(**options) for case in mixed_cases(name, MIXED_SLOTS[rows], rows)]


def _back_to_back(rig: Rig, slots: list[Slot]) -> list[Timing]:
    with rig.controllers(slots) as controllers:
        passes = math.ceil(ROUND_SECONDS / controllers[0].send(len(slots))[0].sum())
        count = passes * len(slots)
        table = [[each.send_both_ways(count) for each in controllers] for _ in range(ROUNDS)]
    timings = []
    for rounds in zip(*table, strict=True):
        latencies, in_daemon = zip(*rounds, strict=True)
        timings.append(Timing(np.reshape(latencies, (ROUNDS, passes, -1)), np.array(in_daemon)))
    return timings


def _paced(rig: Rig, loads: dict[str, list[Slot]]) -> Paced:
    with ExitStack() as stack:
        controllers = [
            stack.enter_context(rig.controllers(slots, is_paced=True)) for slots in loads.values()
        ]
        table = [
            [[each.send(PACED_SLOTS, SLOT_SECONDS)[0] for each in both] for both in controllers]
            for _ in range(PACED_ROUNDS)
        ]
    return dict(zip(loads, np.moveaxis(table, 0, 2), strict=True))


def measure() -> tuple[Timings, Paced]:
    slots = {rows: {name: _slots(rows, name) for name in NAMES} for rows in MIXED_SLOTS}
    with ExitStack() as stack:
        rig = Rig(stack)
        timings = {
            (rows, name): _back_to_back(rig, each)
            for rows in slots
            for name, each in slots[rows].items()
        }
        loads = {
            f"{RESOURCE_BLOCKS} rows, {EVERYTHING}": slots[RESOURCE_BLOCKS][EVERYTHING],
            f"{RESOURCE_BLOCKS} rows, {EVERYTHING}, time limit": _slots(
                RESOURCE_BLOCKS, EVERYTHING, **TIME_LIMIT
            ),
            f"{CARRIER} rows, plain": slots[CARRIER]["plain"],
            NO_WORK: [Case(next(fading_slots(1)), {"active": False}).flattened()],
        }
        return timings, _paced(rig, loads)


def _threads(count: int) -> str:
    return "1 thread" if count == 1 else f"{count} threads"


def _report_carrier(timings: Timings) -> None:
    heading(f"{CARRIER} rows, with a client that {WAITING}s: us for the mean slot")
    for name in ("plain", EVERYTHING):
        for threads, timing in zip(THREADS, timings[CARRIER, name], strict=True):
            label = f"{name}, {_threads(threads)}"
            figure(f"{label}: submit to answer", spread(timing.mean_round_trips, 1e6))
            figure(f"{label}: in the daemon", spread(timing.in_daemon, 1e6))
    heading("Two threads against one: times faster")
    for name in ("plain", EVERYTHING):
        one, two = timings[CARRIER, name]
        ratio = np.median(one.mean_round_trips / two.mean_round_trips)
        at_least(f"{name}: submit to answer", ratio, TARGET_RATIO)
        at_least(f"{name}: in the daemon", np.median(one.in_daemon / two.in_daemon), TARGET_RATIO)


def _report_paced(paced: Paced) -> None:
    heading("A slot due every 500 us: median and 99th percentile")
    for name, latencies in paced.items():
        for threads, seconds in zip(THREADS, latencies, strict=True):
            percentiles = np.percentile(seconds, [50, 99]) * 1e6
            figure(f"{name}, {_threads(threads)}", "{:8.1f} us{:10.1f} us".format(*percentiles))
    heading("The same: % on time")
    on_time = {name: 100 * np.mean(each <= SLOT_SECONDS, (1, 2)) for name, each in paced.items()}
    for name, shares in on_time.items():
        for threads, share, no_work in zip(THREADS, shares, on_time[NO_WORK], strict=True):
            if name == NO_WORK:
                figure(f"{name}, {_threads(threads)}", f"{share:.4g}")
            else:
                at_least(f"{name}, {_threads(threads)}", share, min(99, round(no_work, 2)))


def _cores_needed(seconds: float, serial: float, rows: int) -> str:
    """Threads take whole chunks, so the one with the most sets the time."""
    chunks = chunk_count(math.ceil(rows / WIDTH))
    for cores in range(1, chunks + 1):
        if seconds * (serial + (1 - serial) * math.ceil(chunks / cores) / chunks) <= SLOT_SECONDS:
            return str(cores)
    return "none"


def _report_estimate(timings: Timings) -> None:
    heading(
        "An ESTIMATE of the cores for 500 us, by Amdahl's law from the daemon's times T1 and T2"
    )
    print(
        "  The serial share is 2 T2 / T1 - 1, so it includes waiting and moving data between cores."
    )
    columns = "{:<9}{:<9}{:<9}{:<11}{}".format
    figure("", columns("T1, us", "T1 / T2", "serial", "mean slot", "slowest"))
    for (rows, name), (one, two) in timings.items():
        # The best round is the nearest to a core that has no busy neighbour.
        first = one.in_daemon.min()
        speed_up = np.median(one.in_daemon / two.in_daemon)
        serial = np.clip(2 / speed_up - 1, 0, 1)
        cores = (_cores_needed(first * each, serial, rows) for each in (1, one.slowest_over_mean))
        measured = (f"{first * 1e6:,.0f}", f"{speed_up:.2f}", f"{serial:.0%}")
        figure(f"{rows} rows, {name}", columns(*measured, *cores))


def main() -> None:
    if len(CPUS) < max(THREADS) or not shutil.which("cc"):
        heading("Lane threads are not measured: they need cc and two CPUs")
        return
    timings, paced = measure()
    _report_carrier(timings)
    _report_paced(paced)
    _report_estimate(timings)


if __name__ == "__main__":
    main()
