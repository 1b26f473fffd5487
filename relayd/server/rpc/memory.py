"""Keep the daemon's resident memory within its budget.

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

from relayd.server.config.memory_budget import MemoryBudget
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
_STATM_BYTES = 128
_SHORT = "the daemon is short of memory for large requests and large responses; try again"


class MemoryGuard:
    def __init__(self, budget: MemoryBudget) -> None:
        self.budget = budget
        # Whether freed memory should go back to the system at once, which costs time.
        self.is_tight = False
        self._reserved = 0
        self._lock = threading.Lock()
        # Kept open, so that it can be read when descriptors have run out.
        self._statm = os.open("/proc/self/statm", os.O_RDONLY)

    def resident(self) -> int:
        resident, shared = map(int, os.pread(self._statm, _STATM_BYTES, 0).split()[1:3])
        self.is_tight = (resident - shared) * mmap.PAGESIZE > self.budget.trim_above
        return resident * mmap.PAGESIZE

    def has_room(self, size: int) -> bool:
        return self.resident() + self._reserved + size <= self.budget.refuse_above

    def check(self, size: int) -> None:
        """Refuse unless `size` more bytes fit."""
        if size > self.budget.work:
            details = (
                f"this needs {size // MIB} MiB of memory, and max_memory_bytes leaves "
                f"{self.budget.work // MIB} MiB for all work; send fewer rows at a time"
            )
            raise RefusalError(StatusCode.RESOURCE_EXHAUSTED, details)
        if not self.has_room(size):
            raise RefusalError(StatusCode.RESOURCE_EXHAUSTED, _SHORT)

    @contextmanager
    def reserve(self, size: int) -> Iterator[None]:
        """Count `size` bytes as taken while they are being allocated and filled."""
        with self._lock:
            self.check(size)
            self._reserved += size
        try:
            yield
        finally:
            with self._lock:
                self._reserved -= size

    def watch(self, router: Router, solving: tuple[Pool, ...]) -> NoReturn:
        """Look again before memory could have run out, which for a small daemon is seldom."""
        last_trim = 0.0
        while True:
            resident = self.resident()
            now = time.perf_counter()
            is_full = resident > self.budget.refuse_above
            refusal = RefusalError(StatusCode.RESOURCE_EXHAUSTED, _SHORT) if is_full else None
            for pool in solving:
                pool.memory_refusal = refusal
            if is_full:
                _shed(router, is_urgent=resident > self.budget.shed_above)
            if is_full or (self.is_tight and now > last_trim + _TRIM_INTERVAL_SECONDS):
                release_heap()
                last_trim = now
            room = self.budget.refuse_above - resident
            time.sleep(max(room / _FASTEST_GROWTH_PER_SECOND, _SHORTEST_SLEEP_SECONDS))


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
