"""`relayd health`: a probe. It exits 0 if the daemon is serving, and 1 if not."""

import argparse

from relayd.cli.options.connection import add_local_daemon_arguments, connect_to_local_daemon

# Shorter than a call's usual deadline, and than the time that a container engine gives a probe.
_TIMEOUT_SECONDS = 2.0


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_local_daemon_arguments(parser)
    parser.set_defaults(timeout_seconds=_TIMEOUT_SECONDS)


def run(arguments: argparse.Namespace) -> int:
    with connect_to_local_daemon(arguments) as client:
        serving = client.is_serving()
    print("SERVING" if serving else "NOT_SERVING")
    return 0 if serving else 1
