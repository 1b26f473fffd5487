"""An OK matrix meets its targets as delivered, in every format."""

import numpy as np
import pytest

import relayd
from relayd import Status, Terminal
from relayd.study.channels import family, rayleigh
from tests.support.needs import CAPTURES, measured_channels
from tests.support.physics import channel_of, power_watts, sinrs_db
from tests.support.scenarios import (
    TOLERANCE_DB,
    assert_same_solution,
    db,
    edited,
    margins_db,
    paper_scenario,
    select,
)

every_format = pytest.mark.parametrize("matrix_format", TOLERANCE_DB)


def check_delivery(scenario, matrix_format):
    solution = relayd.solve(*scenario, matrix_format=matrix_format)
    matrix, ok = solution.complex_matrix(), solution.status == Status.OK
    tolerance = TOLERANCE_DB[matrix_format]
    assert ok.any()
    assert np.isfinite(matrix).all()
    assert not np.ascontiguousarray(solution.matrix[~ok]).view(np.uint8).any()
    assert margins_db(solution, scenario)[ok].min() >= -tolerance
    reported = np.array([solution.sinr1_db, solution.sinr2_db])
    assert np.abs(reported[:, ok] - sinrs_db(matrix, *scenario)[:, ok]).max() <= max(
        tolerance, 1e-6
    )
    assert np.all(reported[:, ~ok] == -np.inf)
    actual = power_watts(matrix, *scenario)[ok]
    assert np.abs(db(solution.power_watts[ok] / actual)).max() <= max(tolerance, 1e-6)
    return solution


@every_format
def test_every_feasible_row_is_served(family_name, matrix_format):
    solution = check_delivery(family(family_name, 5000), matrix_format)
    assert set(solution.status) <= {Status.OK, Status.INFEASIBLE}


@every_format
@pytest.mark.parametrize("antennas", [1, 2, 3, 5, 8, 17, 64])
def test_any_antenna_count(antennas, matrix_format):
    solution = check_delivery(family("wide", 37, antennas, antennas), matrix_format)
    assert solution.matrix.shape[:3] == (37, antennas, antennas)
    assert solution.gap_db.max() < 0.5


@every_format
def test_rounding_that_would_swamp_a_faint_signal_is_corrected(matrix_format):
    first, second, relay_noise = paper_scenario(500)
    first.noise_watts, second.sinr_target_db = np.logspace(-4, -24, 500), 5.0
    solution = check_delivery((first, second, relay_noise), matrix_format)
    assert set(solution.status) <= {Status.OK, Status.INFEASIBLE}


@pytest.mark.parametrize("matrix_format", ["complex64", "q15"])
@pytest.mark.parametrize("noise", [1e-100, 1e100])
def test_a_gain_beyond_float32_is_imprecise(matrix_format, noise):
    scenario = Terminal([2, 1j], 10, noise, 3), Terminal([1, -2], 10, noise, 3), 1
    assert relayd.solve(*scenario).status == Status.OK
    solution = relayd.solve(*scenario, matrix_format=matrix_format)
    assert solution.status == Status.IMPRECISE
    assert not solution.complex_matrix().any()


@every_format
def test_a_simulated_link_measures_the_reported_sinr(matrix_format):
    rng, symbols = np.random.default_rng(5), 200_000
    h = rayleigh(rng, 2, 4)
    terminals = Terminal(h[0], 20.0, 0.5, 12.0), Terminal(h[1], 8.0, 2.0, 6.0)
    solution = relayd.solve(*terminals, 0.3, matrix_format=matrix_format, return_gains=True)
    sent = np.sqrt([[20.0], [8.0]]) * 1j ** rng.integers(4, size=(2, symbols))
    relayed = solution.complex_matrix() @ (h.T @ sent + np.sqrt(0.3) * rayleigh(rng, 4, symbols))
    assert np.mean(np.abs(relayed) ** 2) * 4 == pytest.approx(solution.power_watts, rel=0.01)
    for i, k, reported in ((0, 1, solution.sinr1_db), (1, 0, solution.sinr2_db)):
        received = h[i] @ relayed + np.sqrt(terminals[i].noise_watts) * rayleigh(rng, symbols)
        detected = (received - solution.gains[i, i] * sent[i]) / solution.gains[i, k]
        measured = db(np.mean(np.abs(sent[k]) ** 2) / np.mean(np.abs(detected - sent[k]) ** 2))
        assert measured == pytest.approx(reported, abs=0.04)


@every_format
@pytest.mark.parametrize("antennas", [1, 4])
def test_gains_are_those_of_the_delivered_matrix(matrix_format, antennas):
    scenario = family("physical", 100, antennas=antennas)
    solution = relayd.solve(*scenario, matrix_format=matrix_format, return_gains=True)
    h = np.stack([channel_of(terminal) for terminal in scenario[:2]], axis=1)
    expected = np.einsum("nia,nab,nkb->nik", h, solution.complex_matrix(), h)
    assert np.all(
        np.abs(solution.gains - expected) <= 1e-12 * np.abs(expected).max((1, 2), keepdims=True)
    )
    solution.gains = None
    assert_same_solution(solution, relayd.solve(*scenario, matrix_format=matrix_format))


@pytest.mark.parametrize("csi_error", [0.0, 0.1])
def test_both_links_have_phase_zero(csi_error):
    solution = relayd.solve(*paper_scenario(500, csi_error=csi_error), return_gains=True)
    links = solution.gains[solution.status == Status.OK][:, [0, 1], [1, 0]]
    assert np.abs(np.angle(links)).max() < 1e-9


def test_q15_uses_its_whole_range_and_a_float32_scale():
    solution = relayd.solve(*family("wide", 2000), matrix_format="q15")
    ok = solution.status == Status.OK
    assert solution.matrix.dtype == np.int16
    assert np.all(np.abs(solution.matrix[ok].astype(int)).max(axis=(1, 2, 3)) == 32767)
    np.testing.assert_array_equal(solution.matrix_scale, solution.matrix_scale.astype(np.float32))


@every_format
def test_16_bit_channels_are_their_scale_times_their_pairs(matrix_format):
    rng = np.random.default_rng(2)
    pairs = rng.integers(-32768, 32768, (2, 50, 3, 2)).astype(np.int16)
    scales = (1e-4, rng.uniform(1e-5, 1e-4, 50))
    scenario = (*(Terminal(p, 10, 1, 10, 0, s) for p, s in zip(pairs, scales, strict=True)), 1)
    floats = [Terminal(channel_of(t).astype(complex), 10, 1, 10) for t in scenario[:2]]
    solution = check_delivery(scenario, matrix_format)
    np.testing.assert_allclose(solution.power_watts, relayd.solve(*floats, 1).power_watts, 1e-3)


@pytest.mark.parametrize("capture", CAPTURES)
def test_q15_serves_the_same_measured_rows_for_almost_the_same_power(capture):
    scenario, occupied, _ = measured_channels(capture)
    scenario = edited(select(scenario, occupied), channel=lambda h: h.astype(complex))
    exact = relayd.solve(*scenario)
    with np.errstate(invalid="ignore"):
        quantised = check_delivery(scenario, "q15")
    np.testing.assert_array_equal(quantised.status, exact.status)
    ok = exact.status == Status.OK
    assert db(quantised.power_watts[ok] / exact.power_watts[ok]).mean() < 1e-3
