"""A lane's slot may be solved by several threads, and nobody can tell from the answer."""

import os
import resource
import signal
import subprocess
import sys
import time
from contextlib import ExitStack, contextmanager
from pathlib import Path

import grpc
import pytest

import relayd
from relayd import Status
from relayd.server.process.spawn import spawn_daemon
from tests.support.daemon import PATIENCE, wait_for_metric, wait_until
from tests.support.needs import ROOT
from tests.support.option_sets import OPTION_SETS, mixed_cases
from tests.support.radios import solve
from tests.support.scenarios import as_complex64, assert_same_solution, paper_scenario
from tests.support.slots import check_on_the_air, hard_slot

CPUS = sorted(os.sched_getaffinity(0))
MORE_THAN_CORES = min(3 * len(CPUS) + 1, 32)
CARRIER = as_complex64(paper_scenario(3276))
BUSY_CLIENT = """
import sys
import relayd
from tests.support.option_sets import case
from tests.support.radios import solve
scenario, options = case("full share", rows=3276)
lane = relayd.Client(sys.argv[1]).lane(max_rows=3276, max_antennas=4)
for slot in range(10_000):
    solve(scenario, lane.solve, **options)
    if slot == 2:
        print("busy", flush=True)
"""


@contextmanager
def threaded(directory, threads, *flags):
    with (
        spawn_daemon("--lane-directory", directory, "--lane-threads", threads, *flags) as daemon,
        relayd.Client(daemon.address, timeout_seconds=PATIENCE) as client,
    ):
        yield daemon, client


@pytest.fixture(scope="module")
def crowded(directory):
    with threaded(directory, MORE_THAN_CORES) as running:
        yield running


@contextmanager
def busy_client(daemon):
    command = [sys.executable, "-c", BUSY_CLIENT, daemon.address]
    with subprocess.Popen(
        command, cwd=ROOT, stdout=subprocess.PIPE, stderr=subprocess.PIPE
    ) as each:
        try:
            assert each.stdout.readline() == b"busy\n"
            yield each
        finally:
            each.kill()


def threads_of(daemon):
    return {int(task.name) for task in Path(f"/proc/{daemon.process.pid}/task").iterdir()}


def cpu_nanoseconds(daemon, thread):
    return int(Path(f"/proc/{daemon.process.pid}/task/{thread}/schedstat").read_text().split()[0])


def is_asleep(daemon, thread):
    stat = Path(f"/proc/{daemon.process.pid}/task/{thread}/stat").read_text()
    return stat.rpartition(") ")[2][0] == "S"


def requests():
    yield CARRIER, {}
    yield paper_scenario(1), {}
    for seed, name in enumerate(OPTION_SETS):
        yield from mixed_cases(name, 2, seed=seed)
    for rows in (49, 1001):
        slot = hard_slot("derated antenna", rows, csi_error=0.05)
        limit = slot.limits(-1)
        effort = {"best_effort": True, "max_power_watts": 4 * limit.sum() / rows}
        yield slot.scenario, effort | {"robust_method": "free_sign"}
        yield slot.scenario, effort | {"max_slot_power_watts": limit.sum()}
        yield slot.scenario, {"max_slot_power_watts": limit.sum(), "slot_policy": "share"}
        yield slot.scenario, effort | {"max_antenna_power_watts": limit, "return_gains": True}
        yield (*slot.scenario[:2], slot.scenario[2][0]), {"max_antenna_power_watts": limit}


def check_same_bits(client):
    with client.lane(max_rows=3276, max_antennas=4) as lane:
        for scenario, options in requests():
            expected = solve(scenario, **options)
            for _ in range(5):
                assert_same_solution(solve(scenario, lane.solve, **options), expected)


def test_more_threads_than_cores_give_the_librarys_bits(crowded):
    check_same_bits(crowded[1])


def test_two_threads_answer_every_set_of_options_within_its_targets_and_limits(directory):
    with threaded(directory, 2) as (_, client), client.lane(max_rows=273, max_antennas=4) as lane:
        for name in OPTION_SETS:
            for scenario, options in mixed_cases(name, 9, seed=300):
                for time_limit in (None, 100e-6):
                    solution = solve(scenario, lane.solve, **options, time_limit_seconds=time_limit)
                    check_on_the_air(solution, scenario, options)
                    assert Status.OK in solution.status or Status.BEST_EFFORT in solution.status


def test_the_metrics_count_every_row_once(crowded):
    daemon, client = crowded
    before = daemon.scrape()
    with client.lane(max_rows=3276, max_antennas=4) as lane:
        solution = lane.solve(*CARRIER)
    rose = {name: value - before.get(name, 0) for name, value in daemon.scrape().items()}
    ok = solution.status == Status.OK
    assert rose['relayd_rows_total{status="ok"}'] == rose["relayd_gap_db_count"] == ok.sum()
    assert rose["relayd_transmit_power_watts_sum"] == pytest.approx(solution.power_watts[ok].sum())


def test_a_client_that_dies_in_a_slot_takes_only_its_own_threads_with_it(crowded):
    daemon, client = crowded
    wait_for_metric(daemon, "relayd_open_lanes", 0)
    before = len(threads_of(daemon))
    with client.lane(max_rows=3276, max_antennas=4) as lane:
        with busy_client(daemon):
            assert len(threads_of(daemon)) >= before + 2 * MORE_THAN_CORES - 1
        wait_for_metric(daemon, "relayd_open_lanes", 1)
        assert_same_solution(lane.solve(*CARRIER), relayd.solve(*CARRIER))
    wait_until(lambda: len(threads_of(daemon)) < before + MORE_THAN_CORES - 1, "the threads end")


def test_a_lane_whose_thread_cannot_start_is_refused_with_the_cause(crowded):
    daemon, client = crowded
    wait_for_metric(daemon, "relayd_open_lanes", 0)
    size = int(daemon.scrape()["process_virtual_memory_bytes"])
    _, hard = resource.prlimit(daemon.process.pid, resource.RLIMIT_AS)
    # Less than a stack. The first threads get the stacks that libc has kept.
    old = resource.prlimit(daemon.process.pid, resource.RLIMIT_AS, (size + 4 * 2**20, hard))
    try:
        with ExitStack() as lanes, pytest.raises(relayd.DaemonError) as caught:  # noqa: PT012
            for _ in range(4):
                lanes.enter_context(client.lane(max_rows=1, max_antennas=4))
    finally:
        resource.prlimit(daemon.process.pid, resource.RLIMIT_AS, old)
    assert caught.value.code is grpc.StatusCode.RESOURCE_EXHAUSTED
    assert "can't start new thread" in str(caught.value)
    with client.lane(max_rows=3276, max_antennas=4) as lane:
        assert_same_solution(lane.solve(*CARRIER), relayd.solve(*CARRIER))


@pytest.mark.skipif(len(CPUS) < 2, reason="needs two CPUs")
def test_two_threads_are_pinned_in_turn_and_the_second_only_wakes_for_a_large_slot(directory):
    first, second = CPUS[-1], CPUS[0]
    with threaded(directory, 2, "--lane-cpus", f"{first},{second}") as (daemon, client):
        with client.lane(max_rows=3276, max_antennas=4) as lane:
            pinned = {frozenset(os.sched_getaffinity(each)): each for each in threads_of(daemon)}
            assert frozenset({first}) in pinned
            helper = pinned[frozenset({second})]
            wait_until(lambda: is_asleep(daemon, helper), "the helper sleeps")
            before = cpu_nanoseconds(daemon, helper)
            for _ in range(100):
                lane.solve(*paper_scenario(20))
            assert cpu_nanoseconds(daemon, helper) == before
            lane.solve(*CARRIER)
            wait_until(lambda: cpu_nanoseconds(daemon, helper) > before, "the helper has run")
            wait_until(lambda: is_asleep(daemon, helper), "the helper sleeps again")
        check_same_bits(client)


def test_the_daemon_stops_cleanly_in_the_middle_of_slots(directory):
    with threaded(directory, MORE_THAN_CORES) as (daemon, _), busy_client(daemon) as controller:
        time.sleep(0.01)
        daemon.process.send_signal(signal.SIGTERM)
        assert daemon.process.wait(PATIENCE) == 0
        assert b"DaemonError" in controller.communicate(timeout=PATIENCE)[1]
        assert "ERROR" not in daemon.log()
