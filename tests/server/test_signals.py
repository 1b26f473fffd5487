"""Signals that come early, or that the daemon has no use for."""

import shutil
import signal
import subprocess

import pytest

from tests.support.daemon import PATIENCE
from tests.support.hosts import on_a_socket, relayd_after
from tests.support.needs import missing

AS_PROCESS_1 = "unshare", "--map-root-user", "--pid", "--fork", "--kill-child"


def test_sighup_is_logged_and_ignored(daemon, client):
    daemon.process.send_signal(signal.SIGHUP)
    daemon.wait_for_log("ignoring SIGHUP", PATIENCE)
    assert client.is_serving()


@pytest.mark.parametrize(
    ("prefix", "code"),
    [
        (("env", "--block-signal=TERM"), "import os; os.kill(1, 15)"),
        ((), "import os, argparse; argparse.ArgumentParser.parse_args = lambda *_: os.kill(1, 15)"),
    ],
    ids=["while Python starts", "while the flags are read"],
)
def test_process_1_keeps_a_sigterm_that_comes_early(tmp_path, prefix, code):
    if not shutil.which("unshare") or subprocess.run([*AS_PROCESS_1, "true"]).returncode:
        missing("this user cannot make a namespace of process ids")
    guarded = f"import os; assert os.getpid() == 1\n{code}"
    command = [*AS_PROCESS_1, *prefix, *relayd_after(guarded, "serve", *on_a_socket(tmp_path))]
    done = subprocess.run(command, capture_output=True, text=True, timeout=PATIENCE)
    assert (done.returncode, done.stderr) == (0, "")
