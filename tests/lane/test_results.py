"""The lane gives what the library gives, under the daemon's limits and in its metrics."""

from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import grpc
import numpy as np
import pytest

import relayd
from relayd.server.process.spawn import spawn_daemon
from relayd.study.channels import family
from tests.support.commands import run_relayd
from tests.support.daemon import metric_changes, requests_total
from tests.support.needs import CAPTURES, measured_channels
from tests.support.scenarios import (
    as_complex64,
    assert_same_solution,
    edited,
    paper_scenario,
    select,
)

IN_16_BITS = edited(
    paper_scenario(9),
    channel=lambda h: np.rint(h[..., None].view(float) * 4096).astype(np.int16),
    channel_scale=lambda _: 1 / 4096,
)


@pytest.mark.parametrize(
    ("scenario", "options"),
    [
        (paper_scenario(100, antennas=5), {"return_gains": True}),
        (select(paper_scenario(1), 0), {}),
        (paper_scenario(0), {}),
        (as_complex64(family("wide", 37, antennas=3)), {"method": "mrr_mrt"}),
        (family("edge", 40), {"method": "exact", "iterations": 1, "active": np.arange(40) % 3}),
        (IN_16_BITS, {"matrix_format": "q15"}),
        (paper_scenario(50, csi_error=0.1), {"ignore_echo": True, "robust_method": "scale"}),
        (paper_scenario(50), {"best_effort": True, "max_power_watts": np.arange(50.0)}),
        (paper_scenario(50), {"max_slot_power_watts": 100}),
    ],
)
def test_the_same_bits_as_the_library(lane, scenario, options):
    assert_same_solution(lane.solve(*scenario, **options), relayd.solve(*scenario, **options))


def test_the_same_matrices_as_the_rpc_on_measured_channels(client):
    scenario, occupied, _ = measured_channels(CAPTURES[1])
    with client.lane(max_rows=len(occupied), max_antennas=4) as lane:
        first, second = (way.solve(*scenario, active=occupied) for way in (lane, client))
    np.testing.assert_array_equal(first.status, second.status)
    np.testing.assert_array_equal(first.matrix, second.matrix)


def test_threads_may_share_a_lane(lane):
    scenarios = [paper_scenario(rows, rows) for rows in range(1, 100)]
    with ThreadPoolExecutor(4) as pool:
        for scenario, solution in zip(
            scenarios, pool.map(lambda s: lane.solve(*s), scenarios), strict=True
        ):
            assert_same_solution(solution, relayd.solve(*scenario))


def test_refusals_name_their_cause_and_everything_is_counted(lane_daemon, lane):
    first, second, noise = scenario = paper_scenario(60)
    with metric_changes(lane_daemon) as changes:
        with pytest.raises(ValueError, match=r"terminal1\.noise_watts must be positive.*dB"):
            lane.solve(replace(first, noise_watts=-90), second, noise)
        with pytest.raises(ValueError, match=r"101 rows.*max_rows=100"):
            lane.solve(*paper_scenario(101))
        solution = lane.solve(*scenario)
    assert changes[requests_total("Lane", "OK")] == 1
    assert changes[requests_total("Lane", "INVALID_ARGUMENT")] == 1
    assert changes['relayd_request_duration_seconds_count{rpc="Lane"}'] == 1
    assert changes['relayd_rows_total{status="ok"}'] == np.sum(solution.status == 1)
    assert changes["relayd_transmit_power_watts_sum"] == pytest.approx(solution.power_watts.sum())


def test_the_daemons_settings_apply(directory):
    limits = {"max_power_watts": 20, "max_slot_power_watts": 200}
    flags = ("--max-power-watts", 20, "--max-slot-power-watts", 200, "--method", "mrr_mrt")
    with (
        spawn_daemon(
            "--lane-directory", directory, "--slot-deadline-seconds", 1e-9, *flags
        ) as daemon,
        relayd.Client(daemon.address) as client,
        client.lane(max_rows=80, max_antennas=4) as lane,
    ):
        solution = lane.solve(*paper_scenario(80), **dict.fromkeys(limits, 1e6))
        assert daemon.scrape()['relayd_deadline_misses_total{rpc="Lane"}'] == 1
    assert_same_solution(solution, relayd.solve(*paper_scenario(80), method="mrr_mrt", **limits))


def test_it_is_off_by_default(daemon):
    with relayd.Client(daemon.address) as client, pytest.raises(relayd.DaemonError) as caught:
        client.lane(max_rows=1, max_antennas=1)
    assert caught.value.code is grpc.StatusCode.FAILED_PRECONDITION
    assert "lane_directory" in str(caught.value)


@pytest.mark.parametrize(
    ("rows", "antennas", "message"),
    [(0, 4, "max_rows"), (65537, 1, "max_rows"), (1, 65, "max_antennas"), (3276, 64, "MiB")],
)
def test_a_size_past_the_limits_is_refused(client, rows, antennas, message):
    with pytest.raises(ValueError, match=message):
        client.lane(max_rows=rows, max_antennas=antennas)


@pytest.mark.parametrize(("rows", "antennas"), [(32760, 4), (3276, 16)])
def test_the_largest_promised_slots_fit(client, rows, antennas):
    scenario = paper_scenario(rows, antennas=antennas)
    with client.lane(max_rows=rows, max_antennas=antennas) as lane:
        assert_same_solution(lane.solve(*scenario), relayd.solve(*scenario))


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        (("--lane-cpus", "0"), "needs lane_directory"),
        (("--lane-cpus", "0-3"), "CPU numbers"),
        (("--lane-directory", ".", "--lane-cpus", "0,1000"), "names CPU 1000"),
    ],
)
def test_bad_settings(flags, message):
    outcome = run_relayd("serve", "--check", *flags)
    assert outcome.code == 2
    assert message in outcome.err


def test_an_unusable_directory_stops_the_daemon_at_start(tmp_path):
    with (
        pytest.raises(OSError, match="cannot make sockets in lane_directory"),
        spawn_daemon("--lane-directory", tmp_path / ("long" * 30)),
    ):
        pass
