"""`relayd serve`: run the daemon."""

import argparse
import os
import signal
from dataclasses import replace
from queue import SimpleQueue
from typing import Any

from relayd.server.config.memory_budget import usable_memory
from relayd.server.config.settings import Settings
from relayd.server.config.sources import add_setting_flags, as_toml, load_settings
from relayd.server.telemetry.logs import log, logging_to_stderr


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.epilog = (
        "Each setting is also a variable, such as RELAYD_MAX_STREAMS, and a key of the TOML file, "
        "such as max_streams. A flag overrides a variable, which overrides the file."
    )
    parser.add_argument(
        "--check", action="store_true", help="check and print the settings, without serving"
    )
    add_setting_flags(parser)


def run(arguments: argparse.Namespace) -> int:
    settings = load_settings(vars(arguments), os.environ)
    # gRPC's core writes its own lines, in neither format and with no limit on their rate. It reads
    # this variable when it is first imported.
    os.environ.setdefault("GRPC_VERBOSITY", "NONE")
    if arguments.check:
        return _check(settings)
    # A SimpleQueue is the one queue that a signal handler may safely use.
    events: SimpleQueue[Any] = SimpleQueue()
    for number in (signal.SIGTERM, signal.SIGINT, signal.SIGHUP):
        signal.signal(number, lambda received, _: events.put(signal.Signals(received)))
    # Before gRPC and Numba are loaded, for which a cgroup that is far too small would kill it.
    settings = replace(settings, max_memory_bytes=usable_memory(settings.max_memory_bytes))
    from relayd.server.daemon import Daemon

    with logging_to_stderr(settings.log_format, settings.log_level):
        daemon = Daemon(settings)
        try:
            status = daemon.run(events)
        except Exception:
            log.exception("the daemon failed")
            status = 1
    # An ordinary exit would wait for a compilation or a blocked handler, without bound.
    os._exit(status)


def _check(settings: Settings) -> int:
    if settings.tls_files:
        from relayd.server.rpc.tls import ServerCertificate

        ServerCertificate(settings.tls_files)
    print(as_toml(settings))
    return 0
