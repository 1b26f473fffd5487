"""Threads that share the chunks of a pass. One leads, and the others help when they can.

The leader takes chunks too, so a helper that is late or asleep holds nobody up. What the leader
wrote before a pass reaches a helper through `chunks_left`, and what the helper wrote comes back
through `chunks_done`. Each is a release and an acquire, which is what arm64 needs.
"""

import numpy as np

from relayd.jit.atomics import (
    add_in_order,
    compare_and_swap,
    load_acquire,
    pause,
    store_release,
)
from relayd.jit.llvm import inlined
from relayd.jit.memory import record_at
from relayd.jit.system import call_c, monotonic_seconds

_LINE = 128  # words that different threads write stay this many bytes apart
_FIELDS = {
    "threads": ("<i8", 0),  # the leader and its helpers
    "stop": ("<u4", 8),  # 1 tells the helpers to end
    "client_cpu": ("<u4", 12),  # a real-time helper must not spin there between slots
    "job": ("<i8", _LINE),  # the address of what the chunks belong to
    # The first chunk that is left, and above it one more than the last. Zero once none is left.
    "chunks_left": ("<u4", _LINE + 8),
    "chunks_done": ("<u4", 2 * _LINE),
    "busy": ("<u4", 3 * _LINE),  # 1 from a slot's first pass to its last
    "sleepers": ("<u4", 3 * _LINE + 4),  # the helpers that wait on the semaphore
    "semaphore": ("(8,)<i8", 4 * _LINE),  # room for a POSIX sem_t
}
TEAM = np.dtype(_FIELDS)  # type: ignore[call-overload]
STOP = _FIELDS["stop"][1]
CLIENT_CPU = _FIELDS["client_cpu"][1]
CHUNKS_LEFT = _FIELDS["chunks_left"][1]
_CHUNKS_DONE = _FIELDS["chunks_done"][1]
BUSY = _FIELDS["busy"][1]
SLEEPERS = _FIELDS["sleepers"][1]
SEMAPHORE = _FIELDS["semaphore"][1]
_HALF_WORD = 16

# After this long any spinning thread offers its core, which the one it waits for may need.
YIELD_AFTER_SECONDS = 10e-6
# A leader that is still waiting for its helpers then sleeps.
_SLEEP_AFTER_SECONDS = 500e-6
_SLEEP_MICROSECONDS = 50


@inlined
def wake_team(team: int) -> None:
    store_release(team + BUSY, 1)
    sleepers = load_acquire(team + SLEEPERS)
    if sleepers:
        add_in_order(team + SLEEPERS, -sleepers)
        for _ in range(sleepers):
            call_c("sem_post", (team + SEMAPHORE,))


@inlined
def rest_team(team: int) -> None:
    store_release(team + BUSY, 0)


@inlined
def start_chunks(team: int, job: int, chunks: int) -> None:
    record_at(TEAM, team).job = job
    store_release(team + _CHUNKS_DONE, 0)
    store_release(team + CHUNKS_LEFT, chunks << _HALF_WORD)


@inlined
def take_chunk(team: int, thread: int) -> tuple[int, int]:
    """A chunk and its job's address, or -1 if none is left. The job lasts until it is finished.

    Threads work inwards from both ends, so that rows tend to stay in one core's cache.
    """
    while True:
        left = load_acquire(team + CHUNKS_LEFT)
        if not left:
            return -1, 0
        first, end = left & ((1 << _HALF_WORD) - 1), left >> _HALF_WORD
        from_the_end = thread & 1
        chunk = end - 1 if from_the_end else first
        rest = left - (1 << _HALF_WORD) if from_the_end else left + 1
        if compare_and_swap(team + CHUNKS_LEFT, left, rest if end - first > 1 else 0):
            return chunk, record_at(TEAM, team).job


@inlined
def chunks_left(team: int) -> int:
    left: int = load_acquire(team + CHUNKS_LEFT)
    return (left >> _HALF_WORD) - (left & ((1 << _HALF_WORD) - 1))


@inlined
def finish_one_chunk(team: int) -> None:
    add_in_order(team + _CHUNKS_DONE, 1)


@inlined
def wait_for_chunks(team: int, chunks: int) -> None:
    started = monotonic_seconds()
    while load_acquire(team + _CHUNKS_DONE) != chunks:
        waited = monotonic_seconds() - started
        if waited > _SLEEP_AFTER_SECONDS:
            call_c("usleep", (_SLEEP_MICROSECONDS,))
        elif waited > YIELD_AFTER_SECONDS:
            call_c("sched_yield", (0,))
        else:
            pause()
