"""Round trips from a C++ client: the daemon against empty grpcio servers, and the lane.

Every case runs in every round, while the daemon is scraped ten times a second.
"""

import os
import struct
import subprocess
import sys
import tempfile
import threading
import urllib.request
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path

import grpc
import numpy as np

import relayd
from benchmarks.empty_server import KINDS
from benchmarks.report import at_least, at_most, figure, heading
from relayd.bench.transports import pair_request
from relayd.client.messages import encode_slot_request
from relayd.lane.header import pack_header
from relayd.lane.layout import ROWS, plan_layout
from relayd.model.arguments import make_slot
from relayd.model.fields import FIELDS
from relayd.model.slot import Slot
from relayd.server.process.spawn import SpawnedDaemon, spawn_daemon
from relayd.study.channels import fading_slots
from relayd.wire import SERVICE

ROOT = Path(__file__).parents[1]
ROUNDS, TRIPS = 100, 200
PACED_ROUNDS, PACED_SLOTS, SLOT_SECONDS = 10, 2000, 500e-6
PER_ROW = "stream, 273 rows, a noise for each"
FULL_CARRIER, NO_WORK = "lane, 3276 rows, paced", "lane, no work, paced"
CPUS = sorted(os.sched_getaffinity(0))
LANE_CPU, CLIENT_CPU = CPUS[-1], CPUS[max(len(CPUS) - 2, 0)]
# A scrape needs a core too. With only two, a paced client does better to share the lane's.
PACED_CLIENT_CPU = CLIENT_CPU if len(CPUS) > 2 else LANE_CPU
Driver = Callable[..., np.ndarray]
Latencies = dict[str, np.ndarray]


class Rig:
    """Starts clients and empty servers, and ends them all with `stack`."""

    def __init__(self, stack: ExitStack, folder: Path) -> None:
        self._stack, self._folder, self._driver = stack, folder, folder / "driver"
        libraries = subprocess.check_output(["pkg-config", "--libs", "grpc++"], text=True).split()
        source = ROOT / "benchmarks" / "driver.cc"
        command = ["c++", "-O2", "-std=c++17", f"-I{ROOT}/include", source, "-o", self._driver]
        subprocess.run([*command, *libraries], check=True)

    def _start(self, *command: object) -> subprocess.Popen:
        pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
        return self._stack.enter_context(subprocess.Popen(map(str, command), cwd=ROOT, **pipes))

    def empty_server(self, kind: str, *sizes: int) -> str:
        server = self._start(sys.executable, "-m", "benchmarks.empty_server", kind, *sizes)
        return f"127.0.0.1:{int(server.stdout.readline())}"

    def client(self, mode: str, address: str, method: str, request: bytes, cpus=CPUS) -> Driver:
        path = self._folder / "request"
        path.write_bytes(request)
        process = self._start(self._driver, mode, address, method, path)
        os.sched_setaffinity(process.pid, cpus)

        def drive(count: int, period: float = 0.0) -> np.ndarray:
            print(count, period, file=process.stdin, flush=True)
            return np.array(process.stdout.readline().split(), float).reshape(count)

        drive(TRIPS)
        return drive


@contextmanager
def _scraping(daemon: SpawnedDaemon) -> Iterator[None]:
    stop, opener = threading.Event(), urllib.request.build_opener(urllib.request.ProxyHandler({}))

    def scrape() -> None:
        while not stop.wait(0.1):
            with opener.open(daemon.metrics_url, timeout=10) as page:
                page.read()

    thread = threading.Thread(target=scrape)
    thread.start()
    try:
        yield
    finally:
        stop.set()
        thread.join()


def lane_pieces(request: Slot) -> bytes:
    """What a C client copies into a lane for 4 antennas: each piece after its offset and size."""
    layout = plan_layout(request.rows, 4)
    pieces = {layout.offset(FIELDS[i].lane): array.tobytes() for i, array in request.arrays.items()}
    pieces[ROWS] = pack_header(request)
    return b"".join(struct.pack("<2Q", at, len(each)) + each for at, each in pieces.items())


def _interleave(drivers: dict[str, Driver], rounds: int, *load: float) -> Latencies:
    table = [[drive(*load) for drive in drivers.values()] for _ in range(rounds)]
    return dict(zip(drivers, np.swapaxes(table, 0, 1), strict=True))


def measure() -> tuple[Latencies, Latencies]:
    """Back-to-back and paced latencies, each with shape (rounds, trips)."""
    with ExitStack() as stack:
        folder = Path(stack.enter_context(tempfile.TemporaryDirectory()))
        daemon = stack.enter_context(
            spawn_daemon("--lane-directory", folder, "--lane-cpus", LANE_CPU, "--max-lanes", 8)
        )
        client, rig = stack.enter_context(relayd.Client(daemon.address)), Rig(stack, folder)

        def slot(rows: int, **options):
            return make_slot(*next(fading_slots(rows)), **options)[0]

        def lane(request: Slot, cpu: int = CLIENT_CPU) -> Driver:
            data = lane_pieces(request)
            return rig.client("lane", client._offer_lane(request.rows, 4), "-", data, {cpu})

        pair, carrier = pair_request(next(fading_slots(1))), encode_slot_request(slot(273))
        per_row = make_slot(*next(fading_slots(273))[:2], np.linspace(1, 1.1, 273))[0]
        solve, stream = f"/{SERVICE}/Solve", f"/{SERVICE}/StreamSlots"
        with grpc.insecure_channel(daemon.address, [("grpc.enable_http_proxy", 0)]) as channel:
            sizes = (
                len(channel.unary_unary(solve)(pair)),
                len(next(channel.stream_stream(stream)(iter([carrier])))),
            )
        drivers = {
            "Solve": rig.client("unary", daemon.address, solve, pair),
            "stream, 1 row": rig.client(
                "stream", daemon.address, stream, encode_slot_request(slot(1))
            ),
            "stream, 273 rows": rig.client("stream", daemon.address, stream, carrier),
            PER_ROW: rig.client("stream", daemon.address, stream, encode_slot_request(per_row)),
            "lane, 1 row": lane(slot(1)),
            "lane, 273 rows": lane(slot(273)),
        }
        for kind in KINDS:
            address = rig.empty_server(kind, *sizes)
            drivers[f"empty {kind}, unary"] = rig.client("unary", address, "/Empty/Unary", pair)
            drivers[f"empty {kind}, stream"] = rig.client(
                "stream", address, "/Empty/Stream", carrier
            )
        paced = {
            FULL_CARRIER: lane(slot(3276), PACED_CLIENT_CPU),
            NO_WORK: lane(slot(1, active=False), PACED_CLIENT_CPU),
            "stream, 273 rows, paced": drivers["stream, 273 rows"],
            "empty threaded, stream, paced": drivers["empty threaded, stream"],
        }
        with _scraping(daemon):
            return (
                _interleave(drivers, ROUNDS, TRIPS),
                _interleave(paced, PACED_ROUNDS, PACED_SLOTS, SLOT_SECONDS),
            )


def _report(trips: Latencies, paced: Latencies) -> None:
    heading("Round trips: median and 99th percentile")
    for name, seconds in (trips | paced).items():
        figure(name, "{:8.1f} us{:10.1f} us".format(*np.percentile(seconds, [50, 99]) * 1e6))

    def ratio(numerator: str, denominator: str) -> float:
        return float(np.median(np.median(trips[numerator], 1) / np.median(trips[denominator], 1)))

    heading("Ratios")
    for name, shape in (("Solve", "unary"), ("stream, 273 rows", "stream")):
        empty = min((f"empty {k}, {shape}" for k in KINDS), key=lambda n: np.median(trips[n]))
        at_most(f"{name} / {empty}: median", ratio(name, empty), 1.3)
        tails = [np.percentile(trips[case], 99) for case in (name, empty)]
        at_most(f"{name} / {empty}: 99th percentile", tails[0] / tails[1], 1.5)
    at_most("a noise for each row / one for the slot", ratio(PER_ROW, "stream, 273 rows"), 1.1)
    at_least("stream / lane, 1 row", ratio("stream, 1 row", "lane, 1 row"), 50)
    at_least("stream / lane, 273 rows", ratio("stream, 273 rows", "lane, 273 rows"), 8)

    heading("With a slot due every 500 us: % on time")
    on_time = {name: 100 * np.mean(seconds <= SLOT_SECONDS) for name, seconds in paced.items()}
    for name, share in on_time.items():
        figure(name, f"{share:.4g}")


def _plot(latencies: Latencies, path: str) -> None:
    from matplotlib.figure import Figure

    axes = Figure(figsize=(8, 4.2), layout="constrained").subplots()
    for name, seconds in latencies.items():
        if "empty" not in name or "threaded" in name:
            ordered = np.sort(seconds, axis=None) * 1e6
            share = 1 - np.arange(len(ordered)) / len(ordered)
            axes.loglog(ordered, share, "--" if "empty" in name else "-", label=name)
    axes.axvline(SLOT_SECONDS * 1e6, color="black", linewidth=0.8, label="one slot")
    axes.set(xlabel="round trip (µs)", ylabel="share of round trips that take longer")
    axes.set_ylim(1e-3, 1.2)
    axes.grid(alpha=0.3)
    axes.figure.legend(loc="outside right center", frameon=False)
    axes.figure.savefig(path, dpi=110)


def _cpu_ticks() -> np.ndarray:
    """The kernel's accounts of CPU time, of which the last is time stolen by a hypervisor."""
    return np.array(Path("/proc/stat").read_text().split()[1:9], int)


def main(plot: str | None = None) -> None:
    if subprocess.run("pkg-config --exists grpc++", shell=True, check=False).returncode:
        heading("Round trips are not measured: they need g++, pkg-config and libgrpc++-dev")
        return
    before = _cpu_ticks()
    trips, paced = measure()
    ticks = _cpu_ticks() - before
    _report(trips, paced)
    heading(f"A hypervisor took {ticks[-1] / ticks.sum():.1%} of the CPU time during this run")
    if plot:
        _plot(trips | {FULL_CARRIER: paced[FULL_CARRIER]}, plot)


if __name__ == "__main__":
    main(*sys.argv[1:])
