"""The policy `maximize`: the best SINR that the limits allow."""

import numpy as np
import pytest

import relayd
from relayd import Status
from relayd.study.channels import rayleigh
from relayd.study.impairments import interferer_covariances
from tests.support import ellipsoid
from tests.support.option_sets import mixed_cases
from tests.support.radios import solve
from tests.support.scenarios import db, edited, margins_db, paper_scenario
from tests.support.slots import check_on_the_air

SERVED = (Status.OK, Status.BEST_EFFORT)
MAXIMIZE = {"slot_policy": "maximize"}
both_sets = pytest.mark.parametrize("name", ["radio maximize", "full maximize"])


def lower_sinr_db(solution):
    return np.minimum(solution.sinr1_db, solution.sinr2_db)


def out_of_reach(scenario):
    return edited(scenario, sinr_target_db=lambda target: target + 60)


@both_sets
@pytest.mark.parametrize("rows", [1, 24, 273])
def test_it_matches_sharing_with_targets_out_of_reach_and_uses_a_limit(name, rows):
    for scenario, options in mixed_cases(name, 18, rows, seed=200):
        solution = solve(scenario, **options)
        check_on_the_air(solution, scenario, options)
        shared = solve(out_of_reach(scenario), **options | {"slot_policy": "share"})
        sent = np.isin(shared.status, SERVED)
        np.testing.assert_array_equal(np.isin(solution.status, SERVED), sent)
        if sent.any():
            assert abs(np.mean(lower_sinr_db(solution)[sent] - lower_sinr_db(shared)[sent])) < 0.1
            usage = solution.antenna_power_watts / options["max_antenna_power_watts"]
            assert usage.max() >= 0.99


@both_sets
def test_the_targets_set_only_the_statuses_if_they_move_together(name):
    for scenario, options in mixed_cases(name, 9, 100):
        solution = solve(scenario, **options)
        lowered = solve(edited(scenario, sinr_target_db=lambda target: target - 7), **options)
        sent = np.isin(solution.status, SERVED)
        assert abs(np.mean(lower_sinr_db(lowered)[sent] - lower_sinr_db(solution)[sent])) < 0.1
        for each, target_db in ((solution, 10), (lowered, 3)):
            np.testing.assert_array_equal(
                each.status == Status.OK, lower_sinr_db(each) >= target_db
            )


def test_the_targets_set_the_balance_between_the_terminals():
    first, second, noise = paper_scenario(200)
    second.sinr_target_db = 4.0
    solution = relayd.solve(first, second, noise, max_slot_power_watts=300, **MAXIMIZE)
    assert np.median(solution.sinr1_db - solution.sinr2_db) == pytest.approx(6, abs=0.01)


@pytest.mark.parametrize("csi_error", [0.0, 0.05])
@pytest.mark.parametrize(
    "limit",
    [{"max_slot_power_watts": 200 * 30}, {"max_power_watts": 30}, {"max_power_watts": [30] * 200}],
)
def test_every_row_gets_the_same_power_and_no_higher_sinr_fits_in_it(limit, csi_error):
    scenario = paper_scenario(200, csi_error=csi_error)
    solution = relayd.solve(*scenario, **limit, **MAXIMIZE)
    np.testing.assert_allclose(solution.power_watts, 30, 1e-4)
    assert set(solution.status) == set(SERVED)
    assert np.all(margins_db(solution, scenario)[solution.status == Status.OK] >= 0)
    higher = edited(scenario, sinr_target_db=lambda _: lower_sinr_db(solution) + 0.02)
    assert np.all(ellipsoid.least_power(*higher, 60) > 30)


def test_the_gap_counts_the_power_that_is_spent_beyond_the_targets():
    scenario = paper_scenario(200)
    least = relayd.solve(*scenario, method="exact")
    solution = relayd.solve(*scenario, max_power_watts=100, **MAXIMIZE)
    ok = solution.status == Status.OK
    excess_db = db(solution.power_watts[ok] / least.power_watts[ok])
    assert np.median(excess_db) > 3
    np.testing.assert_allclose(solution.gap_db[ok], excess_db, atol=1e-3)


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"best_effort": True},
        {"max_antenna_power_watts": np.inf},
        {"max_antenna_power_watts": [1, 1, 1, np.inf]},
        {"max_power_watts": [1, np.inf, 1]},
    ],
)
def test_limits_that_allow_any_power_are_refused(options):
    with pytest.raises(ValueError, match="maximize spends all the power that the limits allow"):
        relayd.solve(*paper_scenario(3), **options, **MAXIMIZE)


def test_a_masked_row_needs_no_limit():
    options = {"max_power_watts": [1, np.inf, 1], "active": [1, 0, 1]}
    solution = relayd.solve(*paper_scenario(3), **options, **MAXIMIZE)
    np.testing.assert_allclose(solution.power_watts, [1, 0, 1], 1e-4)


@pytest.mark.parametrize("matrix_format", ["complex64", "complex128", "q15"])
@pytest.mark.parametrize("robust_method", ["optimize", "scale", "free_sign"])
@pytest.mark.parametrize("method", ["cg", "exact", "mrr_mrt"])
@pytest.mark.parametrize("csi_error", [0.0, 0.05])
def test_it_works_with_every_option(csi_error, method, robust_method, matrix_format):
    scenario = paper_scenario(40, csi_error=csi_error)
    options = {"max_antenna_power_watts": [60, 50, 0, 40], "max_slot_power_watts": 140}
    options |= {"max_power_watts": 4, "best_effort": True, "ignore_echo": method == "exact"}
    options |= {"method": method, "robust_method": robust_method, "matrix_format": matrix_format}
    solution = relayd.solve(*scenario, **options, **MAXIMIZE, return_gains=True)
    check_on_the_air(solution, scenario, options)
    assert np.isin(solution.status, SERVED).all()
    assert solution.power_watts.sum() > 0.95 * 140


def test_a_row_that_is_planned_for_more_noise_still_uses_the_slots_limit():
    """Its first delivery sends less than was planned, so this needs the second."""
    rng = np.random.default_rng(0)
    channels, interferer = rayleigh(rng, 2, 300, 2), rayleigh(rng, 300, 2)
    covariances = np.eye(2) + 10 * interferer_covariances(interferer)
    for row, covariance in enumerate(covariances):
        terminals = (relayd.Terminal(h[row], 10, 1, 10, csi_error=0.2) for h in channels)
        solution = relayd.solve(
            *terminals, relay_noise_covariance=covariance, max_slot_power_watts=10, **MAXIMIZE
        )
        assert solution.status not in SERVED or 9.9 <= solution.power_watts <= 10
