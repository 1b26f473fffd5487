"""Open-loop load: each request is due at a fixed time, whether or not the last was answered."""

import gc
import threading
import time
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from relayd.bench.simulation import SimulatedSlot
from relayd.bench.transports import RawAnswer, Transport, sleep_until
from relayd.bench.verification import Answers
from relayd.client.latencies import Latencies

# With this many periods of backlog a request is dropped, so that an overload stays bounded.
MAX_BACKLOG = 64


class Run(NamedTuple):
    latencies: NDArray[np.float64]  # seconds from due to answered; NaN if dropped or failed
    dropped: int  # slots that were never sent
    faults: dict[str, int]  # slots with a wrong answer or none, by cause
    statuses: dict[str, int]  # rows of the right answers, by status, the commonest first
    time_limited: int  # answers that the time limit cut short


def due_times(
    count: int, period_seconds: float, wait_until: Callable[[float], None] = sleep_until
) -> Iterator[float]:
    """Yield each moment once it has come. One that is taken late does not delay the others."""
    start = time.perf_counter()
    for number in range(count):
        due = start + number * period_seconds
        wait_until(due)
        yield due


def run_paced(
    transport: Transport,
    slots: Sequence[SimulatedSlot],
    count: int,
    period_seconds: float,
    timeout_seconds: float,
) -> Run:
    """Send `count` slots, taking those that the transport was made with in turn."""
    answers = Answers(slots, transport)
    latencies = np.full(count, np.nan)
    unreported = Latencies()
    settled = threading.Semaphore(0)
    lock = threading.Lock()
    sent = 0
    finished = 0

    def done(number: int, due: float, answer: RawAnswer | str) -> None:
        nonlocal finished
        now = time.perf_counter()
        with lock:
            if isinstance(answer, str):
                answers.faults[answer] += 1
            else:
                latencies[number] = now - due
                unreported.add(now - due)
                answers.add(number % len(slots), answer)
            finished += 1
        settled.release()

    # A full collection in this process would be counted against the daemon.
    gc.freeze()
    for number, due in enumerate(due_times(count, period_seconds, transport.wait_until)):
        behind = (time.perf_counter() - due) / period_seconds
        if max(behind, sent - finished) < MAX_BACKLOG:
            sent += 1
            transport.send(number % len(slots), unreported.take(), partial(done, number, due))
    gc.unfreeze()
    all(settled.acquire(timeout=timeout_seconds) for _ in range(sent))
    with lock:
        faults, statuses, time_limited = answers.check()
        if finished < sent:
            faults["no answer within --timeout-seconds"] += sent - finished
        return Run(
            latencies=latencies.copy(),
            dropped=count - sent,
            faults=dict(faults),
            statuses=dict(statuses.most_common()),
            time_limited=time_limited,
        )
