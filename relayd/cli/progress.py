"""Progress on standard error, once a step has taken long enough to wonder about."""

import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager

QUIET_SECONDS = 1.0
_TERMINAL_INTERVAL_SECONDS = 0.1
_LOG_INTERVAL_SECONDS = 5.0


@contextmanager
def progress(label: str) -> Iterator[Callable[[float], None]]:
    """Yield a function that takes the share of the work that is done."""
    terminal = sys.stderr.isatty()
    due = time.monotonic() + QUIET_SECONDS
    shown = ""

    def report(done: float) -> None:
        nonlocal due, shown
        now = time.monotonic()
        if now >= due:
            due = now + (_TERMINAL_INTERVAL_SECONDS if terminal else _LOG_INTERVAL_SECONDS)
            shown = f"{label} {done:4.0%}"
            print(shown, end="\r" if terminal else "\n", file=sys.stderr, flush=True)

    try:
        yield report
    finally:
        if terminal and shown:
            print(" " * len(shown), end="\r", file=sys.stderr, flush=True)
