"""Logs as text or JSON: one line for each record, rate-limited, and never blocking a request."""

import json
import logging
import os
import sys
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from datetime import UTC, datetime
from queue import Full, Queue

BURST = 5
WINDOW_SECONDS = 10.0
_QUEUED_LINES = 1000
_MAX_MESSAGE_CHARACTERS = 4000

log = logging.getLogger("relayd")
# Where the daemon listens, and when it starts and stops: a few lines, written at every level.
life_cycle = logging.getLogger("relayd.life_cycle")


@dataclass
class _Window:
    start: float
    count: int = 0


class RateLimit(logging.Filter):
    """Pass BURST records a window from each line of code. The next one says how many were not."""

    def __init__(self) -> None:
        super().__init__()
        self._windows: dict[tuple[str, int], _Window] = {}
        self._lock = threading.Lock()

    def filter(self, record: logging.LogRecord) -> bool:
        if record.name == life_cycle.name:
            return True
        now = time.monotonic()
        with self._lock:
            window = self._windows.setdefault((record.pathname, record.lineno), _Window(now))
            if now - window.start >= WINDOW_SECONDS:
                record.suppressed = max(window.count - BURST, 0)
                window.start = now
                window.count = 0
            window.count += 1
            return window.count <= BURST


class LineFormatter(logging.Formatter):
    """Control characters are escaped, so no text can forge a line or drive a terminal."""

    def __init__(self, log_format: str) -> None:
        super().__init__()
        self._as_json = log_format == "json"

    def format(self, record: logging.LogRecord) -> str:
        when = datetime.fromtimestamp(record.created, UTC).isoformat(timespec="milliseconds")
        level = record.levelname.lower()
        message = record.getMessage()[:_MAX_MESSAGE_CHARACTERS]
        extra: dict[str, object] = {}
        if suppressed := getattr(record, "suppressed", 0):
            extra["suppressed"] = suppressed
        if record.exc_info:
            extra["traceback"] = self.formatException(record.exc_info)
        if self._as_json:
            return json.dumps({"time": when, "level": level, "message": message, **extra})
        line = " ".join([when, level, message, *(f"{key}={extra[key]}" for key in extra)])
        return "".join(c if c.isprintable() else ascii(c)[1:-1] for c in line)


class _Handler(logging.Handler):
    """A thread does the writing. If nothing reads standard error, lines are dropped."""

    def __init__(self) -> None:
        super().__init__()
        self._lines: Queue[str | None] = Queue(_QUEUED_LINES)
        self._writer = threading.Thread(target=self._write, name="log", daemon=True)
        self._writer.start()

    def emit(self, record: logging.LogRecord) -> None:
        with suppress(Full):
            self._lines.put_nowait(self.format(record))

    def finish(self) -> None:
        with suppress(Full):
            self._lines.put_nowait(None)
        self._writer.join(timeout=1)

    def _write(self) -> None:
        for line in iter(self._lines.get, None):
            with suppress(OSError):
                os.write(sys.stderr.fileno(), f"{line}\n".encode())


@contextmanager
def logging_to_stderr(log_format: str, level: str) -> Iterator[None]:
    handler = _Handler()
    handler.setFormatter(LineFormatter(log_format))
    handler.addFilter(RateLimit())
    root = logging.getLogger()
    root.addHandler(handler)
    root.setLevel(logging.ERROR if level == "error" else logging.WARNING)
    log.setLevel(level.upper())
    life_cycle.setLevel(logging.INFO)
    logging.captureWarnings(True)
    try:
        yield
    finally:
        root.removeHandler(handler)
        handler.finish()
