"""Bind addresses without sharing or stealing one that is in use.

Left alone, gRPC unlinks another daemon's live socket, is content to bind only some of a host's
addresses, and does not say why a bind failed.
"""

import errno
import fcntl
import os
import socket
import stat
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from urllib.parse import quote

import grpc

from relayd.server.config.addresses import Address, TcpAddress, UnixAddress
from relayd.server.rpc.tls import ServerCertificate
from relayd.server.telemetry.logs import log

SOCKET_MODE = 0o660
# Another daemon holds a directory's lock only while it binds, so two seconds are ample.
_LOCK_ATTEMPTS = 200
_LOCK_RETRY_SECONDS = 0.01
_NOT_ON_THIS_HOST = (errno.EADDRNOTAVAIL, errno.EAFNOSUPPORT)


def bind(
    server: grpc.Server, address: Address, certificate: ServerCertificate | None, files: ExitStack
) -> Address:
    """Return the address as bound, with port 0 replaced.

    A Unix socket never uses TLS, and is removed when `files` is closed.
    """
    with naming_failure(address):
        if isinstance(address, UnixAddress):
            with _locked(address.path.parent):
                _clear_socket(address.path)
                server.add_insecure_port(f"unix:{quote(str(address.path))}")
                address.path.chmod(SOCKET_MODE)
                files.callback(remove_if_same, address.path, address.path.lstat())
            return address
        port = address.port
        for host in _free_hosts(address):
            target = str(TcpAddress(host, port))
            if certificate:
                port = server.add_secure_port(target, certificate.credentials())
            else:
                port = server.add_insecure_port(target)
        return TcpAddress(address.host, port)


@contextmanager
def naming_failure(address: Address) -> Iterator[None]:
    try:
        yield
    except (OSError, RuntimeError, UnicodeError) as error:
        reason = getattr(error, "strerror", None) or error
        raise OSError(f"cannot listen on {address}: {reason}") from None


def _free_hosts(address: TcpAddress) -> list[str]:
    """The host's numeric addresses on this machine, each shown to be free by binding it."""
    if address.is_dual_stack:
        socket.create_server(
            ("", address.port), family=socket.AF_INET6, dualstack_ipv6=True
        ).close()
        return [address.host]
    hosts = []
    absent = OSError("the host has no address")
    for family, kind, _, _, place in dict.fromkeys(
        socket.getaddrinfo(*address, type=socket.SOCK_STREAM)
    ):
        try:
            with socket.socket(family, kind) as probe:
                probe.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
                probe.bind(place)
            hosts.append(address.host if "%" in address.host else str(place[0]))
        except OSError as error:
            if error.errno not in _NOT_ON_THIS_HOST:
                raise
            absent = error
    if not hosts:
        raise absent
    return hosts


def _clear_socket(path: Path) -> None:
    """Leave nothing at `path`, having shown that a socket can be made there."""
    with suppress(FileNotFoundError):
        if not stat.S_ISSOCK(path.lstat().st_mode):
            raise OSError("the path exists and is not a socket")
        if not remove_if_stale(path):
            raise OSError(os.strerror(errno.EADDRINUSE))
    with socket.socket(socket.AF_UNIX) as probe:
        probe.bind(str(path))
    path.unlink()


def remove_if_same(path: Path, bound: os.stat_result) -> None:
    """Leave whatever has taken a socket's place. No file gets its inode while it is open."""
    with suppress(OSError):
        if os.path.samestat(path.lstat(), bound):
            path.unlink()


def remove_if_stale(path: Path) -> bool:
    """Remove `path` if it is a socket whose owner has gone, and say whether it was."""
    if not stat.S_ISSOCK(path.lstat().st_mode):
        return False
    # Linux tells a datagram socket that a live one has another type, without the connection that
    # would use up a lane's offer. gVisor does not, so a refusal is confirmed with a stream.
    for kind in (socket.SOCK_DGRAM, socket.SOCK_STREAM):
        with socket.socket(socket.AF_UNIX, kind) as probe:
            probe.setblocking(False)
            # A full backlog or a lack of permission is no proof that the owner is gone.
            if probe.connect_ex(str(path)) not in (errno.ECONNREFUSED, errno.ENOENT):
                return False
    path.unlink()
    log.info("removed the stale socket %s", path)
    return True


@contextmanager
def _locked(directory: Path) -> Iterator[None]:
    """Keep two daemons that start together from both finding the same socket stale."""
    with ExitStack() as stack:
        # Not every directory can be read or locked, and that must not stop the daemon.
        with suppress(OSError):
            descriptor = os.open(directory, os.O_RDONLY)
            stack.callback(os.close, descriptor)
            for _ in range(_LOCK_ATTEMPTS):
                with suppress(BlockingIOError):
                    fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
                    break
                time.sleep(_LOCK_RETRY_SECONDS)
        yield
