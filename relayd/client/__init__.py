"""The library's interface, answered by a daemon."""

import time
from numbers import Integral
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING, Self, Unpack

from grpc import StatusCode
from grpc_health.v1 import health_pb2, health_pb2_grpc
from numpy.typing import ArrayLike

from relayd.client.connection import Connection, Connector
from relayd.client.errors import DaemonError, check_timeout, check_understood
from relayd.client.latencies import Latencies
from relayd.client.messages import (
    empty_solution,
    encode_slot_request,
    parse_response,
    read_solution,
)
from relayd.client.stream import Stream
from relayd.model import Solution, Terminal
from relayd.model.arguments import Options, make_slot
from relayd.v1.beamforming_pb2 import OpenLaneRequest
from relayd.v1.beamforming_pb2_grpc import BeamformingServiceStub
from relayd.wire import DEFAULT_ADDRESS, DEFAULT_TIMEOUT_SECONDS, SERVICE
from relayd.wire.certificates import TlsFiles

if TYPE_CHECKING:
    from relayd.client.lane import Lane

__all__ = ["Client", "DaemonError", "Stream"]

_URLS = ("http://", "https://", "grpc://", "tcp://")
_MAX_UINT32 = 2**32 - 1


class Client:
    """A connection to a daemon, which threads may share.

    It connects on first use, and again after the daemon restarts or a TLS file changes.

    Args:
        address: HOST:PORT or unix:PATH.
        timeout_seconds: The deadline of each call that does not give its own.
        tls_ca: A PEM file of the authorities to trust. Any `tls_` argument turns TLS on.
        tls_cert: The client's PEM certificate, for mutual TLS.
        tls_key: Its private key.
        tls_server_name: The name in the daemon's certificate, if it is not the address's host.
    """

    def __init__(
        self,
        address: str = DEFAULT_ADDRESS,
        *,
        timeout_seconds: float = DEFAULT_TIMEOUT_SECONDS,
        tls_ca: str | PathLike[str] | None = None,
        tls_cert: str | PathLike[str] | None = None,
        tls_key: str | PathLike[str] | None = None,
        tls_server_name: str | None = None,
    ) -> None:
        # gRPC would take a bare host to mean port 443, and look up a URL as a host name.
        if not isinstance(address, str) or ":" not in address[1:] or address.startswith(_URLS):
            raise ValueError(f"address must be HOST:PORT or unix:PATH, not {address!r}")
        if (tls_cert is None) != (tls_key is None):
            raise ValueError("tls_cert and tls_key must be given together")
        files = TlsFiles(*(None if p is None else Path(p) for p in (tls_cert, tls_key, tls_ca)))
        secure = any(files) or tls_server_name is not None
        self._timeout_seconds = check_timeout(timeout_seconds)
        self._connector = Connector(address, files if secure else None, tls_server_name)
        self._latencies = Latencies()

    def solve(
        self,
        terminal1: Terminal,
        terminal2: Terminal,
        relay_noise_watts: ArrayLike | None = None,
        *,
        timeout_seconds: float | None = None,
        **options: Unpack[Options],
    ) -> Solution:
        """`relayd.solve`, on the daemon. Powers and decibels come back with float32's precision.

        Raises:
            ValueError: The call is bad, or too large for one request.
            DaemonError: The daemon is unreachable, busy or late.
        """
        timeout = self._timeout(timeout_seconds)
        started = time.monotonic()
        slot, shape = make_slot(terminal1, terminal2, relay_noise_watts, **options)
        if not slot.rows:
            return empty_solution(slot, shape)
        self._latencies.report_in(slot)
        request = encode_slot_request(slot)
        address = self._connector.address
        try:
            data = self._connector.call(
                lambda connection, seconds_left: connection.solve_slot(request, seconds_left),
                timeout,
            )
        except DaemonError as error:
            if error.code is StatusCode.DEADLINE_EXCEEDED:
                self._latencies.add(time.monotonic() - started)
            raise
        except ValueError:
            # A refusal carries no revision, and an old daemon would blame the wrong field.
            if slot.newer_than(0):
                check_understood(address, slot, self._revision(timeout))
            raise
        solution = read_solution(address, slot, shape, parse_response(address, data))
        self._latencies.add(time.monotonic() - started)
        return solution

    def stream(self) -> Stream:
        """Open a stream, and wait until the daemon has admitted it."""
        address = self._connector.address
        timeout = self._timeout_seconds
        return self._connector.call(
            lambda connection, seconds_left: Stream(connection, address, timeout, seconds_left),
            timeout,
        )

    def lane(self, *, max_rows: int, max_antennas: int) -> "Lane":
        """Open a shared-memory lane for slots up to this size. The daemon must be on this host."""
        # Imported first, because it may compile and the daemon's offer does not last.
        from relayd.client.lane import Lane

        path = self._offer_lane(max_rows, max_antennas)
        return Lane(path, self._connector.address, self._timeout_seconds)

    def is_serving(self, *, timeout_seconds: float | None = None) -> bool:
        """False while the daemon warms up or shuts down; DaemonError if it does not answer."""

        def check(connection: Connection, seconds_left: float) -> bool:
            request = health_pb2.HealthCheckRequest(service=SERVICE)
            response = health_pb2_grpc.HealthStub(connection.channel).Check(
                request, timeout=seconds_left
            )
            return bool(response.status == response.SERVING)

        return self._connector.call(check, self._timeout(timeout_seconds))

    def close(self) -> None:
        """Close the connection, and every stream on it."""
        self._connector.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()

    def _offer_lane(self, max_rows: int, max_antennas: int) -> str:
        """Call OpenLane, and return the path of the lane's socket."""
        for name, value in (("max_rows", max_rows), ("max_antennas", max_antennas)):
            if not isinstance(value, Integral) or not 0 < int(value) <= _MAX_UINT32:
                raise ValueError(f"{name} must be a positive integer, not {value!r}")
        request = OpenLaneRequest(max_rows=max_rows, max_antennas=max_antennas)

        def offer(connection: Connection, seconds_left: float) -> str:
            return str(
                BeamformingServiceStub(connection.channel)
                .OpenLane(request, seconds_left)
                .socket_path
            )

        return self._connector.call(offer, self._timeout_seconds)

    def _revision(self, timeout: float) -> int:
        terminal = Terminal([0.0], 0.0, 1.0, 0.0)
        request = encode_slot_request(make_slot(terminal, terminal, 1.0, active=False)[0])
        data = self._connector.call(
            lambda connection, seconds_left: connection.solve_slot(request, seconds_left), timeout
        )
        return parse_response(self._connector.address, data).revision

    def _timeout(self, seconds: float | None) -> float:
        return self._timeout_seconds if seconds is None else check_timeout(seconds)
