"""Addresses to listen on, as an operator writes them."""

import ipaddress
import os
import re
import socket
from collections.abc import Iterable
from pathlib import Path
from typing import NamedTuple

# Linux's `sun_path`, less its final zero.
_MAX_SOCKET_PATH_BYTES = 107
_MAX_PORT = 65535
_HOST_AND_PORT = re.compile(r"(?:\[([0-9a-f:.]+(?:%[\w.-]+)?)\]|([\w.-]+)):(\d{1,5})", re.A | re.I)


class TcpAddress(NamedTuple):
    host: str
    port: int

    def __str__(self) -> str:
        return f"[{self.host}]:{self.port}" if ":" in self.host else f"{self.host}:{self.port}"

    @property
    def is_dual_stack(self) -> bool:
        """gRPC takes either family's wildcard to mean both, and the metrics follow it."""
        return self.host in ("0.0.0.0", "::") and socket.has_dualstack_ipv6()

    @property
    def is_loopback(self) -> bool:
        try:
            return ipaddress.ip_address(self.host).is_loopback
        except ValueError:
            return self.host == "localhost"


class UnixAddress(NamedTuple):
    path: Path

    def __str__(self) -> str:
        return f"unix:{self.path}"


Address = TcpAddress | UnixAddress


def local_address(addresses: Iterable[Address]) -> Address:
    """How a client on this host best reaches a daemon that listens on `addresses`."""
    # A Unix socket comes first because it needs no certificate.
    address = min(addresses, key=lambda each: not isinstance(each, UnixAddress))
    if isinstance(address, UnixAddress):
        return address
    # A wildcard of both families takes IPv4, which loopback has even where its IPv6 is off.
    if address.host == "0.0.0.0" or address.is_dual_stack:
        return address._replace(host="127.0.0.1")
    return address._replace(host="::1") if address.host == "::" else address


def parse_tcp_address(text: str, forms: str = "HOST:PORT") -> TcpAddress:
    match = _HOST_AND_PORT.fullmatch(text)
    if not match or int(match[3]) > _MAX_PORT or match[2] == "unix":
        raise ValueError(f"must be {forms}, with a port from 0 to {_MAX_PORT}")
    return TcpAddress((match[1] or match[2]).lower(), int(match[3]))


def parse_address(text: str) -> Address:
    if not text.startswith("unix:"):
        return parse_tcp_address(text, "unix:PATH or HOST:PORT")
    path = text.removeprefix("unix:").removeprefix("//")
    if not 0 < len(os.fsencode(path)) <= _MAX_SOCKET_PATH_BYTES or not path.isprintable():
        raise ValueError(f"must have a socket path of 1 to {_MAX_SOCKET_PATH_BYTES} bytes")
    return UnixAddress(Path(path))
