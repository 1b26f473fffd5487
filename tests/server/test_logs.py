import json
import logging
import subprocess
import sys

from relayd.server.telemetry import logs

HOSTILE = 'one\n2030-01-01 error forged \x1b[2J\u2028\u202e "quoted" %s'


def record(message, *arguments, line=1, exc_info=None):
    return logging.LogRecord("relayd", logging.WARNING, "a.py", line, message, arguments, exc_info)


def test_text_stays_on_one_printable_line():
    line = logs.LineFormatter("text").format(record("got %s", HOSTILE))
    assert line.isprintable()
    assert line.endswith(
        r' warning got one\n2030-01-01 error forged \x1b[2J\u2028\u202e "quoted" %s'
    )


def test_json_keeps_the_text_and_the_traceback():
    failure = (KeyError, KeyError("cause"), None)
    line = logs.LineFormatter("json").format(record("got %s", HOSTILE, exc_info=failure))
    assert line.isprintable()
    fields = json.loads(line)
    assert (fields["level"], fields["message"]) == ("warning", f"got {HOSTILE}")
    assert fields["traceback"] == "KeyError: 'cause'"


def test_each_line_of_code_has_its_own_rate_and_reports_what_was_dropped(monkeypatch):
    limit = logs.RateLimit()
    monkeypatch.setattr(logs, "WINDOW_SECONDS", 1e9)
    assert [limit.filter(record(f"flood {n}")) for n in range(8)] == [True] * 5 + [False] * 3
    assert limit.filter(record("another matter", line=2))
    monkeypatch.setattr(logs, "WINDOW_SECONDS", 0)
    later = record("flood")
    assert limit.filter(later)
    assert logs.LineFormatter("text").format(later).endswith("flood suppressed=3")


def test_a_log_that_nobody_reads_blocks_nothing():
    script = """
from relayd.server.telemetry.logs import life_cycle, logging_to_stderr
with logging_to_stderr("text", "info"):
    for _ in range(3000):
        life_cycle.info("x" * 200)
"""
    with subprocess.Popen([sys.executable, "-c", script], stderr=subprocess.PIPE) as process:
        assert process.wait(60) == 0
