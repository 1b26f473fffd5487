"""A real radio's fields and limits through a running daemon, on every transport."""

import tempfile
from contextlib import contextmanager

import numpy as np
import pytest

import relayd
from relayd import Status
from relayd.server.process.spawn import spawn_daemon
from relayd.v1 import beamforming_pb2 as pb
from tests.support import physics
from tests.support.daemon import (
    PATIENCE,
    complex_array,
    metric_changes,
    pair_request,
    refusal,
    slot_request,
)
from tests.support.needs import CAPTURES, measured_channels
from tests.support.radios import in_16_bits, miscalibrated, real_radio, solve, with_interferer
from tests.support.scenarios import edited, paper_scenario, select


@pytest.mark.parametrize("name", CAPTURES)
def test_measured_channels_on_a_real_radio_from_the_returned_bytes(stub, name):
    (scenario, occupied, tones), rng = measured_channels(name), np.random.default_rng(0)
    scenario = with_interferer(miscalibrated(scenario, rng), 10, rng)
    scenario = edited(
        scenario, downlink=lambda g: g.astype("<c8"), channel=lambda h: h.astype("<c8")
    )
    n, served = scenario[0].channel.shape[1], []

    def exchange(frame, limit, policy):
        first, second = (
            {
                "channel": t.channel.tobytes(),
                "downlink": t.downlink.tobytes(),
                "tx_power_watts": [1],
            }
            | {"noise_watts": [t.noise_watts], "sinr_target_db": [10]}
            for t in frame[:2]
        )
        request = pb.SolveSlotRequest(
            antennas=n,
            format=pb.SAMPLE_FORMAT_CF32,
            terminal1=first,
            terminal2=second,
            relay_noise_covariance=frame[2].astype("<c16").tobytes(),
            max_antenna_power_watts=[limit],
            options={"matrix_format": pb.SAMPLE_FORMAT_Q15, "slot_policy": policy},
        )
        return stub.SolveSlot(request, timeout=PATIENCE)

    for start in range(0, len(occupied), tones)[:20]:
        frame = select(scenario, start + np.flatnonzero(occupied[start : start + tones]))
        hottest = max(exchange(frame, 1e30, pb.SLOT_POLICY_MUTE).antenna_power_watts)
        for share, policy in ((0.9, pb.SLOT_POLICY_MUTE), (0.5, pb.SLOT_POLICY_SHARE)):
            response = exchange(frame, share * hottest, policy)
            ok = np.frombuffer(response.status, np.uint8) == Status.OK
            weights = np.frombuffer(response.matrices, "<i2").reshape(-1, n, n, 2) @ [1, 1j]
            matrices = weights * np.frombuffer(response.matrix_scale, "<f4")[:, None, None] / 32768
            loads = physics.antenna_watts(matrices, *frame).sum(axis=0)
            assert np.all(physics.sinrs_db(matrices, *frame)[:, ok] >= 10)
            assert loads.max() <= share * hottest
            np.testing.assert_allclose(response.antenna_power_watts, loads.astype(float), 1e-7)
            served.append(ok.mean())
    assert np.mean(served) > 0.4


@contextmanager
def every_transport(*flags):
    with (
        tempfile.TemporaryDirectory() as directory,
        spawn_daemon("--lane-directory", directory, *flags) as daemon,
        relayd.Client(daemon.address, timeout_seconds=PATIENCE) as client,
        client.stream() as stream,
        client.lane(max_rows=60, max_antennas=5) as lane,
    ):
        yield daemon, (client.solve, stream.solve, lane.solve)


@pytest.fixture(scope="module")
def solvers():
    with every_transport() as (_, each):
        yield each


def assert_same(actual, expected):
    for name in ("status", "matrix", "gains", "matrix_scale", "antenna_power_watts"):
        np.testing.assert_array_equal(getattr(actual, name), getattr(expected, name), name)
    np.testing.assert_allclose(actual.power_watts, expected.power_watts, 2e-7)


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"max_antenna_power_watts": 150, "return_gains": True},
        {"max_antenna_power_watts": [99, np.inf, 200, 300], "slot_policy": "share"},
        {
            "max_slot_power_watts": 500,
            "slot_policy": "mute",
            "best_effort": True,
            "max_power_watts": 30,
        },
        {"robust_method": "free_sign", "matrix_format": "q15"},
    ],
    ids=str,
)
def test_every_transport_answers_as_the_library_does(solvers, options):
    first, second, covariance = scenario = edited(real_radio(50), csi_error=lambda _: 0.02)
    one_downlink = (first, relayd.Terminal(second.channel, 10, 1, 10), 0.5)
    for each in (scenario, in_16_bits((first, second, covariance[0])), one_downlink):
        for solver in solvers:
            assert_same(solve(each, solver, **options), solve(each, **options))


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (
            {"relay_noise_covariance": -np.eye(4)},
            "relay_noise_covariance is not positive definite",
        ),
        ({"relay_noise_covariance": np.eye(4), "relay_noise_watts": 1}, "not both"),
        (
            {"relay_noise_watts": 1, "max_antenna_power_watts": -1},
            "max_antenna_power_watts must be zero or more",
        ),
    ],
)
def test_every_transport_names_a_bad_field(solvers, arguments, message):
    for solver in solvers:
        with pytest.raises(ValueError, match=message):
            solver(*paper_scenario(5)[:2], **arguments)


def test_the_operators_limit_and_policy_apply_and_show_in_the_metrics():
    scenario, limit = real_radio(50), {"max_antenna_power_watts": 100}
    flags = "--max-antenna-power-watts=100", "--slot-policy=share"
    with every_transport(*flags) as (daemon, each), metric_changes(daemon) as rose:
        for solver in each:
            raised = solve(scenario, solver, max_antenna_power_watts=1e6)
            for solution in (solve(scenario, solver), raised):
                assert_same(solution, solve(scenario, slot_policy="share", **limit))
            assert_same(solve(scenario, solver, slot_policy="mute"), solve(scenario, **limit))
    ratios = [
        solve(scenario, slot_policy=p, **limit).antenna_power_watts.max() / 100
        for p in ("share", "share", "mute")
    ]
    assert rose["relayd_hottest_antenna_ratio_count"] == 9
    assert rose["relayd_hottest_antenna_ratio_sum"] == pytest.approx(3 * sum(ratios))


def entries(array):
    return [{"re": z.real, "im": z.imag} for z in np.ravel(array).tolist()]


@pytest.mark.parametrize("antennas", [1, 4, 64])
def test_one_pair(stub, antennas):
    first, second, covariance = scenario = select(
        edited(real_radio(1, antennas=antennas), sinr_target_db=lambda _: -30), 0
    )
    own = [
        {"downlink": entries(t.downlink), "noise_watts": t.noise_watts, "sinr_target_db": -30}
        for t in (first, second)
    ]
    fields = {
        "relay_noise_watts": None,
        "relay_noise_covariance": entries(covariance),
        "max_antenna_power_watts": [1e3],
    }
    request = pair_request(
        first.channel, second.channel, terminal1=own[0], terminal2=own[1], **fields
    )
    response, expected = (
        stub.Solve(request, timeout=PATIENCE),
        solve(scenario, max_antenna_power_watts=1e3),
    )
    assert response.status == Status.OK
    np.testing.assert_array_equal(complex_array(response.matrix), expected.matrix.ravel())
    np.testing.assert_array_equal(response.antenna_power_watts, expected.antenna_power_watts)


def test_one_pair_is_explained_by_its_downlinks_and_covariance(stub):
    def detail(**fields):
        return stub.Solve(pair_request((2, 0), (0, 2), **fields), timeout=PATIENCE).detail

    assert "terminal2.downlink is zero" in detail(terminal2={"downlink": entries([0, 0])})
    one_antenna = {"downlink": entries([1, 0]), "sinr_target_db": 14}
    assert "the downlinks are parallel" in detail(terminal1=one_antenna, terminal2=one_antenna)
    loud = detail(relay_noise_watts=None, relay_noise_covariance=entries(np.diag([1, 39.9])))
    assert loud.startswith("terminal 1 cannot reach 10 dB: its target must be below 0.01 dB")


@pytest.mark.parametrize(
    ("fields", "message"),
    [
        ({"terminal1": {"downlink": bytes(8)}}, "terminal1.downlink must hold 96 bytes"),
        (
            {"relay_noise_watts": [], "relay_noise_covariance": bytes(512)},
            "one matrix of 256 bytes",
        ),
        ({"max_antenna_power_watts": [1, 1, 1]}, "one for each of 4 antennas, not 3"),
        (
            {"options": {"slot_policy": 7}},
            "options.slot_policy must be MUTE, SHARE or MAXIMIZE, not 7",
        ),
    ],
)
def test_a_field_of_the_wrong_size_is_named(stub, fields, message):
    assert message in refusal(stub.SolveSlot, slot_request(**fields))[1]
