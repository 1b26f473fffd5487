"""The power is the least possible, and the gap never claims more than is true."""

from pathlib import Path

import numpy as np
import pytest

import relayd
from relayd import Status, Terminal
from relayd.study.channels import family
from tests.support import convex, lagrange
from tests.support.needs import CAPTURES, measured_channels
from tests.support.physics import energy, power_watts
from tests.support.scenarios import db, edited, paper_scenario, select

METHODS = ("exact", "cg", "mrr_mrt")


@pytest.fixture(scope="module")
def optima():
    """600 problems solved to 50 digits."""
    with np.load(Path(__file__).parents[1] / "data" / "optima.npz") as data:
        values = (data[name].T for name in ("tx_power_watts", "noise_watts", "sinr_target_db"))
        terminals = map(Terminal, (data["h1"], data["h2"]), *values)
        return (*terminals, data["relay_noise_watts"]), data["optimal_power_watts"]


def excess_db(scenario, optimum, method):
    solution = relayd.solve(*scenario, method=method)
    assert np.all(solution.status == Status.OK)
    return db(power_watts(solution.matrix, *scenario) / optimum), solution.gap_db


@pytest.mark.parametrize("method", METHODS)
def test_infeasible_exactly_where_no_optimum_exists(optima, method):
    scenario, optimum = optima
    expected = np.where(np.isfinite(optimum), Status.OK, Status.INFEASIBLE)
    np.testing.assert_array_equal(relayd.solve(*scenario, method=method).status, expected)


@pytest.mark.parametrize("method", METHODS)
def test_gap_bounds_the_distance_to_known_optima(optima, method):
    scenario, optimum = optima
    feasible = np.isfinite(optimum)
    excess, gap = excess_db(select(scenario, feasible), optimum[feasible], method)
    assert np.all(excess <= gap)
    assert excess.min() > -1e-7
    if method == "exact":
        assert gap.max() < 1e-4


def test_the_bulk_reference_agrees_with_known_optima(optima):
    scenario, optimum = optima
    feasible = np.isfinite(optimum)
    assert (
        np.abs(db(lagrange.least_power(*select(scenario, feasible)) / optimum[feasible])).max()
        < 1e-6
    )


def check_accuracy_targets(scenario, is_edge=False):
    first, second, relay_noise = scenario
    feasible = np.ones(len(first.channel), bool)
    for own, other in ((first, second), (second, first)):
        snr = other.tx_power_watts * energy(other.channel.astype(complex)) / relay_noise
        feasible &= snr > 10 ** (own.sinr_target_db / 10)
    scenario = select(scenario, feasible)
    optimum = lagrange.least_power(*scenario)
    (exact, _), (cg, _), (start, _) = results = [excess_db(scenario, optimum, m) for m in METHODS]
    for excess, gap in results:
        assert np.all(excess <= gap + 1e-6)  # the reference's own error
    assert np.abs(exact).max() < 1e-4
    assert np.all(cg <= start + 1e-5)  # rounding to complex64
    assert cg.mean() < (0.1 if is_edge else 1e-4)
    assert is_edge or np.mean(cg <= 0.01) >= 0.999


def test_accuracy_on_each_family(family_name):
    check_accuracy_targets(family(family_name, 10_000, seed=1), family_name == "edge")


@pytest.mark.parametrize("capture", CAPTURES)
@pytest.mark.slow
def test_accuracy_on_measured_channels(capture):
    scenario, occupied, _ = measured_channels(capture)
    check_accuracy_targets(select(scenario, occupied))


@pytest.mark.parametrize("antennas", [1, 2, 3, 4])
def test_matches_a_semidefinite_program_on_the_full_matrix(antennas):
    scenario = edited(paper_scenario(5, antennas, antennas), sinr_target_db=lambda _: 4.0)
    solution = relayd.solve(*scenario)
    assert np.any(solution.status == Status.OK)
    for row in range(5):
        optimum = convex.solved(
            convex.semidefinite_program(*convex.row_of(scenario, row)), solver="SCS", eps=1e-9
        )
        assert (solution.status[row] == Status.OK) == np.isfinite(optimum)
        if np.isfinite(optimum):
            assert solution.power_watts[row] == pytest.approx(optimum, rel=1e-6)


def test_exact_is_optimal_even_from_no_iterations(family_name):
    solution = relayd.solve(*family(family_name, 2000), method="exact", iterations=0)
    assert solution.gap_db.max() < 1e-4


def test_more_iterations_never_cost_power(family_name):
    scenario = family(family_name, 2000)
    powers = [relayd.solve(*scenario, iterations=n).power_watts for n in (0, 1, 2, 5, 64)]
    np.testing.assert_array_equal(powers[0], relayd.solve(*scenario, method="mrr_mrt").power_watts)
    assert np.all(np.diff(powers, axis=0) <= 2e-7 * powers[0])
