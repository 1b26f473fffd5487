"""Power limits hold for the delivered matrices, and serve as much as they allow."""

import numpy as np
import pytest

import relayd
from relayd import Status
from relayd.model.arguments import make_slot
from relayd.model.slot import STATUS, Policy
from relayd.solver.library import solve_slot
from relayd.study.channels import family
from tests.support import convex, lagrange
from tests.support.physics import power_watts, sinrs_db
from tests.support.scenarios import (
    TOLERANCE_DB,
    assert_same_solution,
    edited,
    margins_db,
    paper_scenario,
    select,
)

every_format = pytest.mark.parametrize("matrix_format", TOLERANCE_DB)


def median_power(solution):
    return float(np.median(solution.power_watts[solution.status == Status.OK])) * 1.0001


@every_format
def test_a_row_over_the_limit_is_muted_and_says_what_it_needs(matrix_format):
    scenario = paper_scenario(1000)
    free = relayd.solve(*scenario, matrix_format=matrix_format)
    limited = relayd.solve(*scenario, matrix_format=matrix_format, max_power_watts=25)
    over = free.power_watts > 25
    assert over.any()
    np.testing.assert_array_equal(
        limited.status, np.where(over, Status.OVER_POWER_LIMIT, free.status)
    )
    np.testing.assert_allclose(limited.power_watts, free.power_watts, 1e-3)
    assert not limited.matrix[over].any()
    np.testing.assert_array_equal(limited.matrix[~over], free.matrix[~over])


@every_format
@pytest.mark.parametrize("best_effort", [False, True])
def test_rounding_never_takes_a_matrix_over_the_limit(family_name, matrix_format, best_effort):
    scenario, rng = family(family_name, 2000), np.random.default_rng(0)
    nearness = rng.choice([-1, 1], 2000) * 10 ** rng.uniform(-12, -3, 2000)
    limits = relayd.solve(*scenario).power_watts * (1 + nearness) + 1e-30
    solution = relayd.solve(
        *scenario, matrix_format=matrix_format, max_power_watts=limits, best_effort=best_effort
    )
    assert np.all(power_watts(solution.complex_matrix(), *scenario) <= limits)
    ok = solution.status == Status.OK
    assert margins_db(solution, scenario)[ok].min() >= -TOLERANCE_DB[matrix_format]


def test_a_row_is_not_muted_while_the_optimum_fits():
    scenario = family("correlated", 2000)
    optimum = relayd.solve(*scenario, method="exact")
    limits = optimum.power_watts * 1.00001 + 1e-30
    assert np.any(relayd.solve(*scenario, iterations=1).power_watts > limits)
    limited = relayd.solve(*scenario, iterations=1, max_power_watts=limits)
    np.testing.assert_array_equal(limited.status, optimum.status)


@every_format
def test_best_effort_is_within_a_fiftieth_of_a_decibel(family_name, matrix_format):
    scenario = family(family_name, 600)
    free = relayd.solve(*scenario)
    limit = median_power(free)
    solution = relayd.solve(
        *scenario, matrix_format=matrix_format, max_power_watts=limit, best_effort=True
    )
    needy = (free.status == Status.INFEASIBLE) | (free.power_watts > limit * 1.01)
    assert np.all(solution.status[needy] == Status.BEST_EFFORT)
    matrix = solution.complex_matrix()
    assert power_watts(matrix, *scenario).max() <= limit
    np.testing.assert_allclose(
        [solution.sinr1_db, solution.sinr2_db], sinrs_db(matrix, *scenario), atol=1e-3
    )
    reached = margins_db(solution, scenario)
    harder = select(edited(scenario, sinr_target_db=lambda target: target + reached + 0.02), needy)
    needed = lagrange.least_power(*harder)
    infeasible = relayd.solve(*harder).status == Status.INFEASIBLE
    assert np.all(infeasible | (needed > limit))


def test_robust_best_effort_is_within_a_fiftieth_of_a_decibel():
    scenario = paper_scenario(40, csi_error=0.15)
    solution = relayd.solve(*scenario, max_power_watts=8.0, best_effort=True)
    reached = np.minimum(solution.sinr1_db, solution.sinr2_db)
    harder = edited(scenario, sinr_target_db=lambda _: reached + 0.02)
    rows = np.flatnonzero(solution.status == Status.BEST_EFFORT)
    assert len(rows) > 30
    for row in rows:
        assert convex.solved(convex.robust_program(*convex.row_of(harder, row), (0.15, 0.15))) > 8.0


@every_format
@pytest.mark.parametrize("share", [1e-9, 0.01, 0.5, 1.01])
def test_a_slot_limit_serves_as_many_rows_as_fit(matrix_format, share):
    scenario, options = paper_scenario(273), {"matrix_format": matrix_format, "return_gains": True}
    free = relayd.solve(*scenario, **options)
    limit = free.power_watts.sum() * share
    solution = relayd.solve(*scenario, max_slot_power_watts=limit, **options)
    feasible, ok = free.status == Status.OK, solution.status == Status.OK
    assert ok.sum() == np.sum(np.cumsum(np.sort(free.power_watts[feasible])) <= limit)
    assert power_watts(solution.complex_matrix(), *scenario).sum() <= limit
    assert np.all(solution.status[feasible & ~ok] == Status.OVER_SLOT_LIMIT)
    np.testing.assert_allclose(solution.power_watts, free.power_watts, 1e-5)
    np.testing.assert_array_equal(solution.matrix[ok], free.matrix[ok])
    assert not solution.matrix[~ok].any()
    assert not solution.gains[~ok].any()
    assert np.all(solution.sinr1_db[~ok] == -np.inf)


def test_equal_rows_are_served_in_order():
    scenario = select(paper_scenario(1), np.zeros(40, int))
    limit = relayd.solve(*scenario).power_watts[0] * 17.5
    statuses = relayd.solve(*scenario, max_slot_power_watts=limit).status
    assert statuses.tolist() == [Status.OK] * 17 + [Status.OVER_SLOT_LIMIT] * 23


def test_best_effort_gets_only_what_rows_that_meet_their_targets_leave():
    scenario, options = (
        paper_scenario(200, csi_error=0.02),
        {"max_power_watts": 10, "best_effort": True},
    )
    free = relayd.solve(*scenario, **options)
    ok = free.status == Status.OK
    solution = relayd.solve(
        *scenario, max_slot_power_watts=free.power_watts[ok].sum() + 35, **options
    )
    np.testing.assert_array_equal(solution.status == Status.OK, ok)
    assert np.sum(solution.status == Status.BEST_EFFORT) == 3


@pytest.mark.parametrize("name", ["max_power_watts", "max_slot_power_watts"])
@pytest.mark.parametrize(("requested", "applied"), [(None, 20.0), (1e6, 20.0), (9.0, 9.0)])
def test_a_request_can_lower_the_operators_limit_but_not_raise_it(name, requested, applied):
    scenario = paper_scenario(100)
    answer = solve_slot(
        make_slot(*scenario, **{name: requested})[0], Policy(**{name: 20.0}).packed()
    )
    np.testing.assert_array_equal(answer[STATUS], relayd.solve(*scenario, **{name: applied}).status)


def test_a_limit_that_is_not_reached_changes_nothing():
    scenario = paper_scenario(100)
    assert_same_solution(relayd.solve(*scenario, max_power_watts=1e12), relayd.solve(*scenario))
