"""Keep the daemon's resident memory under 768 MiB.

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

from relayd.server.process.tuning import release_heap
from relayd.server.rpc.admission import Pool, Router
from relayd.server.rpc.calls import RefusalError
from relayd.server.rpc.grpc_private import call_lock
from relayd.wire.limits import MIB

# The first leaves out the lanes. What lies above the last is for data already on its way.
_TIGHT = 256 * MIB
_FULL = 552 * MIB
_URGENT = 600 * MIB
_FASTEST_GROWTH_PER_SECOND = 4096 * MIB
_SHORTEST_SLEEP_SECONDS = 0.005
_STALE_SECONDS = 0.05
_RELEASE_SECONDS = 1.0
# So few light calls cannot hold enough to matter.
_SPARED_CALLS = 8
_SHORT = "the daemon is short of memory for large requests and large responses; try again"


class MemoryGuard:
    def __init__(self) -> None:
        self.is_tight = False
        self._reserved = 0
        self._lock = threading.Lock()
        # Kept open, so that it can be read when descriptors have run out.
        self._statm = os.open("/proc/self/statm", os.O_RDONLY)

    def check(self, size: int) -> None:
        """Refuse unless `size` more bytes fit."""
        if self._resident() + self._reserved + size > _FULL:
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

    def guard(self, router: Router, solving: tuple[Pool, ...]) -> NoReturn:
        """Look again before memory could have run out, which for a small daemon is seldom."""
        released = 0.0
        while True:
            resident = self._resident()
            now = time.perf_counter()
            full = resident > _FULL
            for pool in solving:
                pool.memory_refusal = (
                    RefusalError(StatusCode.RESOURCE_EXHAUSTED, _SHORT) if full else None
                )
            if full:
                _shed(router, is_urgent=resident > _URGENT)
            if full or (self.is_tight and now > released + _RELEASE_SECONDS):
                release_heap()
                released = now
            room = _FULL - resident
            time.sleep(max(room / _FASTEST_GROWTH_PER_SECOND, _SHORTEST_SLEEP_SECONDS))

    def _resident(self) -> int:
        resident, shared = map(int, os.pread(self._statm, 128, 0).split()[1:3])
        self.is_tight = (resident - shared) * mmap.PAGESIZE > _TIGHT
        return resident * mmap.PAGESIZE


def _shed(router: Router, is_urgent: bool) -> None:
    """The stalest go first. A light call may be in the middle of a large request."""
    calls = sorted((c for c in router.calls() if not c.shed_reason), key=lambda c: c.last_progress)
    long_ago = time.perf_counter() - _STALE_SECONDS
    victims = [c for c in calls if not c.is_small and (is_urgent or c.last_progress < long_ago)]
    if is_urgent:
        victims += [c for c in calls if c.is_small][:-_SPARED_CALLS]
    with ExitStack() as locks:
        # Each cancellation lets go of the GIL. These locks halt gRPC's polling thread, which would
        # take it every time to copy a large request, while the others went on growing.
        for call in victims:
            locks.enter_context(call_lock(call.context))
        for call in victims:
            call.shed(_SHORT)
