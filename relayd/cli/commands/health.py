"""`relayd health`: a probe. It exits 0 if the daemon is serving, and 1 if not."""

import argparse
import os

from relayd.cli.options.connection import add_connection_arguments, connect
from relayd.server.config.addresses import TcpAddress, UnixAddress
from relayd.server.config.settings import Settings
from relayd.server.config.sources import load_values

_WILDCARDS = {"0.0.0.0": "127.0.0.1", "::": "::1"}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.epilog = (
        "Without --daemon, it asks where `relayd serve` would listen, going by RELAYD_LISTEN "
        "and RELAYD_CONFIG."
    )
    add_connection_arguments(parser, default=None)
    parser.set_defaults(timeout_seconds=2.0)


def run(arguments: argparse.Namespace) -> int:
    arguments.daemon = arguments.daemon or _configured_address()
    with connect(arguments) as client:
        serving = client.is_serving()
    print("SERVING" if serving else "NOT_SERVING")
    return 0 if serving else 1


def _configured_address() -> str:
    addresses = load_values({}, os.environ).get("listen", Settings.listen)
    # A Unix socket comes first because it needs no certificate.
    address = min(addresses, key=lambda a: not isinstance(a, UnixAddress))
    if isinstance(address, TcpAddress):
        address = address._replace(host=_WILDCARDS.get(address.host, address.host))
    return str(address)
