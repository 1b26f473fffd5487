"""What a client opened before a fork stays its own."""

import subprocess
import sys

import pytest

from tests.support.daemon import PATIENCE

# Its own process, because pytest's holds threads and connections that a fork would copy.
SCRIPT = """
import os, signal, sys, relayd
from relayd.study.channels import family
client = relayd.Client(sys.argv[1], timeout_seconds=30)
opened = client.stream() if sys.argv[2] == "stream" else client.lane(max_rows=9, max_antennas=4)
problem = family("paper", 9)
expected = opened.solve(*problem).matrix
for _ in range(2):
    if not os.fork():
        signal.alarm(30)
        with client, opened:
            try:
                opened.solve(*family("wide", 9))
            except ValueError as error:
                print(error, flush=True)
            if sys.argv[2] == "lane":
                assert (client.solve(*problem).matrix == expected).all()
        os._exit(0)
    assert (opened.solve(*problem).matrix == expected).all()
    assert os.wait()[1] == 0
for caller in (opened, client):
    assert (caller.solve(*problem).matrix == expected).all()
"""


@pytest.mark.usefixtures("client")
@pytest.mark.parametrize("kind", ["lane", "stream"])
def test_a_forked_child_gets_an_error_and_the_parent_goes_on(lane_daemon, kind):
    command = [sys.executable, "-c", SCRIPT, lane_daemon.address, kind]
    lines = subprocess.check_output(command, text=True, timeout=2 * PATIENCE).splitlines()
    assert len(lines) == 2
    assert all(line.startswith(f"the {kind} belongs to process") for line in lines)
