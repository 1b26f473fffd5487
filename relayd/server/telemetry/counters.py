"""What requests leave behind for the metrics, kept cheaply enough for the hot path."""

import threading
from bisect import bisect_left
from typing import NamedTuple

import grpc
import numpy as np

from relayd.model.solver_counters import (
    DURATION_BOUNDS_SECONDS,
    SOLVER_COUNTERS,
    SolverCounters,
    new_solver_counters,
)

CODES = (
    *("OK", "CANCELLED", "INVALID_ARGUMENT", "DEADLINE_EXCEEDED"),
    *("RESOURCE_EXHAUSTED", "FAILED_PRECONDITION", "INTERNAL", "UNAVAILABLE"),
)


class RequestCounts(NamedTuple):
    """Totals for one kind of request. A code that is absent counts as zero.

    `durations` has a count for each of DURATION_BOUNDS_SECONDS alone, and one for above them all.
    """

    codes: dict[str, int]
    durations: list[int]
    seconds: float
    deadline_misses: int


class RequestCounter:
    """Counts one RPC's requests, from any thread. Only answered requests are timed."""

    def __init__(self, slot_deadline_seconds: float) -> None:
        self._deadline = slot_deadline_seconds
        self._lock = threading.Lock()
        self._refusals = dict.fromkeys(CODES, 0)
        self._durations = [0] * (len(DURATION_BOUNDS_SECONDS) + 1)
        self._seconds = 0.0
        self._late = 0

    def answered(self, seconds: float) -> None:
        bucket = bisect_left(DURATION_BOUNDS_SECONDS, seconds)
        with self._lock:
            self._durations[bucket] += 1
            self._seconds += seconds
            self._late += seconds > self._deadline

    def refused(self, code: grpc.StatusCode) -> None:
        name = code.name
        with self._lock:
            self._refusals[name] += 1

    def read(self) -> RequestCounts:
        with self._lock:
            codes = self._refusals | {"OK": sum(self._durations)}
            misses = self._late + codes["DEADLINE_EXCEEDED"]
            return RequestCounts(
                codes=codes,
                durations=self._durations.copy(),
                seconds=self._seconds,
                deadline_misses=misses,
            )


class CounterPool:
    """Every set of solver counters. None is ever dropped, so no total ever falls."""

    def __init__(self) -> None:
        self._memory: list[memoryview] = []
        self._spare: list[SolverCounters] = []

    def borrow(self) -> SolverCounters:
        """Counters that nobody else writes to until they are given back."""
        try:
            return self._spare.pop()
        except IndexError:
            solver_counters = new_solver_counters()
            self._memory.append(solver_counters.view(np.uint8).data)
            return solver_counters

    def give_back(self, solver_counters: SolverCounters) -> None:
        self._spare.append(solver_counters)

    def read(self) -> SolverCounters:
        """A copy of them all, as one array."""
        return np.frombuffer(b"".join(self._memory.copy()), SOLVER_COUNTERS)
