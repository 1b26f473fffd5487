"""Serve the metrics page over HTTP, to a bounded number of connections."""

import socket
import socketserver
import sys
import threading
import time
from collections.abc import Callable
from http import HTTPStatus
from http.server import BaseHTTPRequestHandler
from typing import Any

from relayd.server.config.addresses import TcpAddress
from relayd.server.telemetry.logs import log

MAX_CONNECTIONS = 64
_BACK_OFF_SECONDS = 0.5
# The loop wakes this often only to see whether it was shut down, which it never is.
_POLL_SECONDS = 3600
_CONTENT_TYPE = "text/plain; version=0.0.4; charset=utf-8"


class MetricsServer(socketserver.ThreadingTCPServer):
    """Binds when it is made, and answers once started."""

    allow_reuse_address = True
    daemon_threads = True
    request_queue_size = MAX_CONNECTIONS

    def __init__(self, address: TcpAddress, render: Callable[[], bytes]) -> None:
        self._is_dual_stack = address.is_dual_stack
        host = "::" if self._is_dual_stack else address.host
        found = socket.getaddrinfo(host, address.port, type=socket.SOCK_STREAM)
        # A name that has addresses of both families is served on IPv4.
        self.address_family, *_, place = min(found, key=lambda entry: entry[0])
        super().__init__(place, _Handler)  # type: ignore[arg-type]
        self.render = render
        self.address = TcpAddress(address.host, self.server_address[1])
        self._connections: dict[socket.socket, None] = {}

    def start(self) -> None:
        threading.Thread(target=self.serve_forever, args=(_POLL_SECONDS,), daemon=True).start()

    def server_bind(self) -> None:
        if self._is_dual_stack:
            self.socket.setsockopt(socket.IPPROTO_IPV6, socket.IPV6_V6ONLY, 0)
        super().server_bind()

    def get_request(self) -> tuple[socket.socket, Any]:
        try:
            return super().get_request()
        except OSError:
            # With no descriptor to accept it, the connection stays ready and the loop would spin.
            time.sleep(_BACK_OFF_SECONDS)
            raise

    def process_request(self, request: Any, client_address: Any) -> None:
        # The oldest connection is closed, so that idle ones cannot keep a scraper out.
        for oldest in list(self._connections)[: 1 - MAX_CONNECTIONS]:
            self._connections.pop(oldest, None)
            try:
                oldest.shutdown(socket.SHUT_RDWR)
            except OSError:
                continue
        self._connections[request] = None
        super().process_request(request, client_address)

    def close_request(self, request: Any) -> None:
        self._connections.pop(request, None)
        super().close_request(request)

    def handle_error(self, request: Any, client_address: Any) -> None:
        if not isinstance(sys.exception(), OSError):
            log.exception("a scrape failed")


class _Handler(BaseHTTPRequestHandler):
    server: MetricsServer
    protocol_version = "HTTP/1.1"
    # Longer than Prometheus's default interval of a minute, so that a scraper keeps its connection.
    timeout = 120
    disable_nagle_algorithm = True

    def do_GET(self) -> None:
        if self.path.partition("?")[0] not in ("/metrics", "/"):
            self.send_error(HTTPStatus.NOT_FOUND, explain="The metrics are at /metrics")
            return
        page = self.server.render()
        head = f"HTTP/1.1 200 OK\r\nContent-Type: {_CONTENT_TYPE}\r\nContent-Length: {len(page)}"
        body = b"" if self.command == "HEAD" else page
        self.wfile.write(head.encode() + b"\r\n\r\n" + body)

    def do_HEAD(self) -> None:
        self.do_GET()

    def log_message(self, format: str, *args: Any) -> None:
        """Scrapes are not worth a line, and their text is the client's."""
