"""The client's end, compiled because Python has no atomics."""

from numba import njit

from relayd.jit.atomics import load_acquire, load_in_order, store_in_order, store_release
from relayd.jit.cache import compile_cached
from relayd.jit.llvm import inlined
from relayd.jit.system import monotonic_seconds
from relayd.lane.layout import (
    ASLEEP,
    CLIENT_ASLEEP,
    CLIENT_CPU,
    DAEMON_CPU,
    REFUSAL,
    REQUEST,
    RESPONSE,
    SEQUENCE_MASK,
)
from relayd.lane.waiting import publish_cpu, ring, sleep_on, spin_while, would_starve

LATE = -1
GONE = -2
# Longer than a carrier takes to solve, so that an answer on time never waits for a wake-up.
_SPIN_SECONDS = 0.002
# An older daemon never rings, so a sleeping client looks for its answer this often.
_LONGEST_SLEEP_SECONDS = 0.001


@inlined
def _sleep_until_answered(memory: int, connection: int, previous: int, deadline: float) -> int:
    """Return 0, LATE or GONE. Either the daemon sees that we sleep, or we see its answer."""
    store_in_order(memory + CLIENT_ASLEEP, 1)
    failure = 0
    while not failure and load_in_order(memory + RESPONSE) == previous:
        left = deadline - monotonic_seconds()
        if left <= 0:
            failure = LATE
        elif not sleep_on(connection, min(left, _LONGEST_SLEEP_SECONDS)):
            failure = GONE
    store_release(memory + CLIENT_ASLEEP, 0)
    return failure if load_acquire(memory + RESPONSE) == previous else 0


def _exchange(memory: int, connection: int, submit: bool, seconds: float) -> int:
    """Submit the slot if asked to, and wait for the answer. Return its refusal, LATE or GONE."""
    deadline = monotonic_seconds() + seconds
    cpu = publish_cpu(memory + CLIENT_CPU)
    sequence = load_acquire(memory + REQUEST)
    if submit:
        sequence = (sequence + 1) & SEQUENCE_MASK
        store_in_order(memory + REQUEST, sequence)
        if load_in_order(memory + ASLEEP):
            ring(connection)
    previous = (sequence - 1) & SEQUENCE_MASK
    must_sleep = would_starve(cpu, load_acquire(memory + DAEMON_CPU))
    if must_sleep or not spin_while(memory + RESPONSE, previous, min(seconds, _SPIN_SECONDS)):
        failure = _sleep_until_answered(memory, connection, previous, deadline)
        if failure:
            return failure
    return int(load_acquire(memory + REFUSAL))


exchange = compile_cached(njit, "int64(int64, int64, boolean, float64)", _exchange, nogil=True)
