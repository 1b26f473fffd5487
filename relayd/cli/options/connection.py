"""The flags of every command that talks to a daemon."""

import argparse
import os
from typing import TYPE_CHECKING

from relayd.server.config.addresses import local_address
from relayd.server.config.settings import Settings
from relayd.server.config.sources import load_values
from relayd.wire import DEFAULT_ADDRESS, DEFAULT_TIMEOUT_SECONDS

if TYPE_CHECKING:
    from relayd.client import Client


def add_connection_arguments(
    parser: argparse.ArgumentParser, default: str | None = DEFAULT_ADDRESS
) -> None:
    """With `default=None`, `arguments.daemon` is None unless the user names a daemon."""
    group = parser.add_argument_group("connection to a daemon")
    group.add_argument(
        "--daemon",
        metavar="ADDRESS",
        default=default,
        help="HOST:PORT or unix:PATH" + (f" (default: {default})" if default else ""),
    )
    group.add_argument(
        "--timeout-seconds",
        type=float,
        metavar="SECONDS",
        default=DEFAULT_TIMEOUT_SECONDS,
        help="the deadline of each call (default: %(default)g)",
    )
    group.add_argument("--tls-ca", metavar="FILE", help="use TLS, and trust these authorities")
    group.add_argument("--tls-cert", metavar="FILE", help="this client's certificate")
    group.add_argument("--tls-key", metavar="FILE", help="this client's private key")
    group.add_argument(
        "--tls-server-name", metavar="NAME", help="the name in the daemon's certificate"
    )


def add_local_daemon_arguments(parser: argparse.ArgumentParser) -> None:
    """For a command that runs beside the daemon, and may share its configuration."""
    parser.epilog = (
        "Without --daemon, it asks where `relayd serve` would listen, going by RELAYD_LISTEN "
        "and RELAYD_CONFIG."
    )
    add_connection_arguments(parser, default=None)


def connect_to_local_daemon(arguments: argparse.Namespace) -> "Client":
    if not arguments.daemon:
        listen = load_values({}, os.environ).get("listen", Settings.listen)
        arguments.daemon = str(local_address(listen))
    return connect(arguments)


def connect(arguments: argparse.Namespace) -> "Client":
    # Imported here so that a command that solves locally never loads gRPC.
    from relayd.client import Client

    return Client(
        arguments.daemon,
        timeout_seconds=arguments.timeout_seconds,
        tls_ca=arguments.tls_ca,
        tls_cert=arguments.tls_cert,
        tls_key=arguments.tls_key,
        tls_server_name=arguments.tls_server_name,
    )
