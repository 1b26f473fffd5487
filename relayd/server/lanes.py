"""Open, count and close the daemon's shared-memory lanes. Each has a thread of its own."""

import os
import secrets
import socket
import stat
import threading
from collections.abc import Callable
from contextlib import ExitStack, suppress
from pathlib import Path

import numpy as np
from grpc import StatusCode

from relayd.lane.layout import Layout, plan_layout
from relayd.lane.region import create_region, map_region
from relayd.lane.statistics import LANE_STATISTICS
from relayd.model.arguments import check_antennas
from relayd.server.config.settings import Settings
from relayd.server.rpc.calls import RefusalError
from relayd.server.telemetry.counters import CounterPool, RequestCounts
from relayd.server.telemetry.logs import log
from relayd.wire.limits import MAX_ROWS, MIB

CONNECT_SECONDS = 10.0
MAX_LANE_BYTES = 64 * MIB
MAX_BYTES_OF_ALL_LANES = 256 * MIB
# The extra buffers count apart, so that they never cost a client that has no use for them its lane.
MAX_BYTES_OF_ALL_EXTRAS = 128 * MIB
_SOCKET_MODE = 0o660
_DIRECTORY_MODE = 0o750
_STOP_SECONDS = 1.0


Sizes = tuple[int, int]  # in bytes: layout 1's buffers, and the extras


class LaneManager:
    """Raises OSError when it is made if lanes are on but could not be opened."""

    def __init__(self, settings: Settings, counter_pool: CounterPool) -> None:
        self._settings = settings
        self._counter_pool = counter_pool
        self.is_enabled = settings.lane_directory is not None
        self._statistics = np.zeros(settings.max_lanes, LANE_STATISTICS)
        self._lock = threading.Lock()
        self._taken: dict[int, tuple[threading.Thread, list[socket.socket], Sizes]] = {}
        self._serve: Callable[..., None] | None = None
        for cpu in settings.lane_cpus or ():
            _check_cpu(cpu)
        if directory := settings.lane_directory:
            try:
                with suppress(FileExistsError):
                    directory.mkdir(_DIRECTORY_MODE)
                    # The umask must not lock the group out.
                    directory.chmod(_DIRECTORY_MODE | directory.stat().st_mode & stat.S_ISGID)
                with ExitStack() as trial:
                    _listen(directory, trial)
            except OSError as error:
                reason = error.strerror or error
                raise OSError(
                    f"cannot make sockets in lane_directory {directory}: {reason}"
                ) from None

    def load(self) -> None:
        """Compile the loop now, so that opening a lane never has to."""
        if self.is_enabled:
            from relayd.lane.loop import serve

            self._serve = serve

    def open(self, max_rows: int, max_antennas: int, check_memory: Callable[[int], None]) -> Path:
        """Return the socket that hands the lane to its client."""
        directory = self._settings.lane_directory
        if directory is None:
            details = "the shared-memory lane is off; the daemon's lane_directory turns it on"
            raise RefusalError(StatusCode.FAILED_PRECONDITION, details)
        plain = _checked_layout(max_rows, max_antennas)
        lane = plan_layout(max_rows, max_antennas)
        with self._lock, ExitStack() as resources:
            if self._serve is None:
                raise RefusalError(StatusCode.UNAVAILABLE, "the daemon is starting or stopping")
            index = min(set(range(len(self._statistics))) - self._taken.keys(), default=None)
            if index is None:
                details = f"all {len(self._statistics)} lanes are open (max_lanes)"
                raise RefusalError(StatusCode.RESOURCE_EXHAUSTED, details)
            taken = [sizes for *_, sizes in self._taken.values()]
            if plain.size + sum(size for size, _ in taken) > MAX_BYTES_OF_ALL_LANES:
                details = f"the open lanes may take {MAX_BYTES_OF_ALL_LANES // MIB} MiB in all"
                raise RefusalError(StatusCode.RESOURCE_EXHAUSTED, details)
            if lane.size - plain.size + sum(size for _, size in taken) > MAX_BYTES_OF_ALL_EXTRAS:
                lane = plain
            check_memory(lane.size)
            listening = ExitStack()
            try:
                listener, path = _listen(directory, resources.enter_context(listening))
                sockets = [listener]
                arguments = (self._serve, index, lane, sockets, listening)
                thread = threading.Thread(target=self._run, args=arguments, daemon=True)
                thread.start()
            except (OSError, RuntimeError) as error:
                details = f"the daemon cannot open a lane now: {error}"
                raise RefusalError(StatusCode.RESOURCE_EXHAUSTED, details) from None
            resources.pop_all()
            self._taken[index] = thread, sockets, (plain.size, lane.size - plain.size)
        return path

    def close(self) -> None:
        """Let each loop finish its slot, then tell its client that the daemon has gone."""
        with self._lock:
            self._serve = None
            self._statistics["stop"] = 1
            taken = list(self._taken.values())
        for thread, sockets, _ in taken:
            for endpoint in sockets:
                # Wakes the thread, but leaves the client waiting until its slot is answered.
                with suppress(OSError):
                    endpoint.shutdown(socket.SHUT_RD)
            thread.join(_STOP_SECONDS / len(taken))

    def __len__(self) -> int:
        return len(self._taken)

    def read(self) -> RequestCounts:
        statistics = self._statistics.copy()
        durations = statistics["seconds"]["counts"].sum(axis=0).tolist()
        codes = {"OK": sum(durations), "INVALID_ARGUMENT": sum(statistics["refused"].tolist())}
        seconds = sum(statistics["seconds"]["sum"].tolist())
        late = sum(statistics["late"].tolist())
        return RequestCounts(codes, durations, seconds, late)

    def _run(
        self,
        serve: Callable[..., None],
        index: int,
        lane: Layout,
        sockets: list[socket.socket],
        listening: ExitStack,
    ) -> None:
        settings = self._settings
        try:
            with listening:
                connection, _ = sockets[0].accept()
            with connection, ExitStack() as resources:
                sockets.append(connection)
                if settings.lane_cpus:
                    os.sched_setaffinity(0, {settings.lane_cpus[index % len(settings.lane_cpus)]})
                descriptor = create_region(lane)
                resources.callback(os.close, descriptor)
                memory, address = map_region(descriptor)
                resources.enter_context(memory)
                solver_counters = self._counter_pool.borrow()
                resources.callback(self._counter_pool.give_back, solver_counters)
                socket.send_fds(connection, [b"\0"], [descriptor])
                counts = self._statistics[index:]
                timing = settings.lane_spin_seconds, settings.slot_deadline_seconds
                serve(
                    address,
                    connection.fileno(),
                    lane,
                    settings.policy,
                    solver_counters,
                    counts,
                    *timing,
                )
        except (OSError, MemoryError) as error:
            log.warning("a lane was not set up: %s", error)
        finally:
            with self._lock:
                del self._taken[index]


def _check_cpu(cpu: int) -> None:
    """Only trying tells: a thread may leave the process's affinity, but not its cpuset."""
    affinity = os.sched_getaffinity(0)
    try:
        os.sched_setaffinity(0, {cpu})
    except OSError as error:
        details = f"lane_cpus names CPU {cpu}, which is offline or outside the daemon's cpuset"
        raise ValueError(f"{details}: {error.strerror}") from None
    os.sched_setaffinity(0, affinity)


def _checked_layout(max_rows: int, max_antennas: int) -> Layout:
    if not 1 <= max_rows <= MAX_ROWS:
        raise ValueError(f"max_rows must be 1 to {MAX_ROWS}, not {max_rows}")
    check_antennas("max_antennas", max_antennas)
    lane = plan_layout(max_rows, max_antennas, with_extras=False)
    if lane.size > MAX_LANE_BYTES:
        raise ValueError(
            f"max_rows {max_rows} with max_antennas {max_antennas} needs {lane.size // MIB} MiB; "
            f"the most for a lane is {MAX_LANE_BYTES // MIB} MiB"
        )
    return lane


def _listen(directory: Path, resources: ExitStack) -> tuple[socket.socket, Path]:
    path = directory.absolute() / f"lane-{secrets.token_hex(8)}"
    listener = resources.enter_context(socket.socket(socket.AF_UNIX))
    listener.bind(str(path))
    resources.callback(path.unlink, missing_ok=True)
    # Nobody can connect before `listen`, so the mode is never looser than this.
    path.chmod(_SOCKET_MODE)
    listener.listen(1)
    listener.settimeout(CONNECT_SECONDS)
    return listener, path
