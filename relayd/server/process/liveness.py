"""Tell when gRPC's polling thread is stuck, which leaves the daemon running but deaf."""

import threading
import time
from collections.abc import Sequence
from typing import Any
from urllib.parse import quote

import grpc

from relayd.server.config.addresses import Address, UnixAddress, local_address
from relayd.server.rpc.grpc_private import is_waiting_for_events
from relayd.server.rpc.health import HEALTH_SERVICE

# Of the main thread's checks, two a second. Even when idle, the thread wakes once a second.
_STILL_CHECKS = 10
# The main thread waits for this, so it is well within systemd's watchdog of 10 s.
_CALL_SECONDS = 4.0
_CHANNEL_OPTIONS = (("grpc.enable_http_proxy", 0), ("grpc.use_local_subchannel_pool", 1))


class PollingMonitor:
    """Watches the thread's CPU clock, which costs nothing, and calls the daemon when it stops.

    A clock that stands still proves nothing alone: under gVisor, an idle thread's never moves.
    """

    def __init__(self, thread: threading.Thread, plaintext: Sequence[Address]) -> None:
        self._thread = thread
        self._address = local_address(plaintext) if plaintext else None
        self._clock = time.pthread_getcpuclockid(thread.ident or 0)
        self._reading = -1
        self._still_checks = 0
        self._was_waiting = False

    def check(self) -> None:
        """Raise TimeoutError if the thread is stuck."""
        reading = time.clock_gettime_ns(self._clock)
        if reading != self._reading:
            self._reading = reading
            self._restart()
            return
        self._still_checks += 1
        self._was_waiting |= is_waiting_for_events(self._thread)
        if self._still_checks == _STILL_CHECKS:
            if self._is_stuck():
                raise TimeoutError("gRPC's polling thread is stuck")
            self._restart()

    def _restart(self) -> None:
        self._still_checks = 0
        self._was_waiting = False

    def _is_stuck(self) -> bool:
        code = _call_health(self._address) if self._address else grpc.StatusCode.UNAVAILABLE
        if code is grpc.StatusCode.UNAVAILABLE:
            # No call could be made: every address needs TLS, or the socket's file has been removed.
            # A thread that is idle would have been seen waiting for events.
            return not self._was_waiting
        # A refusal is an answer too.
        return code is grpc.StatusCode.DEADLINE_EXCEEDED


def _call_health(address: Address) -> grpc.StatusCode:
    is_unix = isinstance(address, UnixAddress)
    target = quote(str(address), safe="/:") if is_unix else str(address)
    with grpc.insecure_channel(target, _CHANNEL_OPTIONS) as channel:
        check: Any = channel.unary_unary(f"/{HEALTH_SERVICE}/Check")
        try:
            check(b"", _CALL_SECONDS)
        except grpc.RpcError as error:
            return error.code()
    return grpc.StatusCode.OK
