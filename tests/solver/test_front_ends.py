"""A downlink of its own, and coloured noise at the relay."""

from dataclasses import replace

import numpy as np
import pytest

import relayd
from relayd import Status, Terminal
from relayd.study.channels import family, rayleigh
from tests.support import convex, lagrange
from tests.support.physics import channel_of, downlink_of, power_watts, sinrs_db
from tests.support.radios import (
    DOWNLINKS,
    in_16_bits,
    interference,
    real_radio,
    solve,
    with_downlinks,
    with_interferer,
)
from tests.support.scenarios import (
    TOLERANCE_DB,
    assert_same_solution,
    db,
    edited,
    margins_db,
    paper_scenario,
    select,
)


def check_optimal(scenario, is_edge):
    optimum = lagrange.least_power(*scenario)
    for method in ("cg", "exact"):
        solution = solve(scenario, method=method)
        ok = solution.status == Status.OK
        assert np.all(solution.status[~ok] == Status.INFEASIBLE)
        # The reference's power is negative, or has no bound, where no matrix serves a row.
        assert not np.any((optimum[~ok] > 0) & (optimum[~ok] < 1e9 * np.median(optimum[ok])))
        excess = db(power_watts(solution.matrix, *scenario)[ok] / optimum[ok])
        assert np.all(excess <= solution.gap_db[ok] + 1e-6)  # the reference's own error
        assert margins_db(solution, scenario)[ok].min() > -1e-6
        if method == "exact":
            assert np.abs(excess).max() < 1e-4
        assert excess.mean() < (0.1 if is_edge else 1e-4)
        assert is_edge or np.mean(excess <= 0.01) >= 0.999


@pytest.mark.parametrize("kind", DOWNLINKS)
def test_accuracy_with_downlinks(family_name, kind):
    scenario = with_downlinks(family(family_name, 1000, 1), kind, np.random.default_rng(5))
    check_optimal(scenario, family_name == "edge")


@pytest.mark.parametrize("above_db", [10, 60])
def test_accuracy_with_an_interferer(family_name, above_db):
    rng = np.random.default_rng(5)
    scenario = with_downlinks(family(family_name, 1000, 1), "independent", rng)
    check_optimal(with_interferer(scenario, above_db, rng), family_name == "edge")


@pytest.mark.parametrize("antennas", [2, 3])
def test_matches_a_semidefinite_program_on_the_full_matrix(antennas):
    scenario = edited(real_radio(5, antennas=antennas), sinr_target_db=lambda _: -2.0)
    solution = solve(scenario)
    assert np.sum(solution.status == Status.OK) >= 2
    for row in range(5):
        optimum = convex.least_slot_power(select(scenario, [row]))
        assert (solution.status[row] == Status.OK) == np.isfinite(optimum)
        if np.isfinite(optimum):
            assert solution.power_watts[row] == pytest.approx(optimum, rel=1e-5)


@pytest.mark.parametrize("antennas", [1, 3, 4, 9])
@pytest.mark.parametrize("matrix_format", TOLERANCE_DB)
def test_the_delivered_matrix_does_what_is_reported(matrix_format, antennas):
    scenario = in_16_bits(real_radio(500, antennas=antennas, name="wide"))
    solution = solve(scenario, matrix_format=matrix_format, return_gains=True)
    ok, matrix = solution.status == Status.OK, solution.complex_matrix()
    assert ok.sum() > 100
    assert margins_db(solution, scenario)[ok].min() >= -TOLERANCE_DB[matrix_format]
    reported = np.array([solution.sinr1_db, solution.sinr2_db])
    np.testing.assert_allclose(sinrs_db(matrix, *scenario)[:, ok], reported[:, ok], atol=1e-3)
    np.testing.assert_allclose(power_watts(matrix, *scenario), solution.power_watts, 1e-4)
    g, h = (np.stack([of(t) for t in scenario[:2]], 1) for of in (downlink_of, channel_of))
    gains = (g @ matrix @ h.mT).astype(complex)
    largest = np.abs(gains).max(axis=(1, 2), keepdims=True)
    assert np.all(np.abs(solution.gains - gains) <= 1e-9 * largest)


def test_the_ideal_radio_spelled_out_changes_nothing(family_name):
    first, second, noise = scenario = family(family_name, 500)
    expected = relayd.solve(*scenario)
    twice = (replace(t, downlink=t.channel) for t in (first, second))
    assert_same_solution(relayd.solve(*twice, noise), expected)
    white = solve((first, second, noise[:, None, None] * np.eye(4, dtype=complex)))
    np.testing.assert_array_equal(white.status, expected.status)
    np.testing.assert_allclose(white.power_watts, expected.power_watts, 1e-6)


def test_a_white_covariance_keeps_the_guarantee():
    first, second, _ = scenario = paper_scenario(300, csi_error=0.05)
    white = relayd.solve(first, second, relay_noise_covariance=np.eye(4))
    np.testing.assert_allclose(white.power_watts, relayd.solve(*scenario).power_watts, 1e-3)


def test_a_change_of_receive_basis_changes_no_power():
    first, second, covariance = scenario = real_radio(500, name="wide")
    mix = rayleigh(np.random.default_rng(9), 4, 4)
    mixed = (replace(t, channel=t.channel @ mix.T) for t in (first, second))
    changed = solve((*mixed, mix @ covariance @ mix.conj().T), method="exact")
    np.testing.assert_allclose(changed.power_watts, solve(scenario).power_watts, 1e-5)


def test_an_antenna_with_no_downlink_sends_nothing():
    scenario = edited(real_radio(100), downlink=lambda g: g * [1, 0, 1, 1])
    solution = solve(scenario, matrix_format="q15")
    assert np.any(solution.matrix[:, 0])
    assert not np.any(solution.matrix[:, 1])


def test_a_downlink_that_is_zero_or_not_a_number_spoils_only_its_row():
    scenario = real_radio(20, name="wide")
    expected = solve(scenario).status
    scenario[0].downlink[3], scenario[1].downlink[5, 2] = 0, np.nan
    expected[[3, 5]] = Status.INFEASIBLE, Status.INVALID
    np.testing.assert_array_equal(solve(scenario).status, expected)


def test_one_covariance_serves_every_row():
    first, second, covariance = real_radio(30)
    each = solve((first, second, np.broadcast_to(covariance[0], covariance.shape)))
    assert_same_solution(solve((first, second, covariance[0])), each)


BAD_COVARIANCES = {
    "not Hermitian": [[2, 1j], [1j, 2]],
    "complex diagonal": [[2 + 0.1j, 0], [0, 2]],
    "indefinite": [[1, 2], [2, 1]],
    "singular": [[1, 1], [1, 1]],
    "negative": [[-1, 0], [0, -1]],
    "zero": [[0, 0], [0, 0]],
    "not a number": [[1, np.nan], [0, 1]],
    "infinite": [[1, 0], [0, np.inf]],
}


@pytest.mark.parametrize("name", BAD_COVARIANCES)
def test_a_bad_covariance_is_refused_or_spoils_its_row(name):
    first, second, covariance = scenario = real_radio(12, antennas=2, name="wide")
    with pytest.raises(ValueError, match=r"relay_noise_covariance (is|holds) "):
        relayd.solve(first, second, relay_noise_covariance=BAD_COVARIANCES[name])
    expected = solve(scenario).status
    covariance[4], expected[4] = BAD_COVARIANCES[name], Status.INVALID
    np.testing.assert_array_equal(solve(scenario).status, expected)


def test_a_covariance_estimated_in_single_precision_is_accepted():
    rng, (first, second, _) = np.random.default_rng(0), family("wide", 200)
    root = np.linalg.cholesky(interference(rng, 200, 4, 50))
    samples = (root @ rayleigh(rng, 200, 4, 168)).astype(np.complex64)
    covariance = (samples / 168) @ samples.conj().mT
    assert np.any(covariance != covariance.conj().mT)
    assert Status.INVALID not in solve((first, second, covariance)).status


def test_the_relay_noise_is_given_in_exactly_one_way():
    first, second, _ = paper_scenario(3)
    with pytest.raises(ValueError, match="relay_noise_covariance or relay_noise_watts, not both"):
        relayd.solve(first, second, 1.0, relay_noise_covariance=np.eye(4))
    with pytest.raises(ValueError, match="relay_noise_watts"):
        relayd.solve(first, second)
    with pytest.raises(ValueError, match=r"must have shape \(\.\.\., 4, 4\), not \(3, 3\)"):
        relayd.solve(first, second, relay_noise_covariance=np.eye(3))
    with pytest.raises(ValueError, match=r"4 antennas but terminal2\.downlink has 3"):
        relayd.solve(first, Terminal(second.channel, 1, 1, 1, downlink=np.ones(3)), 1)


@pytest.mark.parametrize(
    "options", [{}, {"slot_policy": "share", "max_antenna_power_watts": 300}], ids=str
)
def test_no_error_within_the_bounds_breaks_the_guarantee(options):
    """Each direction's error is its own. A walk downhill seeks the worst of all three."""
    scenario, rng = edited(real_radio(60), csi_error=lambda _: 0.03), np.random.default_rng(0)
    solution = solve(edited(scenario, sinr_target_db=lambda _: 3.0), matrix_format="q15", **options)
    served = np.isin(solution.status, (Status.OK, Status.BEST_EFFORT))
    assert served.sum() > 40
    a, (*terminals, covariance) = solution.complex_matrix()[served], select(scenario, served)
    for (own, other), reported in (
        (terminals, solution.sinr1_db),
        (terminals[::-1], solution.sinr2_db),
    ):
        known = np.array([own.downlink, own.channel, other.channel])
        cancelled = np.einsum("ni,nij,nj->n", known[0], a, known[1])
        errors, worst = np.zeros_like(known), np.full(len(a), np.inf)
        for step in range(400):
            trial = errors + 0.03 * 0.99**step * rayleigh(rng, *known.shape) / 3
            trial *= 0.03 / np.linalg.norm(trial, axis=-1, keepdims=True)
            g, mine, theirs = known + trial
            heard = np.einsum("ni,nij->nj", g, a)
            noise = (
                np.einsum("ni,nij,nj->n", heard, covariance, heard.conj()).real + own.noise_watts
            )
            noise += own.tx_power_watts * np.abs(np.sum(heard * mine, -1) - cancelled) ** 2
            sinr_db = db(other.tx_power_watts * np.abs(np.sum(heard * theirs, -1)) ** 2 / noise)
            errors, worst = (
                np.where((sinr_db < worst)[:, None], trial, errors),
                np.minimum(sinr_db, worst),
            )
        assert np.all(worst >= reported[served])
        assert np.median(worst - reported[served]) < 0.3
