"""The client's end, compiled because Python has no atomics."""

from numba import njit

from relayd.jit.atomics import load_acquire, load_in_order, store_in_order
from relayd.jit.cache import compile_cached
from relayd.jit.system import monotonic_seconds
from relayd.lane.layout import ASLEEP, REFUSAL, REQUEST, RESPONSE, SEQUENCE_MASK
from relayd.lane.waiting import ring, sleep_on, spin_while

LATE, GONE = -1, -2
_SPIN_SECONDS = 0.002


def _exchange(memory: int, connection: int, submit: bool, seconds: float) -> int:
    """Submit the slot if asked to, and wait for the answer. Return its refusal, LATE or GONE."""
    deadline = monotonic_seconds() + seconds
    sequence = load_acquire(memory + REQUEST)
    if submit:
        sequence = (sequence + 1) & SEQUENCE_MASK
        store_in_order(memory + REQUEST, sequence)
        if load_in_order(memory + ASLEEP):
            ring(connection)
    previous, spin = (sequence - 1) & SEQUENCE_MASK, min(seconds, _SPIN_SECONDS)
    while not spin_while(memory + RESPONSE, previous, spin):
        if monotonic_seconds() > deadline:
            return LATE
        if not sleep_on(connection, 1) and load_acquire(memory + RESPONSE) == previous:
            return GONE
        spin = 0.0
    return int(load_acquire(memory + REFUSAL))


exchange = compile_cached(njit, "int64(int64, int64, boolean, float64)", _exchange, nogil=True)
