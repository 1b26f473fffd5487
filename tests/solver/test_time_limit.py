"""Wherever the time limit cuts the solver short, only optimality gives way."""

import math

import numpy as np
import pytest

import relayd
from relayd import Status
from relayd.jit.llvm import WIDTH
from relayd.solver.antennas.delivery import FLOOR_ROUNDINGS
from relayd.solver.effort import CUTS, OUT_OF_TIME, PROOFS, ROUNDINGS, STEPS
from relayd.solver.reduced.search import FLOOR_STEPS
from tests.support.option_sets import EVERY_KIND, OPTION_SETS, Case, case, mixed_cases
from tests.support.radios import doubtful, real_radio, solve, with_downlinks
from tests.support.scenarios import assert_same_solution, db, edited, paper_scenario
from tests.support.slots import check_on_the_air
from tests.support.tracing import team_of, traced

NO_TIME = {"time_limit_seconds": 1e-9}
AN_HOUR = {"time_limit_seconds": 3600.0}
every_set = pytest.mark.parametrize("name", OPTION_SETS)


def every_cut(each, team=None):
    """The answer when time runs out at the clock's first reading, at its second, and so on."""
    for reading in range(1, 5000):
        solution, trace = traced(each, team, readings_left=reading, **AN_HOUR)
        yield solution, trace
        if not solution.is_time_limited:
            return
    pytest.fail("the solver reads its clock without end")


def check_every_cut(each, team=None):
    scenario, options = each
    unlimited = solve(scenario, **options)
    alone = solve(scenario, robust_method=options.get("robust_method"), method="exact")
    cuts = [solution for solution, _ in every_cut(each, team)]
    # Most cuts in a row give the same answer, and the recomputation is slow.
    for solution in {each.matrix.tobytes() + each.status.tobytes(): each for each in cuts}.values():
        check_on_the_air(solution, scenario, options)
        assert not np.any((solution.status == Status.INFEASIBLE) & (alone.status == Status.OK))
        ok = (solution.status == Status.OK) & (alone.status == Status.OK)
        excess_db = db(solution.power_watts[ok] / alone.power_watts[ok])
        assert np.all(solution.gap_db[ok] >= excess_db - 1e-6)
    assert_same_solution(cuts[-1], unlimited)
    return len(cuts) - 1


@pytest.mark.parametrize("threads", [1, 3])
@pytest.mark.parametrize("name", [name for name, parts in OPTION_SETS.items() if len(parts) > 3])
def test_every_cut_of_a_hard_slot_gives_a_true_answer(name, threads):
    with team_of(threads) as team:
        cases = [case(name, kind, 50, seed, 4, -2) for seed, kind in enumerate(EVERY_KIND)]
        assert sum(check_every_cut(each, team) for each in cases) > 0


@pytest.mark.parametrize("threads", [1, 3])
def test_every_cut_of_a_proof_and_of_a_repair_gives_a_true_answer(threads):
    rng = np.random.default_rng(0)
    scenario = with_downlinks(real_radio(400, name="edge"), "nearly parallel", rng)
    each = Case(scenario, {"matrix_format": "q15", "method": "exact"})
    _, trace = traced(each)
    assert trace["counts"][PROOFS] > 0
    assert trace["counts"][ROUNDINGS] > traced(each, **NO_TIME)[1]["counts"][ROUNDINGS]
    with team_of(threads) as team:
        assert check_every_cut(each, team) > 5


def slot_for_the_ellipsoid():
    """A few rows, of which one is of the rare kind that Newton's method cannot prove."""
    *terminals, noise = doubtful("lopsided", 4000)
    for start in range(0, 4000, 8):
        rows = np.arange(4000)[start : start + 8]
        scenario = edited(
            (*terminals, noise[rows] if np.ndim(noise) else noise),
            **dict.fromkeys(
                ("channel", "tx_power_watts", "noise_watts", "sinr_target_db", "csi_error"),
                lambda value, rows=rows: value[rows] if np.ndim(value) else value,
            ),
        )
        if traced(Case(scenario, {}))[1]["counts"][CUTS]:
            return Case(scenario, {})
    pytest.fail("no row needs the ellipsoid method")


def test_every_cut_of_the_fallback_search_gives_a_true_answer():
    assert check_every_cut(slot_for_the_ellipsoid()) > 32


@every_set
def test_the_floor_is_bounded_even_if_every_loop_is_forced(name):
    blocks = math.ceil(273 / WIDTH)
    for each in mixed_cases(name, len(EVERY_KIND)):
        solution, trace = traced(each, is_exhaustive=True, **NO_TIME)
        check_on_the_air(solution, *each)
        assert trace["plans"] <= 2
        assert trace["deliveries"] == 1
        steps, cuts, roundings, proofs = trace["counts"]
        # One search for the least power, and one for best effort in each plan.
        assert steps <= (1 + trace["plans"]) * FLOOR_STEPS * blocks
        assert (cuts, proofs) == (0, 0)
        assert roundings <= FLOOR_ROUNDINGS * blocks


def test_the_floor_has_a_second_plan_where_the_antennas_bind():
    each = case("full mute", "derated antenna", over_db=-2)
    solution, trace = traced(each, **NO_TIME)
    assert solution.is_time_limited
    assert (trace["plans"], trace["stop_reason"]) == (2, OUT_OF_TIME)
    assert trace["counts"][STEPS] < traced(each)[1]["counts"][STEPS]


@every_set
def test_a_limit_that_is_not_reached_changes_no_bit(name):
    for scenario, options in mixed_cases(name, len(EVERY_KIND), rows=100):
        assert_same_solution(solve(scenario, **options, **AN_HOUR), solve(scenario, **options))


def test_a_slot_with_nothing_to_leave_out_is_not_cut_short():
    scenario = paper_scenario(273)
    assert_same_solution(relayd.solve(*scenario, **NO_TIME), relayd.solve(*scenario))


@pytest.mark.parametrize("seconds", [0, -1e-3, math.nan])
def test_a_limit_that_is_not_positive_is_refused(seconds):
    with pytest.raises(ValueError, match=f"time_limit_seconds must be positive, not {seconds:g}$"):
        relayd.solve(*paper_scenario(3), time_limit_seconds=seconds)
