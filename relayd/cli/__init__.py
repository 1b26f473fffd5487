"""The `relayd` command. Each subcommand is a module with `add_arguments` and `run`."""

import argparse
import os
import signal
import sys
import warnings
from collections.abc import Sequence
from importlib import import_module

from relayd import __version__
from relayd.common.extras import MissingExtraError

COMMANDS = {
    "serve": "run the daemon",
    "compile": "compile all kernels into the cache now, so that nothing waits for them later",
    "health": "ask a daemon whether it is serving",
    "demo": "start a daemon, stream simulated slots through it and show the results",
    "solve": "solve one problem",
    "replay": "solve every row of a capture file",
    "lane": "open a shared-memory lane, and print its socket for a C controller to take",
    "interface": "write out the proto and the C header, for the author of a controller",
    "bench": "measure a daemon's latency under paced load",
    "study": "reproduce the paper's experiments",
}
BAD_INPUT = 2
# What a shell reports of a process that a signal has ended.
INTERRUPTED = 128 + signal.SIGINT
TERMINATED = 128 + signal.SIGTERM


def main(argv: Sequence[str] | None = None) -> int:
    words = list(sys.argv[1:] if argv is None else argv)
    _accept_sigterm(status=0 if words[:1] == ["serve"] else TERMINATED)
    parser = argparse.ArgumentParser(
        prog="relayd",
        description="Least-power beamforming for a two-way relay.",
        allow_abbrev=False,
    )
    parser.add_argument("--version", action="version", version=f"relayd {__version__}")
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")
    for name, summary in COMMANDS.items():
        # Abbreviated flags would stop working when a later release adds a similar one.
        command = commands.add_parser(name, help=summary, description=summary, allow_abbrev=False)
        if words[:1] == [name]:
            import_module(f"relayd.cli.commands.{name}").add_arguments(command)
    arguments = parser.parse_args(words)
    # A command knows its number of antennas, so the library's doubt about that does not apply.
    warnings.filterwarnings("ignore", "the channels are solved as .* of 1 antenna")
    try:
        return int(import_module(f"relayd.cli.commands.{arguments.command}").run(arguments))
    except BrokenPipeError:
        # The reader left, as `head` does. Python would complain again when it flushes at exit.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 1
    except (ValueError, OSError, MemoryError, MissingExtraError) as error:
        print(f"relayd {arguments.command}: {_describe(error)}", file=sys.stderr)
        return 1 if isinstance(error, OSError | MemoryError) else BAD_INPUT
    except KeyboardInterrupt:
        return INTERRUPTED


def _accept_sigterm(status: int) -> None:
    """Before any slow import: the kernel drops a signal to process 1 unless it has a handler.

    The image blocks SIGTERM until here, so that one sent while Python starts is kept too.
    """
    if os.getpid() == 1:
        signal.signal(signal.SIGTERM, lambda *_: os._exit(status))
    signal.pthread_sigmask(signal.SIG_UNBLOCK, [signal.SIGTERM])


def _describe(error: Exception) -> str:
    if isinstance(error, OSError) and error.filename:
        return f"{error.filename}: {error.strerror}"
    return str(error) or type(error).__name__
