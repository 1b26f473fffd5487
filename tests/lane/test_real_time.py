"""Both ends on one core, where a real-time thread that spins keeps the other from running."""

import os
import subprocess
import time
from contextlib import contextmanager, suppress
from itertools import islice

import pytest

import relayd
from relayd.lane import layout
from relayd.server.process.spawn import spawn_daemon
from tests.lane.test_c_client import build
from tests.lane.test_life import SCENARIO, assert_works, threads_of
from tests.support.daemon import PATIENCE, wait_until

CPU = max(os.sched_getaffinity(0))
LANE_SPIN_SECONDS = 3
# Shorter than a client's spin. One that spins on the lane's core gets an answer in this time only
# when Linux stops it to let starved threads run, which is once a second.
TIMEOUT_SECONDS = 0.0015
ENOUGH_ANSWERS = 5
# Ample for a client that sleeps. It bounds the time at real-time priority.
TRIES = 1000
ORDINARY = 0


@pytest.fixture(scope="module")
def client(directory):
    """Of a daemon at the lowest real-time priority, so that no other test can delay its lanes."""
    flags = ("--lane-cpus", CPU, "--lane-spin-seconds", LANE_SPIN_SECONDS)
    with spawn_daemon("--lane-directory", directory, *flags) as daemon:
        for thread in threads_of(daemon):
            with suppress(ProcessLookupError):
                set_priority(int(thread.name), 1)
        with relayd.Client(daemon.address, timeout_seconds=PATIENCE) as connected:
            yield connected


def set_priority(thread, priority):
    policy = os.SCHED_FIFO if priority else os.SCHED_OTHER
    try:
        os.sched_setscheduler(thread, policy, os.sched_param(priority))
    except PermissionError:
        pytest.skip("SCHED_FIFO needs CAP_SYS_NICE or `ulimit -r`")


@contextmanager
def on_the_lanes_core(priority):
    affinity = os.sched_getaffinity(0)
    set_priority(0, priority)
    os.sched_setaffinity(0, {CPU})
    try:
        yield
    finally:
        set_priority(0, ORDINARY)
        os.sched_setaffinity(0, affinity)


def is_answered_in_time(lane):
    try:
        lane.solve(*SCENARIO, timeout_seconds=TIMEOUT_SECONDS)
    except relayd.DaemonError:
        return False
    return True


def test_a_real_time_python_client_lets_the_lane_run(lane):
    with on_the_lanes_core(priority=2):
        answers = (attempt for attempt in range(TRIES) if is_answered_in_time(lane))
        assert len(list(islice(answers, ENOUGH_ANSWERS))) == ENOUGH_ANSWERS
        assert_works(lane)


IMPATIENT_CLIENT = f"""
int main(int argc, char **argv) {{
    relayd_lane lane;
    if (relayd_lane_open(&lane, argv[argc - 1])) return 2;
    lane.slot->rows = lane.slot->antennas = 1;
    for (int i = 0; i < RELAYD_VALUE_COUNT; i++) lane.slot->values[i] = 1;
    for (int i = 0, answers = 0; i < {TRIES}; i++) {{
        const int is_new = relayd_lane_submit(&lane) == 0;
        answers += relayd_lane_wait(&lane, {TIMEOUT_SECONDS}) == 0 && is_new;
        if (answers == {ENOUGH_ANSWERS}) return 0;
    }}
    return 1;
}}
"""


def test_a_real_time_c_client_lets_the_lane_run(client, tmp_path):
    command = [build(tmp_path, IMPATIENT_CLIENT), client._offer_lane(1, 1)]
    with on_the_lanes_core(priority=2):
        assert subprocess.run(command, timeout=PATIENCE).returncode == 0


def test_a_real_time_lane_lets_an_ordinary_client_run(lane):
    with on_the_lanes_core(ORDINARY):
        started = time.monotonic()
        assert_works(lane)
        # A lane that spun would either still be spinning, or have kept the core to the end.
        wait_until(lambda: lane._memory[layout.ASLEEP], "the lane sleeps")
        assert time.monotonic() - started < LANE_SPIN_SECONDS
