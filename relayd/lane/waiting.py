"""How either end waits: spin while the answer is near, and otherwise sleep on the socket."""

import select
import socket

import numpy as np

from relayd.jit.atomics import load_acquire, pause
from relayd.jit.llvm import inlined
from relayd.jit.memory import address_of, stack_array
from relayd.jit.system import call_c, monotonic_seconds

FOREVER = -1
# After this long a spinner offers its core, in case the other end is waiting to run on it.
_SELFISH_SECONDS = 10e-6
_POLLIN, _DONTWAIT = select.POLLIN, int(socket.MSG_DONTWAIT)
_QUIETLY = int(socket.MSG_DONTWAIT | socket.MSG_NOSIGNAL)
_DRAIN_BYTES = 256


@inlined
def spin_while(word: int, value: int, seconds: float) -> bool:
    """Whether the word at this address changed from `value` in time."""
    started = monotonic_seconds()
    while load_acquire(word) == value:
        waited = monotonic_seconds() - started
        if waited > seconds:
            return False
        if waited > _SELFISH_SECONDS:
            call_c("sched_yield", (0,))
        else:
            pause()
    return True


@inlined
def sleep_on(connection: int, milliseconds: int) -> bool:
    """Wait for a ring, a signal or the time to pass. False means that the other end has gone."""
    poll = stack_array(np.int32(0), 2)  # struct pollfd
    poll[0], poll[1] = connection, _POLLIN
    if call_c("poll", (address_of(poll), 1, milliseconds)) <= 0:
        return True
    rings = stack_array(np.uint8(0), _DRAIN_BYTES)
    return bool(call_c("recv", (connection, address_of(rings), _DRAIN_BYTES, _DONTWAIT)) > 0)


@inlined
def ring(connection: int) -> None:
    byte = stack_array(np.uint8(0), 1)
    byte[0] = 0
    call_c("send", (connection, address_of(byte), 1, _QUIETLY))
