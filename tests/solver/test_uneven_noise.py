"""Covariances with a quiet antenna, or with a dead one."""

import numpy as np
import pytest

import relayd
from relayd import Status
from relayd.solver.effort import CUTS
from relayd.study.channels import rayleigh
from tests.support.option_sets import Case
from tests.support.physics import power_watts, sinrs_db
from tests.support.radios import interference, real_radio, solve
from tests.support.scenarios import edited, margins_db, select
from tests.support.tracing import traced

GAINS = np.array([1, 1, 1, 0.1])
QUIET = 0.01 * np.diag(GAINS**2).astype(complex)
CSI_ERROR = 0.06


def with_quiet_chain(rows, seed):
    channels = rayleigh(np.random.default_rng(seed), 2, rows, 4) * GAINS
    return tuple(relayd.Terminal(h, 1.0, 0.01, 10.0, CSI_ERROR) for h in channels)


@pytest.mark.parametrize("per_row", [False, True])
@pytest.mark.parametrize(
    "options",
    [
        {},
        {"robust_method": "scale"},
        {"robust_method": "free_sign", "matrix_format": "q15"},
        {"max_antenna_power_watts": 1e9},
        {"max_slot_power_watts": 1e9, "slot_policy": "share"},
    ],
)
def test_less_noise_loses_under_one_row_in_a_hundred(options, per_row):
    terminals = with_quiet_chain(2000, 0)
    quiet = np.broadcast_to(QUIET, (2000, 4, 4)) if per_row else QUIET
    noisier = solve((*terminals, 0.01 * np.eye(4, dtype=complex)), **options).status == Status.OK
    solution = solve((*terminals, quiet), **options)
    assert noisier.mean() > 0.9
    assert np.mean(solution.status[noisier] != Status.OK) < 0.01


def test_a_loaded_row_keeps_its_guarantee_and_reports_its_true_power():
    rng = np.random.default_rng(1)
    scenario = (*with_quiet_chain(300, 1), QUIET)
    solution = solve(scenario)
    ok = solution.status == Status.OK
    np.testing.assert_allclose(
        solution.power_watts[ok], power_watts(solution.matrix, *scenario)[ok], 1e-9
    )

    def moved(h):
        errors = rayleigh(rng, *h.shape)
        return h + CSI_ERROR * errors / np.linalg.norm(errors, axis=-1, keepdims=True)

    for _ in range(30):
        true = sinrs_db(solution.matrix, *edited(scenario, channel=moved))
        assert np.all(true[:, ok] >= np.array([solution.sinr1_db, solution.sinr2_db])[:, ok])


def test_loading_one_row_leaves_its_neighbours_as_they_were():
    terminals = with_quiet_chain(64, 2)
    ordinary = interference(np.random.default_rng(2), 64, 4, 10.0, 0.01)
    mixed = np.where(np.arange(64)[:, None, None] % 3 == 0, QUIET, ordinary)
    alone, beside = (solve((*terminals, each)).matrix for each in (ordinary, mixed))
    others = np.arange(64) % 3 != 0
    np.testing.assert_array_equal(beside[others], alone[others])


@pytest.mark.parametrize("dead", [[0], [2], [0, 4]])
@pytest.mark.parametrize("csi_error", [0.0, 0.03])
@pytest.mark.parametrize("per_row", [False, True])
def test_a_dead_antenna_is_left_out(dead, csi_error, per_row):
    *terminals, covariance = edited(real_radio(40, antennas=5), csi_error=lambda _: csi_error)
    covariance = covariance if per_row else covariance[0]
    live = np.isin(np.arange(5), dead, invert=True)
    zeroed = edited((*terminals, None), channel=lambda h: h * live, downlink=lambda g: g * live)
    fewer = edited((*terminals, None), channel=lambda h: h[:, live], downlink=lambda g: g[:, live])
    scenario = (*zeroed[:2], covariance * np.outer(live, live))
    solution = solve(scenario)
    expected = solve((*fewer[:2], covariance[..., live, :][..., live]))
    ok = expected.status == Status.OK
    assert ok.any()
    np.testing.assert_array_equal(solution.status, expected.status)
    np.testing.assert_allclose(solution.power_watts, expected.power_watts, 1e-6)
    assert margins_db(solution, scenario)[ok].min() > -1e-6
    assert not solution.matrix[:, dead].any()
    assert not solution.matrix[:, :, dead].any()


def test_a_signal_on_an_antenna_with_no_noise_spoils_only_its_row():
    channels = rayleigh(np.random.default_rng(3), 2, 3, 4) * [1, 1, 1, 0]
    channels[1, 1, 3] = 0.5
    terminals = (relayd.Terminal(h, 100.0, 1.0, 3.0) for h in channels)
    solution = solve((*terminals, np.diag([1, 1, 1, 0j])))
    assert list(solution.status) == [Status.OK, Status.INVALID, Status.OK]


@pytest.mark.parametrize(
    "options",
    [
        {"max_slot_power_watts": 100 * 3000, "slot_policy": "share"},
        {"max_antenna_power_watts": 50 * 3000, "slot_policy": "maximize"},
        {"max_power_watts": 100, "best_effort": True},
    ],
)
@pytest.mark.parametrize("antennas", [2, 3])
def test_less_noise_does_not_mute_a_row(antennas, options):
    rng = np.random.default_rng(antennas)
    terminals = [relayd.Terminal(h, 100, 1, 5, 0.2) for h in rayleigh(rng, 2, 3000, antennas)]
    covariance = interference(rng, 3000, antennas, 26.0)
    largest = np.linalg.eigvalsh(covariance)[:, -1]
    noisier = relayd.solve(*terminals, largest, **options).sinr1_db > -np.inf
    solution = solve((*terminals, covariance), **options)
    assert noisier.mean() > 0.9
    assert np.all(solution.sinr1_db[noisier] > -np.inf)
    true = sinrs_db(solution.matrix[noisier], *select((*terminals, covariance), noisier))
    assert np.all(true >= np.array([solution.sinr1_db, solution.sinr2_db])[:, noisier])


def test_a_row_in_line_with_the_interferer_is_sent_without_the_fallback_search():
    terminals = (relayd.Terminal([h], 100, 1, 5, 0.2) for h in ([-2 - 2j, 1j], [1, -1]))
    covariance = np.array([[401, -400], [-400, 401]], complex)
    options = {"max_power_watts": 100, "best_effort": True}
    solution, trace = traced(Case((*terminals, covariance), options))
    assert list(solution.status) == [Status.BEST_EFFORT]
    assert trace["counts"][CUTS] == 0
