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


class Link:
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
        self._start_afresh()

    def _start_afresh(self) -> None:
        """Also after a fork: a child must neither use nor close its parent's connections."""
        self._lock = threading.Lock()
        self._link: Link | None = None
        self._links: weakref.WeakSet[Link] = weakref.WeakSet()
        self._owner = os.getpid()

    def call(self, action: Callable[[Link, float], _Result], timeout_seconds: float) -> _Result:
        """Run `action(link, seconds left)`.

        A connection that has been in use may have died unnoticed, as when the daemon restarts.
        Calls change nothing in the daemon, so one that fails that way is tried again on a new one.
        """
        deadline = time.monotonic() + timeout_seconds
        link, is_new = self._current()
        try:
            return self._attempt(action, link, timeout_seconds)
        except DaemonError as error:
            if is_new or error.code is not grpc.StatusCode.UNAVAILABLE:
                raise
        return self._attempt(action, self._current()[0], deadline - time.monotonic())

    def close(self) -> None:
        if os.getpid() != self._owner:
            self._start_afresh()
        with self._lock:
            self._closed, self._link = True, None
            links = list(self._links)
        for link in links:
            link.channel.close()

    def _attempt(
        self, action: Callable[[Link, float], _Result], link: Link, seconds: float
    ) -> _Result:
        try:
            try:
                return action(link, seconds)
            except grpc.RpcError as error:
                raise failure(self.address, error.code(), error.details()) from None
        except DaemonError as error:
            if error.code is grpc.StatusCode.UNAVAILABLE:
                with self._lock:
                    if self._link is link:
                        self._link = None
            raise

    def _current(self) -> tuple[Link, bool]:
        if os.getpid() != self._owner:
            self._start_afresh()
        with self._lock:
            if self._closed:
                raise ValueError("the client is closed")
            if self._tls:
                self._renew(self._tls)
            if self._link:
                return self._link, False
            self._link = Link(self._open_channel())
            self._links.add(self._link)
            return self._link, True

    def _renew(self, tls: TlsFiles) -> None:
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
            self._pem, self._link = pem, None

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
