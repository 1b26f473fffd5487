"""How either end waits: spin while the answer is near, and otherwise sleep on the socket."""

import math
import os
import select
import socket

import numpy as np

from relayd.jit.atomics import load_acquire, pause, store_release
from relayd.jit.llvm import inlined
from relayd.jit.memory import address_of, stack_array
from relayd.jit.system import call_c, monotonic_seconds
from relayd.jit.team import YIELD_AFTER_SECONDS
from relayd.lane.layout import ANY_CPU

FOREVER = math.inf
_POLLIN = select.POLLIN
_RECEIVE_FLAGS = int(socket.MSG_DONTWAIT)
_SEND_FLAGS = int(socket.MSG_DONTWAIT | socket.MSG_NOSIGNAL)
_DRAIN_BYTES = 256
_SCHED_DEADLINE = 6  # Linux's number, which `os` lacks
_REAL_TIME_POLICIES = (os.SCHED_FIFO, os.SCHED_RR, _SCHED_DEADLINE)
_RESET_ON_FORK = os.SCHED_RESET_ON_FORK


@inlined
def spin_while(word: int, value: int, seconds: float) -> bool:
    """Whether the word at this address changed from `value` in time."""
    started = monotonic_seconds()
    while load_acquire(word) == value:
        waited = monotonic_seconds() - started
        if waited > seconds:
            return False
        if waited > YIELD_AFTER_SECONDS:
            call_c("sched_yield", (0,))
        else:
            pause()
    return True


@inlined
def publish_cpu(word: int) -> int:
    """Tell the other end which CPU this thread is on, and return what the word now holds."""
    cpu = int(call_c("sched_getcpu", (0,))) + 1
    # A needless store would take the cache line from the other end.
    if load_acquire(word) != cpu:
        store_release(word, cpu)
    return cpu


@inlined
def would_starve(own_cpu: int, other_cpu: int) -> bool:
    """Whether spinning could keep the other end from running. The arguments are CPU words.

    A real-time thread's `sched_yield` never gives way to a thread of lower priority.
    """
    if other_cpu == 0 or (other_cpu != own_cpu and other_cpu != ANY_CPU):
        return False
    return (call_c("sched_getscheduler", (0,)) & ~_RESET_ON_FORK) in _REAL_TIME_POLICIES


@inlined
def sleep_on(connection: int, seconds: float) -> bool:
    """Wait for a ring, a signal or the time to pass. False means that the other end has gone."""
    poll = stack_array(np.int32(0), 2)  # struct pollfd
    poll[0] = connection
    poll[1] = _POLLIN
    timeout = 0
    if seconds < FOREVER:
        timespec = stack_array(np.int64(0), 2)
        timespec[0] = int(seconds)
        timespec[1] = int(1e9 * (seconds - int(seconds)))
        timeout = address_of(timespec)
    if call_c("ppoll", (address_of(poll), 1, timeout, 0)) <= 0:
        return True
    rings = stack_array(np.uint8(0), _DRAIN_BYTES)
    return bool(call_c("recv", (connection, address_of(rings), _DRAIN_BYTES, _RECEIVE_FLAGS)) > 0)


@inlined
def ring(connection: int) -> None:
    """Wake the other end."""
    byte = stack_array(np.uint8(0), 1)
    byte[0] = 0
    call_c("send", (connection, address_of(byte), 1, _SEND_FLAGS))
