"""Keep the daemon's resident memory under 768 MiB.

gRPC buffers megabytes for each call before a handler learns of them, and has no quota that Python
can set. So the daemon watches its own size, and sheds the calls most likely to hold the memory.
"""

import mmap
import os
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager
from typing import NoReturn

from grpc import StatusCode

from relayd.server.process.tuning import release_heap
from relayd.server.rpc.admission import Pool, Router
from relayd.server.rpc.calls import RefusalError
from relayd.wire.limits import MIB

# The first leaves out the lanes. What lies above the last is for data already on its way.
_TIGHT, _NO_LARGE_WORK, _SHED_HEAVY, _SHED_ANY = 256 * MIB, 528 * MIB, 560 * MIB, 584 * MIB
_FASTEST_GROWTH_PER_SECOND = 4096 * MIB
_SHORTEST_SLEEP_SECONDS, _STALE_SECONDS, _RELEASE_SECONDS = 0.005, 0.05, 1.0
_SHORT = "the daemon is short of memory for large requests and large responses; try again"


class Memory:
    def __init__(self) -> None:
        self.is_tight = False
        self._promised, self._lock = 0, threading.Lock()
        # Kept open, so that it can be read when descriptors have run out.
        self._statm = os.open("/proc/self/statm", os.O_RDONLY)

    def check(self, size: int) -> None:
        """Refuse unless `size` more bytes fit."""
        if self._resident() + self._promised + size > _NO_LARGE_WORK:
            raise RefusalError(StatusCode.RESOURCE_EXHAUSTED, _SHORT)

    @contextmanager
    def promise(self, size: int) -> Iterator[None]:
        """Count `size` bytes as taken while they are being allocated and filled."""
        with self._lock:
            self.check(size)
            self._promised += size
        try:
            yield
        finally:
            with self._lock:
                self._promised -= size

    def guard(self, router: Router, solving: tuple[Pool, ...]) -> NoReturn:
        """Look again before memory could have run out, which for a small daemon is seldom."""
        released = 0.0
        while True:
            resident, now = self._resident(), time.perf_counter()
            full = resident > _SHED_HEAVY
            for pool in solving:
                pool.short = RefusalError(StatusCode.RESOURCE_EXHAUSTED, _SHORT) if full else None
            if full:
                _shed(router, now, is_urgent=resident > _SHED_ANY)
            if full or (self.is_tight and now > released + _RELEASE_SECONDS):
                release_heap()
                released = now
            room = _SHED_HEAVY - resident
            time.sleep(max(room / _FASTEST_GROWTH_PER_SECOND, _SHORTEST_SLEEP_SECONDS))

    def _resident(self) -> int:
        resident, shared = map(int, os.pread(self._statm, 128, 0).split()[1:3])
        self.is_tight = (resident - shared) * mmap.PAGESIZE > _TIGHT
        return resident * mmap.PAGESIZE


def _shed(router: Router, now: float, is_urgent: bool) -> None:
    calls, long_ago = sorted(router.calls(), key=lambda call: call.since), now - _STALE_SECONDS
    victims = [c for c in calls if not c.is_light and (is_urgent or c.since < long_ago)]
    if is_urgent:
        light = [c for c in calls if c.is_light and c.since < long_ago and not c.shed_because]
        # The stalest half goes too, less those whose memory is about to come back.
        leaving = sum(c.since > long_ago for c in calls if c.shed_because or not c.is_light)
        victims += light[: max(len(light) - leaving, 0) // 2]
    for call in victims:
        call.shed(_SHORT)
