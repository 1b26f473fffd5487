"""Either end may die, stall or scribble, and the other carries on."""

import os
import select
import signal
import socket
import stat
import subprocess
import sys
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from pathlib import Path

import grpc
import numpy as np
import pytest

import relayd
from relayd.lane import layout
from relayd.lane.exchange import exchange
from relayd.lane.header import pack_header
from relayd.model.arguments import make_slot
from relayd.server.process.spawn import spawn_daemon
from tests.support.daemon import PATIENCE, wait_for_metric, wait_until
from tests.support.scenarios import assert_same_solution, paper_scenario

SCENARIO = paper_scenario(20)
RELEASED_HEADER = np.dtype(
    [(name, "<u4") for name in ("rows", "antennas", "channel_format", "matrix_format", "method")]
    + [("iterations", "<i4"), ("flags", "<u4"), ("per_row", "<u4"), ("values", "<f8", 12)]
    + [("max_slot_power_watts", "<f8")]
)


def assert_works(lane):
    assert_same_solution(lane.solve(*SCENARIO), relayd.solve(*SCENARIO))


def code_of(call):
    with pytest.raises(relayd.DaemonError) as caught:
        call()
    return caught.value.code


@contextmanager
def own_lane(directory, *flags):
    with (
        spawn_daemon("--lane-directory", directory, *flags) as daemon,
        relayd.Client(daemon.address, timeout_seconds=PATIENCE) as client,
        client.lane(max_rows=100, max_antennas=4) as lane,
    ):
        assert_works(lane)
        yield daemon, lane


def threads_of(daemon):
    return list(Path(f"/proc/{daemon.process.pid}/task").iterdir())


def state_of(thread):
    return (thread / "stat").read_text().rpartition(") ")[2][0]


def test_a_pinned_lane_sleeps_when_idle_and_wakes_for_a_slot(directory):
    cpu = max(os.sched_getaffinity(0))
    with own_lane(directory, "--lane-cpus", cpu) as (daemon, lane):
        pinned = [t for t in threads_of(daemon) if os.sched_getaffinity(int(t.name)) == {cpu}]
        assert len(pinned) == 1 or len(os.sched_getaffinity(0)) == 1
        wait_until(lambda: all(state_of(thread) == "S" for thread in pinned), "the lane sleeps")
        assert lane._memory[layout.ASLEEP] == 1
        assert_works(lane)


def test_no_wake_up_is_lost_when_the_lane_sleeps_after_every_slot(directory):
    with own_lane(directory, "--lane-spin-seconds", 1e-9) as (daemon, lane):
        for _ in range(20_000):
            assert exchange(lane._start, lane._connection.fileno(), True, PATIENCE) == 0
        assert daemon.scrape()['relayd_requests_total{code="OK",rpc="Lane"}'] == 20_001


def test_a_client_says_that_it_sleeps(lane_daemon, lane):
    with ThreadPoolExecutor(1) as pool:
        lane_daemon.process.send_signal(signal.SIGSTOP)
        try:
            wait_until(lambda: {*map(state_of, threads_of(lane_daemon))} == {"T"}, "it stops")
            solving = pool.submit(assert_works, lane)
            wait_until(lambda: lane._memory[layout.CLIENT_ASLEEP], "the client sleeps")
        finally:
            lane_daemon.process.send_signal(signal.SIGCONT)
        solving.result()
    assert not lane._memory[layout.CLIENT_ASLEEP]


def test_only_a_client_that_says_it_sleeps_is_woken(lane):
    """The header of an older release takes any byte on the socket for the daemon's end."""
    memory = lane._memory

    def exchange_by_hand():
        memory[layout.REQUEST] += 1
        lane._connection.send(b"\0")
        wait_until(lambda: memory[layout.RESPONSE] == memory[layout.REQUEST], "it is answered")

    # The second answer proves that the daemon has done all that it will for the first.
    exchange_by_hand()
    exchange_by_hand()
    assert not select.select([lane._connection], [], [], 0)[0]
    memory[layout.CLIENT_ASLEEP] = 1
    exchange_by_hand()
    assert lane._connection.recv(1) == b"\0"


@pytest.mark.parametrize("ending", [signal.SIGKILL, signal.SIGTERM])
def test_a_busy_client_learns_that_the_daemon_has_gone(directory, ending):
    with own_lane(directory) as (daemon, lane):
        threading.Timer(0.1, daemon.process.send_signal, [ending]).start()
        deadline = time.monotonic() + PATIENCE

        def keep_working():
            while time.monotonic() < deadline:
                assert_works(lane)

        assert code_of(keep_working) is grpc.StatusCode.UNAVAILABLE
        assert code_of(lambda: lane.solve(*SCENARIO)) is grpc.StatusCode.UNAVAILABLE
        assert daemon.process.wait(PATIENCE) == (0 if ending == signal.SIGTERM else -ending)


def test_a_late_answer_is_never_taken_for_the_next_slots(directory):
    with own_lane(directory) as (daemon, lane):
        daemon.process.send_signal(signal.SIGSTOP)
        try:
            wait_until(lambda: {*map(state_of, threads_of(daemon))} == {"T"}, "the daemon stops")
            for seed in (1, 2):
                code = code_of(lambda: lane.solve(*paper_scenario(20, seed), timeout_seconds=0.05))  # noqa: B023
                assert code is grpc.StatusCode.DEADLINE_EXCEEDED
        finally:
            daemon.process.send_signal(signal.SIGCONT)
        assert_works(lane)


BUSY_CLIENT = """
import sys, relayd
lane = relayd.Client(sys.argv[1]).lane(max_rows=1, max_antennas=1)
print(flush=True)
for _ in range(10**6):
    lane.solve(*[relayd.Terminal([1], 10, 1, 0)] * 2, 1)
"""


def test_a_killed_client_frees_its_lane(lane_daemon, client, lane):
    command = [sys.executable, "-c", BUSY_CLIENT, lane_daemon.address]
    with subprocess.Popen(command, stdout=subprocess.PIPE) as process:
        process.stdout.readline()
        code = code_of(lambda: client.lane(max_rows=1, max_antennas=1))
        process.kill()
    assert code is grpc.StatusCode.RESOURCE_EXHAUSTED
    wait_for_metric(lane_daemon, "relayd_open_lanes", 1)
    with client.lane(max_rows=20, max_antennas=4) as another:
        assert_works(another)
    assert_works(lane)


def test_an_offer_that_nobody_takes_expires(lane_daemon, client):
    path = Path(client._offer_lane(1, 1))
    assert stat.S_IMODE(path.stat().st_mode) == 0o660
    wait_for_metric(lane_daemon, "relayd_open_lanes", 0)
    assert not path.exists()


def test_the_memory_is_private_nameless_and_cannot_be_resized(client):
    path = client._offer_lane(10, 4)
    with socket.socket(socket.AF_UNIX) as connection:
        connection.connect(path)
        (descriptor,) = socket.recv_fds(connection, 1, 1)[1]
        with os.fdopen(descriptor, "rb+") as memory:
            found = os.fstat(descriptor)
            assert (stat.S_IMODE(found.st_mode), found.st_nlink) == (0o600, 0)
            with pytest.raises(PermissionError):
                memory.truncate(0)
        assert not Path(path).exists()


@pytest.mark.parametrize(
    ("field", "values", "refusal"),
    [
        ("rows", [0, 101, 2**32 - 1], 3),
        ("antennas", [0, 6, 2**31], 4),
        ("channel_format", [0, 4], 5),
        ("matrix_format", [3, 5], 5),
        ("method", [4], 6),
        ("iterations", [-2, 65], 7),
        ("flags", [2**31], 8),
        ("per_row", [2**31], 8),
        ("max_slot_power_watts", [0, np.nan], 1),
    ],
)
def test_a_bad_header_is_refused(lane, field, values, refusal):
    for value in values:
        header = np.frombuffer(pack_header(make_slot(*SCENARIO)[0]), RELEASED_HEADER, 1).copy()
        header[field] = value
        lane._write(layout.ROWS, header.tobytes())
        assert exchange(lane._start, lane._connection.fileno(), True, PATIENCE) == refusal
    assert_works(lane)


def test_memory_that_changes_at_any_moment_harms_nobody_else(lane_daemon, client, lane):
    rng = np.random.default_rng(0)
    before = lane_daemon.scrape()
    options = {"return_gains": True, "max_slot_power_watts": 50, "active": True}
    good = make_slot(*paper_scenario(64, csi_error=0.01), **options)[0]
    with client.lane(max_rows=64, max_antennas=4) as victim:
        words = np.frombuffer(victim._memory, np.uint32)
        for number in range(1, 3000):
            victim._write(layout.ROWS, pack_header(good))
            words[layout.REQUEST // 4] = number
            victim._connection.send(b"\0")
            for region in (layout.ROWS // 4 + 8, len(words)):
                words[rng.integers(region, size=3)] = rng.integers(2 ** rng.integers(1, 33), size=3)
            words[rng.integers(160, len(words), 200)] = rng.integers(2**32, size=200)
        del words
    after = lane_daemon.scrape()
    for code in ("OK", "INVALID_ARGUMENT"):
        name = f'relayd_requests_total{{code="{code}",rpc="Lane"}}'
        assert after[name] > before[name]
    assert np.isfinite(list(after.values())).all()
    assert_works(lane)
