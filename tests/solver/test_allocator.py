"""The allocator's bounds on its own work, and the rules that its policies follow."""

import math
from dataclasses import replace

import numpy as np
import pytest
from numba import njit

import relayd
from relayd import Status
from relayd.jit.llvm import KERNEL_OPTIONS, WIDTH
from relayd.jit.record import DEFAULTS
from relayd.model.fields import MUTE, field_named
from relayd.model.slot import ANTENNAS, COVARIANCE, POLICY, POLICY_BUFFER, RECORD, Policy
from relayd.solver import effort
from relayd.solver.allocation import allocator
from relayd.solver.allocation.policies import maximize, mute, share
from relayd.solver.allocation.workspace import Limits, planning_bytes, workspace_at
from relayd.solver.antennas.delivery import MOST_ROUNDINGS
from relayd.solver.effort import CUTS, ROUNDINGS, STEPS
from relayd.solver.inputs import read_arguments
from relayd.study.channels import rayleigh
from tests.support.option_sets import OPTION_SETS, Case, case, mixed_cases
from tests.support.radios import solve
from tests.support.scenarios import assert_same_solution, edited, paper_scenario, select
from tests.support.slots import check_on_the_air, hard_slot
from tests.support.tracing import traced

POLICIES = {"mute": mute, "share": share, "maximize": maximize}
BLOCKS = math.ceil(273 / WIDTH)
every_policy = pytest.mark.parametrize("policy", field_named("slot_policy").choices)


def multipath(seed, taps, tx_watts, target_db, csi_error=0.0):
    impulses = np.random.default_rng(seed).normal(size=(2, taps, 4, 2)) @ [1, 1j]
    channels = np.fft.fft(impulses / math.sqrt(2 * taps), 273, axis=1)
    return (*(relayd.Terminal(h, tx_watts, 1, target_db, csi_error) for h in channels), 1.0)


@pytest.mark.parametrize("name", OPTION_SETS)
def test_a_full_slot_keeps_to_its_plans_and_says_why_it_stopped(name):
    for each in mixed_cases(name, 18, seed=100):
        solution, trace = traced(each)
        check_on_the_air(solution, *each)
        usual = POLICIES[each.options.get("slot_policy", "mute")].MOST_PLANS
        assert 1 <= trace["plans"] <= 1 + max(usual, allocator.PLANS_WHILE_ALL_MAY_FIT)
        assert 1 <= trace["deliveries"] <= allocator.MOST_DELIVERIES
        # In the mean a block is rounded about once, which is far under the bound.
        assert (
            trace["counts"][ROUNDINGS]
            <= 1.5 * BLOCKS * trace["deliveries"]
            < MOST_ROUNDINGS * BLOCKS
        )
        has_plans = {"antenna limits", "share"} & set(OPTION_SETS[name])
        assert (trace["stop_reason"] != effort.NO_PLANS) == bool(has_plans)
        assert trace["stop_reason"] != effort.OUT_OF_TIME
        if trace["stop_reason"] == effort.OUT_OF_PLANS:
            assert trace["plans"] > usual


@every_policy
def test_a_small_slot_keeps_to_its_plans(policy):
    slots = [hard_slot("derated antenna", 3, 2, seed, 0.05) for seed in range(40)]
    plans = [
        traced(Case(s.scenario, {"max_antenna_power_watts": s.limits(0)}), slot_policy=policy)[1]
        for s in slots
    ]
    assert 2 < max(trace["plans"] for trace in plans) <= 1 + allocator.MOST_PLANS


@pytest.mark.parametrize("name", ["radio share", "radio maximize", "antenna mute"])
def test_exact_channels_under_weights_take_no_newton_steps(name):
    _, trace = traced(case(name, over_db=-3))
    assert trace["plans"] > 1
    assert trace["counts"][STEPS] == 0


@njit(**KERNEL_OPTIONS)
def workspace_bytes(record, antennas):
    limits = Limits(True, True, antennas, MUTE)
    return workspace_at(0, read_arguments(record), limits)[1]


@pytest.mark.parametrize("antennas", [1, 4, 64])
def test_the_daemons_estimate_of_the_plans_memory_is_their_size(antennas):
    policy = np.array([tuple(Policy())], POLICY)
    record = np.zeros(1, RECORD)
    record["values"][0] = np.nan_to_num(DEFAULTS)
    record["values"][0, ANTENNAS] = antennas
    record["addresses"][0, POLICY_BUFFER] = policy.ctypes.data
    record["addresses"][0, COVARIANCE] = record["sizes"][0, COVARIANCE] = 1
    sizes = []
    for rows in (1024, 2048):
        record["rows"] = rows
        sizes.append(workspace_bytes(record.ctypes.data, antennas))
    assert sizes[1] - sizes[0] == planning_bytes(1024, antennas)


def test_limits_that_do_not_bind_take_one_plan():
    _, trace = traced(case("full mute", over_db=10))
    assert (trace["plans"], trace["stop_reason"]) == (1, effort.CONVERGED)


def test_a_tone_that_is_weaker_than_its_error_takes_no_search():
    scenario = multipath(1, 4, 100, 10, 0.08)
    options = {"max_antenna_power_watts": 150, "slot_policy": "share"}
    _, ordinary = traced(Case(scenario, options))
    scenario[0].channel[::30] *= 0.01
    solution, trace = traced(Case(scenario, options))
    assert np.all(solution.status[::30] == Status.INFEASIBLE)
    assert trace["counts"][CUTS] == 0
    assert trace["counts"][STEPS] <= ordinary["counts"][STEPS]


def test_best_effort_rows_are_not_muted_beside_idle_antennas():
    for seed in range(40, 50):
        scenario = multipath(seed, 4, 10, 5)
        typical = np.median(relayd.solve(*scenario).power_watts)
        options = {"max_power_watts": typical, "best_effort": True}
        limit = 1.3 * relayd.solve(*scenario, **options).power_watts.sum() / 4
        status = relayd.solve(*scenario, **options, max_antenna_power_watts=limit).status
        assert np.isin(status, (Status.OK, Status.BEST_EFFORT)).all(), seed


def test_beside_a_slot_limit_a_higher_antenna_limit_loses_no_row():
    scenario = multipath(29, 2, 100, 2)
    solutions = (
        relayd.solve(*scenario, max_slot_power_watts=135, max_antenna_power_watts=watts)
        for watts in (40.6, 42.5, 50)
    )
    counts = [np.sum(each.status == Status.OK) for each in solutions]
    assert counts == sorted(counts)
    assert counts[-1] >= 156


@pytest.mark.parametrize("name", [n for n, parts in OPTION_SETS.items() if "errors" not in parts])
def test_an_array_of_zeros_is_no_error(name):
    for scenario, options in mixed_cases(name, 9, rows=100):
        zeros = edited(scenario, csi_error=lambda _: np.zeros(100))
        assert_same_solution(solve(zeros, **options), solve(scenario, **options))


@every_policy
@pytest.mark.parametrize("csi_error", [0.0, 0.05])
@pytest.mark.parametrize("count", [2, 40])
def test_masked_rows_change_nothing(count, csi_error, policy):
    for seed in range(10):
        rows = np.sort(np.random.default_rng(seed).choice(273, count, replace=False))
        slot = hard_slot("derated antenna", 273, seed=seed, csi_error=csi_error)
        options = {"max_antenna_power_watts": slot.limits(-1) * count / 273, "slot_policy": policy}
        alone = solve(select(slot.scenario, rows), **options)
        masked = solve(slot.scenario, **options, active=np.isin(np.arange(273), rows))
        np.testing.assert_array_equal(masked.status[rows], alone.status)
        # Sums are taken in another order.
        np.testing.assert_allclose(masked.power_watts[rows], alone.power_watts, 1e-6)
        np.testing.assert_allclose(masked.sinr1_db[rows], alone.sinr1_db, atol=1e-5)


@pytest.mark.parametrize("rows", [1, 7, 273, 3276])
def test_muting_admits_the_cheapest_rows_and_equal_ones_in_order(rows):
    scenario = select(paper_scenario(rows), np.arange(rows) // 2)
    free = relayd.solve(*scenario, max_slot_power_watts=1e300)
    order = [row for row in np.argsort(free.power_watts, kind="stable") if free.status[row] == 1]
    admitted = order[: len(order) // 3 * 2 + 1]
    limit = free.power_watts[admitted].sum() * (1 + 1e-4)
    for options in ({}, {"max_antenna_power_watts": 1e300}):
        status = relayd.solve(*scenario, max_slot_power_watts=limit, **options).status
        assert set(np.flatnonzero(status == Status.OK)) == set(admitted)


def test_a_dearer_row_on_another_antenna_fits_after_a_cheaper_one_did_not():
    channels = rayleigh(np.random.default_rng(0), 2, 1, 2)
    downlinks = np.array([[1, 0], [0, 0.5 + 0j]])
    terminals = [relayd.Terminal(h, 1000, 1, 0, downlink=downlinks) for h in channels]
    need = relayd.solve(*terminals, 1).power_watts
    assert need[0] < need[1]
    solution = relayd.solve(*terminals, 1, max_antenna_power_watts=[0.5 * need[0], 2 * need[1]])
    assert list(solution.status) == [Status.OVER_SLOT_LIMIT, Status.OK]
    np.testing.assert_allclose(solution.power_watts, need, 1e-6)


@every_policy
def test_an_antenna_that_carries_nothing_does_not_hold_up_the_others(policy):
    *terminals, noise = hard_slot("ordinary", 100, 5, seed=3).scenario
    live = np.arange(5) != 2
    scenario = (*(replace(t, downlink=t.downlink * live) for t in terminals), noise)
    solution = solve(scenario, max_antenna_power_watts=5, slot_policy=policy)
    off = solve(scenario, max_antenna_power_watts=5.0 * live, slot_policy=policy)
    assert np.any(solution.status != Status.OK)
    np.testing.assert_array_equal(solution.status, off.status)
    np.testing.assert_allclose(solution.antenna_power_watts, off.antenna_power_watts, 1e-3)
