"""Open, count and close the daemon's shared-memory lanes. Each has threads of its own."""

import os
import socket
import threading
from collections.abc import Callable
from contextlib import ExitStack, suppress
from dataclasses import dataclass, field
from importlib import import_module
from pathlib import Path

import numpy as np
from grpc import StatusCode

from relayd.lane.layout import Layout, plan_layout
from relayd.lane.region import create_region, free_pages, map_region
from relayd.lane.statistics import LANE_STATISTICS
from relayd.model.arguments import check_antennas
from relayd.server.config.settings import Settings
from relayd.server.lane_sockets import listening_in, prepare_directory
from relayd.server.rpc.calls import RefusalError
from relayd.server.rpc.memory import MemoryGuard
from relayd.server.telemetry.counters import CounterPool, RequestCounts
from relayd.server.telemetry.logs import log
from relayd.wire.limits import MAX_ROWS, MIB

MAX_LANE_BYTES = 64 * MIB
# How long all the lanes together may take to finish their slots when the daemon stops.
_STOP_SECONDS = 1.0


@dataclass
class _Lane:
    """A lane, from the OpenLane call that offers it until its thread ends."""

    # The lowest that was free, below `max_lanes`. It selects the lane's statistics and its CPUs.
    index: int
    layout: Layout
    # The part of `layout.size` that is not extra buffers.
    base_bytes: int
    # Keeps the listening socket, and its file, until the client connects.
    offer: ExitStack = field(default_factory=ExitStack)
    # Counts the lane's memory as taken until it is mapped.
    reservation: ExitStack = field(default_factory=ExitStack)
    # Ends the threads that help the lane's own.
    helpers: ExitStack = field(default_factory=ExitStack)
    team_address: int = 0
    # What the thread may be waiting on: the listener, and then the connection.
    socket_in_use: socket.socket = field(init=False)
    thread: threading.Thread = field(init=False)


class LaneManager:
    """Raises OSError when it is made if lanes are on but could not be opened."""

    def __init__(self, settings: Settings, counter_pool: CounterPool, memory: MemoryGuard) -> None:
        self._settings = settings
        self._counter_pool = counter_pool
        self._memory = memory
        # A row for each index. A later lane adds to it, so that no total ever falls.
        self._statistics = np.zeros(settings.max_lanes, LANE_STATISTICS)
        self._lock = threading.Lock()
        self._lanes: dict[int, _Lane] = {}
        # The compiled loop, while new lanes are admitted.
        self._loop: Callable[..., None] | None = None
        for cpu in settings.lane_cpus or ():
            _check_cpu(cpu)
        if settings.lane_directory:
            prepare_directory(settings.lane_directory)

    def start(self) -> None:
        """Admit lanes. The loop is loaded now, so that opening a lane never has to compile."""
        if self._settings.lane_directory:
            import_module("relayd.lane.helpers")
            from relayd.lane.loop import serve

            self._loop = serve

    def open(self, max_rows: int, max_antennas: int) -> Path:
        """Return the socket that hands the lane to its client."""
        directory = self._settings.lane_directory
        if directory is None:
            details = "the shared-memory lane is off; the daemon's lane_directory turns it on"
            raise RefusalError(StatusCode.FAILED_PRECONDITION, details)
        base = _base_layout(max_rows, max_antennas)
        with self._lock, ExitStack() as on_failure:
            if self._loop is None:
                raise RefusalError(StatusCode.UNAVAILABLE, "the daemon is starting or stopping")
            lane = _Lane(index=self._free_index(), layout=self._fit(base), base_bytes=base.size)
            on_failure.push(lane.offer)
            on_failure.push(lane.reservation)
            on_failure.push(lane.helpers)
            lane.reservation.enter_context(self._memory.reserve(lane.layout.size))
            try:
                lane.socket_in_use = lane.offer.enter_context(listening_in(directory))
                path = Path(lane.socket_in_use.getsockname())
                self._start_helpers(lane)
                lane.thread = threading.Thread(
                    target=self._run, args=(lane, self._loop), daemon=True
                )
                lane.thread.start()
            except (OSError, RuntimeError) as error:
                details = f"the daemon cannot open a lane now: {error}"
                raise RefusalError(StatusCode.RESOURCE_EXHAUSTED, details) from None
            on_failure.pop_all()
            self._lanes[lane.index] = lane
        return path

    def close(self) -> None:
        """Let each loop finish its slot, then tell its client that the daemon has gone."""
        with self._lock:
            self._loop = None
            self._statistics["stop"] = 1
            lanes = list(self._lanes.values())
        for lane in lanes:
            # Wakes the thread, but leaves the client waiting until its slot is answered.
            with suppress(OSError):
                lane.socket_in_use.shutdown(socket.SHUT_RD)
            lane.thread.join(_STOP_SECONDS / len(lanes))

    def refuse_new_lanes(self) -> None:
        with self._lock:
            self._loop = None

    def __len__(self) -> int:
        return len(self._lanes)

    def read(self) -> RequestCounts:
        statistics = self._statistics.copy()
        durations = statistics["seconds"]["counts"].sum(axis=0).tolist()
        return RequestCounts(
            codes={"OK": sum(durations), "INVALID_ARGUMENT": sum(statistics["refused"].tolist())},
            durations=durations,
            seconds=sum(statistics["seconds"]["sum"].tolist()),
            deadline_misses=sum(statistics["late"].tolist()),
        )

    def _free_index(self) -> int:
        for index in range(self._settings.max_lanes):
            if index not in self._lanes:
                return index
        details = f"all {self._settings.max_lanes} lanes are open (max_lanes)"
        raise RefusalError(StatusCode.RESOURCE_EXHAUSTED, details)

    def _fit(self, base: Layout) -> Layout:
        """The layout with the extra buffers if there is room for them, and otherwise `base`."""
        budget = self._memory.budget
        base_bytes = sum(lane.base_bytes for lane in self._lanes.values()) + base.size
        if base_bytes > budget.lanes:
            details = f"the open lanes may take {budget.lanes // MIB} MiB in all (max_memory_bytes)"
            raise RefusalError(StatusCode.RESOURCE_EXHAUSTED, details)
        full = plan_layout(base.max_rows, base.max_antennas)
        all_bytes = sum(lane.layout.size for lane in self._lanes.values()) + full.size
        has_room = all_bytes - base_bytes <= budget.lane_extras and full.size <= self._memory.free()
        return full if has_room else base

    def _run(self, lane: _Lane, loop: Callable[..., None]) -> None:
        """The lane's thread. Nothing may escape it, because a thread's death ends the daemon."""
        try:
            with lane.reservation, lane.helpers:
                with lane.offer:
                    connection, _ = lane.socket_in_use.accept()
                with connection:
                    lane.socket_in_use = connection
                    self._pin(lane)
                    self._serve(lane, connection, loop)
        except (OSError, MemoryError) as error:
            log.warning("a lane was not set up: %s", error)
        except Exception:
            log.exception("a lane failed, and is closed")
        finally:
            with self._lock:
                del self._lanes[lane.index]

    def _cpus(self, lane: _Lane) -> list[int | None]:
        """Where the lane's own thread is pinned, and then each helper; None for anywhere."""
        cpus = self._settings.lane_cpus or (None,)
        threads = self._settings.lane_threads
        return [cpus[(lane.index * threads + each) % len(cpus)] for each in range(threads)]

    def _start_helpers(self, lane: _Lane) -> None:
        from relayd.lane.helpers import Team

        if cpus := self._cpus(lane)[1:]:
            team = Team(cpus, self._settings.lane_spin_seconds)
            lane.helpers.callback(team.close)
            lane.team_address = team.address

    def _pin(self, lane: _Lane) -> None:
        if (cpu := self._cpus(lane)[0]) is not None:
            os.sched_setaffinity(0, {cpu})

    def _serve(self, lane: _Lane, connection: socket.socket, loop: Callable[..., None]) -> None:
        """Hand the memory to the client, and answer its slots until either end stops."""
        with ExitStack() as resources:
            descriptor = create_region(lane.layout)
            resources.callback(os.close, descriptor)
            region, address = map_region(descriptor)
            resources.enter_context(region)
            resources.enter_context(self._memory.holding_lane(lane.layout.size))
            lane.reservation.close()
            solver_counters = self._counter_pool.borrow()
            resources.callback(self._counter_pool.give_back, solver_counters)
            socket.send_fds(connection, [b"\0"], [descriptor])
            loop(
                address,
                connection.fileno(),
                lane.layout,
                self._settings.policy,
                solver_counters,
                self._statistics[lane.index :],
                self._settings.lane_spin_seconds,
                self._settings.slot_deadline_seconds,
                lane.team_address,
            )
            # If it is the daemon that stops, the client may still be reading its last answer.
            if not self._statistics["stop"][lane.index]:
                free_pages(region)


def _check_cpu(cpu: int) -> None:
    """Only trying tells: a thread may leave the process's affinity, but not its cpuset."""
    affinity = os.sched_getaffinity(0)
    try:
        os.sched_setaffinity(0, {cpu})
    except OSError as error:
        details = f"lane_cpus names CPU {cpu}, which is offline or outside the daemon's cpuset"
        raise ValueError(f"{details}: {error.strerror}") from None
    os.sched_setaffinity(0, affinity)


def _base_layout(max_rows: int, max_antennas: int) -> Layout:
    """The layout without extra buffers, or a ValueError if no lane may be that large."""
    if not 1 <= max_rows <= MAX_ROWS:
        raise ValueError(f"max_rows must be 1 to {MAX_ROWS}, not {max_rows}")
    check_antennas("max_antennas", max_antennas)
    base = plan_layout(max_rows, max_antennas, with_extras=False)
    if base.size > MAX_LANE_BYTES:
        raise ValueError(
            f"max_rows {max_rows} with max_antennas {max_antennas} needs {base.size // MIB} MiB; "
            f"the most for a lane is {MAX_LANE_BYTES // MIB} MiB"
        )
    return base
