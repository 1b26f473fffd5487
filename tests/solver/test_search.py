"""The robust method and best effort find the optimum of the bound on every row."""

import numpy as np
import pytest

import relayd
from relayd import Status, Terminal
from relayd.study.channels import FAMILIES
from tests.support import convex, ellipsoid
from tests.support.radios import doubtful, with_downlinks
from tests.support.scenarios import db, edited, paper_scenario, select


@pytest.mark.parametrize("ignore_echo", [False, True])
@pytest.mark.parametrize("name", [*FAMILIES, "lopsided"])
def test_every_row_is_near_the_optimum(name, ignore_echo):
    scenario = doubtful(name, 10_000)
    assert ellipsoid.excess_db(scenario, ignore_echo).max() < 0.01
    apart = with_downlinks(select(scenario, slice(2000)), "independent", np.random.default_rng(0))
    assert ellipsoid.excess_db(apart, ignore_echo).max() < 0.01


@pytest.mark.parametrize("ignore_echo", [False, True])
@pytest.mark.slow
def test_free_sign_takes_the_better_of_the_cone_programs(ignore_echo):
    scenario, gains = paper_scenario(40, seed=2, csi_error=0.12), []
    solution = relayd.solve(*scenario, robust_method="free_sign", ignore_echo=ignore_echo)
    for row in range(40):
        problem = (*convex.row_of(scenario, row), (0.12, 0.12), not ignore_echo)
        branches = [convex.solved(convex.robust_program(*problem, sign)) for sign in (1, -1)]
        assert (solution.status[row] == Status.OK) == np.isfinite(min(branches))
        if np.isfinite(min(branches)):
            gains.append(db(branches[0] / branches[1]) if np.isfinite(branches[1]) else -np.inf)
            assert abs(db(solution.power_watts[row] / min(branches))) < 0.01
            for sign, optimum in zip((1, -1), branches, strict=True):
                bulk = ellipsoid.least_power(*select(scenario, [row]), 1e6, ignore_echo, sign)
                assert bulk == pytest.approx(optimum, rel=1e-3)
    assert ignore_echo or max(gains) > 0.5


@pytest.mark.parametrize("name", ["wide", "correlated", "lopsided"])
def test_free_sign_on_every_row(name):
    assert ellipsoid.excess_db(doubtful(name, 3000), free_sign=True).max() < 0.01


def test_a_lopsided_pair_is_served():
    first = Terminal([7.65e-5, 0], 0.0167, 1e-14, -3.9, 1.41e-5)
    second = Terminal([9.12e-5, 1.08e-5], 0.663, 1e-14, 16.2, 2.13e-7)
    solution = relayd.solve(first, second, 1e-14)
    assert solution.status == Status.OK
    assert solution.power_watts == pytest.approx(4.4e-3, abs=5e-5)


@pytest.mark.parametrize("name", ["wide", "correlated", "lopsided"])
def test_less_error_never_costs_power(name):
    scenario = doubtful(name, 5000)
    more, less = (relayd.solve(*edited(scenario, csi_error=lambda e, k=k: k * e)) for k in (1, 0.9))
    ok = more.status == Status.OK
    assert np.all(less.status[ok] == Status.OK)
    assert db(less.power_watts[ok] / more.power_watts[ok]).max() < 0.004


def margin_db(solution, scenario):
    first, second, _ = scenario
    return np.minimum(
        solution.sinr1_db - first.sinr_target_db, solution.sinr2_db - second.sinr_target_db
    )


@pytest.mark.parametrize("robust_method", ["optimize", "scale", "free_sign"])
@pytest.mark.parametrize("name", ["paper", "wide", "correlated", "lopsided"])
def test_more_power_never_lowers_best_effort(name, robust_method):
    scenario = doubtful(name, 2000)
    need = relayd.solve(*edited(scenario, csi_error=lambda _: 0.0)).power_watts
    options = {"best_effort": True, "robust_method": robust_method}
    budgets = 10.0 ** np.arange(-2, 5)[:, None] * np.where(
        need > 0, need, np.median(need[need > 0])
    )
    solutions = [relayd.solve(*scenario, max_power_watts=budget, **options) for budget in budgets]
    margins = np.array([np.clip(margin_db(each, scenario), -1000, 0) for each in solutions])
    assert np.mean(solutions[0].status == Status.BEST_EFFORT) > 0.8
    assert np.diff(margins, axis=0).min() > -0.004


@pytest.mark.parametrize("error_share", [0, 1])
@pytest.mark.parametrize("name", ["paper", "wide", "correlated", "lopsided"])
def test_best_effort_leaves_no_higher_targets_within_the_budget(name, error_share):
    scenario = edited(doubtful(name, 2000), csi_error=lambda e: error_share * e)
    need = relayd.solve(*scenario).power_watts
    budget = 0.3 * np.where(need > 0, need, np.median(need[need > 0]))
    solution = relayd.solve(*scenario, max_power_watts=budget, best_effort=True)
    short = solution.status == Status.BEST_EFFORT
    assert short.mean() > 0.8
    raised = margin_db(solution, scenario)[short] + 0.01
    higher = edited(select(scenario, short), sinr_target_db=lambda target: target + raised)
    assert np.all(ellipsoid.least_power(*higher, 2 * budget[short]) > budget[short])
