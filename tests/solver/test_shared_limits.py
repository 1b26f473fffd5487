"""The limit on each antenna, and the policy that shares a limit among all rows."""

import numpy as np
import pytest

import relayd
from relayd import Status
from relayd.study.channels import family
from tests.support import convex, lagrange
from tests.support.needs import CAPTURES, measured_channels
from tests.support.physics import antenna_watts
from tests.support.radios import real_radio, solve
from tests.support.scenarios import (
    TOLERANCE_DB,
    assert_same_solution,
    db,
    edited,
    margins_db,
    paper_scenario,
    select,
)

SERVED = (Status.OK, Status.BEST_EFFORT)


def loads_of(solution, scenario):
    return antenna_watts(solution.complex_matrix(), *scenario).sum(axis=0)


def feasible_rows(scenario):
    return select(scenario, solve(scenario).status == Status.OK)


def check_rebalanced(scenario):
    limit = 10**0.01 * lagrange.least_peak(*scenario)
    least = lagrange.least_total(*scenario, limit)
    for matrix_format in TOLERANCE_DB:
        solution = solve(scenario, max_antenna_power_watts=limit, matrix_format=matrix_format)
        loads = loads_of(solution, scenario)
        assert np.all(solution.status == Status.OK)
        assert margins_db(solution, scenario).min() >= -TOLERANCE_DB[matrix_format]
        assert loads.max() <= limit
        assert -0.001 < db(loads.sum() / least) < 0.05
        np.testing.assert_allclose(solution.antenna_power_watts, loads.astype(float), 1e-7)


@pytest.mark.parametrize(("rows", "antennas"), [(1, 4), (12, 2), (40, 4), (40, 8)])
@pytest.mark.parametrize("name", ["wide", "correlated", "physical"])
@pytest.mark.slow
def test_a_limit_just_above_the_least_peak_loses_no_row(name, rows, antennas):
    scenario = feasible_rows(real_radio(2 * rows + 5, 1, antennas, name))
    check_rebalanced(select(scenario, slice(rows)))


@pytest.mark.parametrize("capture", CAPTURES)
@pytest.mark.slow
def test_rebalancing_a_measured_frame(capture):
    scenario, occupied, tones = measured_channels(capture)
    check_rebalanced(feasible_rows(select(scenario, np.flatnonzero(occupied[:tones])[::3])))


@pytest.mark.slow
def test_matches_a_semidefinite_program_on_the_full_matrices():
    scenario = select(feasible_rows(real_radio(30, antennas=3)), slice(4))
    free = loads_of(solve(scenario), scenario).astype(float)
    limits = np.where(free == free.max(), 0.7 * free, np.inf)
    solution = solve(scenario, max_antenna_power_watts=limits)
    assert np.all(solution.status == Status.OK)
    assert np.all(loads_of(solution, scenario) <= limits)
    assert 0 < db(solution.power_watts.sum() / convex.least_slot_power(scenario, limits)) < 0.05


@pytest.mark.parametrize("slot_policy", ["mute", "share"])
@pytest.mark.parametrize("matrix_format", TOLERANCE_DB)
def test_a_slack_limit_changes_nothing(matrix_format, slot_policy):
    scenario, options = feasible_rows(real_radio(300)), {"matrix_format": matrix_format}
    expected = solve(scenario, max_slot_power_watts=1e30, **options)
    solution = solve(scenario, max_antenna_power_watts=1e30, slot_policy=slot_policy, **options)
    assert expected.antenna_power_watts is None
    solution.antenna_power_watts = None
    assert_same_solution(solution, expected)


def random_request(rng):
    rows, antennas = rng.choice([1, 5, 40, 300]), rng.choice([1, 2, 4, 7])
    name, seed = rng.choice(["paper", "wide", "correlated", "physical"]), rng.integers(10**6)
    scenario = (
        real_radio(rows, seed, antennas, name) if seed % 2 else family(name, rows, seed, antennas)
    )
    if rng.random() < 0.4:
        for terminal in scenario[:2]:
            terminal.csi_error = 0.01 * np.linalg.norm(terminal.channel, axis=-1)
    options = {"matrix_format": rng.choice(list(TOLERANCE_DB)), "active": rng.random(rows) < 0.95}
    free = solve(scenario, **options)
    total = free.power_watts.sum() or 1.0
    if rng.random() < 0.3:
        options |= {
            "max_power_watts": total * rng.uniform(0.01, 1),
            "best_effort": rng.random() < 0.5,
        }
    limits, which = np.full(antennas + 1, np.inf), rng.integers(3)
    if which != 0:
        options["max_slot_power_watts"] = limits[0] = total * 10 ** rng.uniform(-2, 0.1)
    if which != 1:
        limits[1:] = (
            total / antennas * 10 ** (rng.uniform(-2, 0.3) + rng.uniform(-0.3, 0.3, antennas))
        )
        options["max_antenna_power_watts"] = limits[1:]
    return scenario, options, limits


@pytest.mark.parametrize("slot_policy", ["mute", "share"])
@pytest.mark.parametrize("seed", range(8))
def test_no_limit_is_ever_exceeded_and_a_shared_one_is_used(seed, slot_policy):
    rng = np.random.default_rng(seed)
    for trial in range(50):
        scenario, options, limits = random_request(rng)
        solution = solve(scenario, slot_policy=slot_policy, **options)
        loads, ok = loads_of(solution, scenario), solution.status == Status.OK
        usage = np.max(np.append(loads.sum(), loads) / limits)
        assert usage <= 1, trial
        assert np.all(margins_db(solution, scenario)[ok] >= -TOLERANCE_DB[options["matrix_format"]])
        if slot_policy == "share":
            assert np.isin(solution.status[options["active"]], SERVED).all(), trial
            short = solution.power_watts[solution.status == Status.BEST_EFFORT]
            if np.any(short < 0.999 * options.get("max_power_watts", np.inf)):
                assert usage >= 0.99, trial


def test_sharing_caps_every_row_at_one_level():
    scenario = paper_scenario(1000)
    free = relayd.solve(*scenario)
    need = np.where(free.status == Status.OK, free.power_watts, np.inf)
    limit = 0.8 * free.power_watts.sum()
    solution = relayd.solve(*scenario, max_slot_power_watts=limit, slot_policy="share")
    level = solution.power_watts.max()
    assert np.isinf(need).any()
    np.testing.assert_allclose(solution.power_watts, np.minimum(need, level), 1e-5)
    np.testing.assert_array_equal(solution.status == Status.OK, need <= level)
    capped = relayd.solve(*scenario, max_power_watts=level, best_effort=True)
    np.testing.assert_allclose(
        margins_db(solution, scenario), margins_db(capped, scenario), atol=0.01
    )


def test_sharing_leaves_rows_with_no_usable_channel_muted():
    scenario = paper_scenario(20)
    scenario[0].channel[:2] = [[0], [np.nan]]
    solution = relayd.solve(*scenario, max_slot_power_watts=50, slot_policy="share")
    assert list(solution.status[:2]) == [Status.INFEASIBLE, Status.INVALID]
    assert solution.power_watts.sum() > 49.5


def test_sharing_with_nothing_to_share_changes_nothing():
    scenario = paper_scenario(100)
    assert_same_solution(relayd.solve(*scenario, slot_policy="share"), relayd.solve(*scenario))


def test_a_muted_best_effort_row_reports_what_it_needs():
    scenario = edited(paper_scenario(300), sinr_target_db=lambda _: 12.0)
    free = relayd.solve(*scenario)
    solution = relayd.solve(
        *scenario, best_effort=True, max_power_watts=20, max_slot_power_watts=900
    )
    muted = solution.status == Status.OVER_SLOT_LIMIT
    need = np.where(free.status == Status.OK, free.power_watts, np.inf)[muted]
    assert np.isinf(need).any()
    assert np.any((need > 20) & (need < np.inf))
    np.testing.assert_allclose(solution.power_watts[muted], need, 1e-5)


@pytest.mark.parametrize(
    ("limit", "message"),
    [
        (-1, "must be zero or more"),
        ([1, 1, np.nan, 1], "each value of"),
        ([1, 2], "each of 4 antennas"),
    ],
)
def test_a_bad_antenna_limit_is_refused(limit, message):
    with pytest.raises(ValueError, match=f"max_antenna_power_watts.*{message}|{message} max_ant"):
        relayd.solve(*paper_scenario(3), max_antenna_power_watts=limit)
