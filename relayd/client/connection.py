"""The client's gRPC channel, replaced when it fails or its certificates change."""

import os
import threading
import time
import weakref
from collections.abc import Callable
from typing import TypeVar
from urllib.parse import quote

import grpc

from relayd.client.errors import DaemonError, failure
from relayd.wire import SERVICE
from relayd.wire.certificates import TlsFiles
from relayd.wire.limits import MAX_RESPONSE_BYTES

_Result = TypeVar("_Result")

_OPTIONS = (
    ("grpc.max_receive_message_length", MAX_RESPONSE_BYTES),
    # A new channel must connect afresh, and not inherit an old one's back-off.
    ("grpc.use_local_subchannel_pool", 1),
    ("grpc.enable_retries", 0),
    ("grpc.enable_http_proxy", 0),
    # Notice a daemon that vanished without closing the connection.
    ("grpc.keepalive_time_ms", 10_000),
    ("grpc.keepalive_timeout_ms", 10_000),
    ("grpc.http2.ping_timeout_ms", 10_000),
    ("grpc.http2.max_pings_without_data", 0),
)


class Connection:
    """One channel. It closes when the last call that uses it lets go of it."""

    def __init__(self, channel: grpc.Channel) -> None:
        self.channel = channel
        self.solve_slot: grpc.UnaryUnaryMultiCallable[bytes, bytes] = channel.unary_unary(
            f"/{SERVICE}/SolveSlot"
        )


class Connector:
    """Makes calls to one address, from any number of threads."""

    def __init__(self, address: str, tls: TlsFiles | None, server_name: str | None) -> None:
        self.address = address
        self._tls = tls
        self._options: list[tuple[str, int | str]] = list(_OPTIONS)
        if server_name:
            self._options.append(("grpc.ssl_target_name_override", server_name))
        self._stamp = tls.stamp() if tls else None
        self._pem = tls.load() if tls else None
        self._closed = False
        self._reset()

    def _reset(self) -> None:
        """Also after a fork: a child must neither use nor close its parent's connections."""
        self._lock = threading.Lock()
        self._connection: Connection | None = None
        self._connections: weakref.WeakSet[Connection] = weakref.WeakSet()
        self._owner = os.getpid()

    def call(
        self, action: Callable[[Connection, float], _Result], timeout_seconds: float
    ) -> _Result:
        """Run `action(connection, seconds_left)`.

        A connection that has been in use may have died unnoticed, as when the daemon restarts.
        Calls change nothing in the daemon, so one that fails that way is tried again on a new one.
        """
        deadline = time.monotonic() + timeout_seconds
        connection, is_new = self._current()
        try:
            return self._attempt(action, connection, timeout_seconds)
        except DaemonError as error:
            if is_new or error.code is not grpc.StatusCode.UNAVAILABLE:
                raise
        return self._attempt(action, self._current()[0], deadline - time.monotonic())

    def close(self) -> None:
        if os.getpid() != self._owner:
            self._reset()
        with self._lock:
            self._closed = True
            self._connection = None
            connections = list(self._connections)
        for connection in connections:
            connection.channel.close()

    def _attempt(
        self, action: Callable[[Connection, float], _Result], connection: Connection, seconds: float
    ) -> _Result:
        try:
            try:
                return action(connection, seconds)
            except grpc.RpcError as error:
                raise failure(self.address, error.code(), error.details()) from None
        except DaemonError as error:
            if error.code is grpc.StatusCode.UNAVAILABLE:
                with self._lock:
                    if self._connection is connection:
                        self._connection = None
            raise

    def _current(self) -> tuple[Connection, bool]:
        if os.getpid() != self._owner:
            self._reset()
        with self._lock:
            if self._closed:
                raise ValueError("the client is closed")
            if self._tls:
                self._reload_tls(self._tls)
            if self._connection:
                return self._connection, False
            self._connection = Connection(self._open_channel())
            self._connections.add(self._connection)
            return self._connection, True

    def _reload_tls(self, tls: TlsFiles) -> None:
        stamp = tls.stamp()
        if stamp == self._stamp:
            return
        self._stamp = stamp
        try:
            pem = tls.load()
        except ValueError:
            # A renewal is half done. The old files serve until the next change completes it.
            return
        if pem != self._pem:
            self._pem = pem
            self._connection = None

    def _open_channel(self) -> grpc.Channel:
        if self._pem is None:
            return grpc.insecure_channel(_target(self.address), self._options)
        credentials = grpc.ssl_channel_credentials(self._pem.ca, self._pem.key, self._pem.cert)
        return grpc.secure_channel(_target(self.address), credentials, self._options)


def _target(address: str) -> str:
    """gRPC reads an address as a URI, in which `#`, `?` and `%` are not part of a path."""
    if not address.startswith("unix:"):
        return address
    path = address.removeprefix("unix:").removeprefix("//")
    # A path that is not there as it stands may have been escaped by the caller.
    return "unix:" + quote(os.fsencode(path), safe="/" if os.path.lexists(path) else "/%")
