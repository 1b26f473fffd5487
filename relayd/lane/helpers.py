"""The threads that help a lane's own with each slot, in a compiled loop with no GIL."""

import ctypes
import os
import threading
from collections.abc import Sequence

import numpy as np
from numba import njit, typeof

from relayd.jit.atomics import add_in_order, load_acquire, pause
from relayd.jit.cache import compile_cached
from relayd.jit.llvm import inlined
from relayd.jit.system import call_address, call_c, monotonic_seconds
from relayd.jit.team import (
    BUSY,
    CHUNKS_LEFT,
    CLIENT_CPU,
    SEMAPHORE,
    SLEEPERS,
    STOP,
    TEAM,
    YIELD_AFTER_SECONDS,
)
from relayd.lane.waiting import would_starve
from relayd.model import slot
from relayd.model.slot import RECORD
from relayd.solver.slots.kernel import KERNEL

_LIBC = ctypes.CDLL(None)


@inlined
def _help_while_awake(team: int, kernel: int, record: int, spin_seconds: float) -> None:
    """Return once no slot has come for `spin_seconds`."""
    last_chunk = last_slot = monotonic_seconds()
    while not load_acquire(team + STOP):
        if load_acquire(team + CHUNKS_LEFT):
            call_address(kernel, (record,))
            last_chunk = monotonic_seconds()
        now = monotonic_seconds()
        if load_acquire(team + BUSY):
            last_slot = now
        elif now - last_slot > spin_seconds:
            return
        if now - last_chunk < YIELD_AFTER_SECONDS:
            pause()
            continue
        own_cpu = call_c("sched_getcpu", (0,)) + 1
        if now > last_slot and would_starve(own_cpu, load_acquire(team + CLIENT_CPU)):
            return
        call_c("sched_yield", (0,))


def _help(team: int, kernel: int, record: int, spin_seconds: float) -> None:
    """A helper that falls asleep just as a slot starts misses that slot, which only costs time."""
    while not load_acquire(team + STOP):
        add_in_order(team + SLEEPERS, 1)
        call_c("sem_wait", (team + SEMAPHORE,))
        _help_while_awake(team, kernel, record, spin_seconds)


_compiled_help = compile_cached(njit, tuple(map(typeof, (0, 0, 0, 0.0))), _help, nogil=True)


class Team:
    """A lane's helpers, one for each of `cpus`, where None leaves a helper unpinned.

    Raises RuntimeError or OSError if one cannot start, and then none is left running.
    """

    def __init__(self, cpus: Sequence[int | None], spin_seconds: float) -> None:
        self.words = np.zeros(1, TEAM)
        self.words["threads"] = len(cpus) + 1
        self._semaphore = ctypes.c_void_p(self.address + SEMAPHORE)
        self._threads: list[threading.Thread] = []
        _LIBC.sem_init(self._semaphore, 0, 0)
        try:
            for number, cpu in enumerate(cpus, start=1):
                thread = threading.Thread(
                    target=self._run, args=(number, spin_seconds), daemon=True
                )
                thread.start()
                self._threads.append(thread)
                if cpu is not None and thread.native_id:
                    os.sched_setaffinity(thread.native_id, {cpu})
        except BaseException:
            self.close()
            raise

    @property
    def address(self) -> int:
        return int(self.words.ctypes.data)

    def close(self) -> None:
        """End the helpers. Call it only between slots."""
        self.words["stop"] = 1
        for _ in self._threads:
            _LIBC.sem_post(self._semaphore)
        for thread in self._threads:
            thread.join()

    def _run(self, number: int, spin_seconds: float) -> None:
        record = np.zeros(1, RECORD)
        record["thread"] = number
        record["addresses"][0, slot.TEAM_BUFFER] = self.address
        _compiled_help(self.address, KERNEL.address, record.ctypes.data, spin_seconds)
