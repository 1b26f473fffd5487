"""`relayd lane`: make the OpenLane call for a controller that has no gRPC of its own."""

import argparse

from relayd.cli.options.connection import add_local_daemon_arguments, connect_to_local_daemon


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--max-rows", type=int, default=3276, metavar="COUNT", help="default: %(default)s"
    )
    parser.add_argument(
        "--max-antennas", type=int, default=4, metavar="COUNT", help="default: %(default)s"
    )
    add_local_daemon_arguments(parser)


def run(arguments: argparse.Namespace) -> int:
    with connect_to_local_daemon(arguments) as client:
        print(client._offer_lane(arguments.max_rows, arguments.max_antennas))
    return 0
