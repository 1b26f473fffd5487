"""Keep the memory that the daemon holds within its budget.

gRPC buffers megabytes for each call before a handler learns of them, and has no quota that Python
can set. So the daemon watches its own size, and sheds the calls most likely to hold the memory.
"""

import mmap
import os
import threading
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import NoReturn

from grpc import StatusCode

from relayd.server.config.memory_budget import CODE_BYTES, MemoryBudget
from relayd.server.process.tuning import release_heap
from relayd.server.rpc.admission import Pool, Router
from relayd.server.rpc.calls import RefusalError
from relayd.server.rpc.grpc_private import call_lock
from relayd.wire.limits import MIB

# About as fast as gRPC can read from loopback.
_FASTEST_GROWTH_PER_SECOND = 4096 * MIB
# Looking more often would take the GIL from requests.
_SHORTEST_SLEEP_SECONDS = 0.005
# A call that has made no progress for this long counts as stalled.
_STALLED_SECONDS = 0.05
_TRIM_INTERVAL_SECONDS = 1.0
# So few small calls cannot hold enough to matter.
_SPARED_CALLS = 8
# A response that left no room for the solver's own memory would be shed every time.
_SOLVER_BYTES = 3 * MIB
_STATM_BYTES = 128
_SHORT = "the daemon is short of memory for large requests and large responses; try again"


class ShortageError(RefusalError):
    """Work does not fit beside what the daemon holds now."""

    def __init__(self, needed: int, free: int) -> None:
        super().__init__(StatusCode.RESOURCE_EXHAUSTED, _SHORT)
        # In place of `details`, if there is no other call whose end could make room.
        self.details_if_alone = (
            f"this needs {needed / MIB:.1f} MiB of memory, and max_memory_bytes leaves "
            f"{max(free, 0) / MIB:.1f} MiB with no other large call in progress; "
            "ask for fewer rows, close any lanes, or raise the limit"
        )


class MemoryGuard:
    def __init__(self, budget: MemoryBudget) -> None:
        self.budget = budget
        self._reserved = 0
        self._lane_bytes = 0
        self._lock = threading.Lock()
        # Kept open, so that it can be read when descriptors have run out.
        self._statm = os.open("/proc/self/statm", os.O_RDONLY)
        # A sandbox such as gVisor reports none of the resident pages as shared.
        self._sees_shared = self._resident_and_shared()[1] > 0

    def held(self) -> int:
        """The bytes that Linux cannot reclaim. It can drop code, and read that again later."""
        resident, shared = self._resident_and_shared()
        if self._sees_shared:
            return resident - shared + self._lane_bytes
        return resident - CODE_BYTES

    def free(self, is_alone: bool = False) -> int:
        most = self.budget.alone_above - _SOLVER_BYTES if is_alone else self.budget.refuse_above
        return most - self.held() - self._reserved

    def check(self, size: int, is_alone: bool = False) -> None:
        """Refuse unless `size` more bytes fit."""
        if size > self.free(is_alone):
            release_heap()
            if size > (free := self.free(is_alone)):
                raise ShortageError(size, free)

    @contextmanager
    def reserve(self, size: int, is_alone: bool = False) -> Iterator[None]:
        """Count `size` bytes as taken while they are being allocated and filled."""
        with self._lock:
            self.check(size, is_alone)
            self._reserved += size
        try:
            yield
        finally:
            with self._lock:
                self._reserved -= size

    @contextmanager
    def holding_lane(self, size: int) -> Iterator[None]:
        """Linux counts a lane's pages as shared, like code, but has no file to drop them to."""
        with self._lock:
            self._lane_bytes += size
        try:
            yield
        finally:
            with self._lock:
                self._lane_bytes -= size

    def watch(self, router: Router, solving: tuple[Pool, ...]) -> NoReturn:
        """Look again before memory could have run out, which for a small daemon is seldom."""
        last_trim = 0.0
        while True:
            held = self.held()
            now = time.perf_counter()
            is_full = held > self.budget.refuse_above and not self._is_spared(router, held)
            refusal = RefusalError(StatusCode.RESOURCE_EXHAUSTED, _SHORT) if is_full else None
            for pool in solving:
                pool.memory_refusal = refusal
            if is_full:
                _shed(router, is_urgent=held > self.budget.shed_above)
            is_tight = held > self.budget.trim_above
            if is_full or (is_tight and now > last_trim + _TRIM_INTERVAL_SECONDS):
                release_heap()
                last_trim = now
            room = self.budget.refuse_above - held
            time.sleep(max(room / _FASTEST_GROWTH_PER_SECOND, _SHORTEST_SLEEP_SECONDS))

    def _is_spared(self, router: Router, held: int) -> bool:
        """Whether the excess is one large response, which was admitted for being alone."""
        large = [call.has_large_response for call in router.calls() if not call.is_small]
        return large == [True] and held <= self.budget.alone_above

    def _resident_and_shared(self) -> tuple[int, int]:
        resident, shared = os.pread(self._statm, _STATM_BYTES, 0).split()[1:3]
        return int(resident) * mmap.PAGESIZE, int(shared) * mmap.PAGESIZE


def _shed(router: Router, is_urgent: bool) -> None:
    """The longest stalled go first. A small call may be in the middle of a large request."""
    calls = [call for call in router.calls() if not call.shed_reason]
    calls.sort(key=lambda call: call.last_progress)
    cutoff = time.perf_counter() - _STALLED_SECONDS
    chosen = [c for c in calls if not c.is_small and (is_urgent or c.last_progress < cutoff)]
    if is_urgent:
        chosen += [call for call in calls if call.is_small][:-_SPARED_CALLS]
    with ExitStack() as locks:
        # Each cancellation lets go of the GIL. These locks halt gRPC's polling thread, which would
        # take it every time to copy a large request, while the others went on growing.
        for call in chosen:
            locks.enter_context(call_lock(call.context))
        for call in chosen:
            call.shed(_SHORT)
