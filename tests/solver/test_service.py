"""More power serves no worse: sweeps of the antennas' limits, over slots that are hard."""

from dataclasses import replace
from itertools import product

import numpy as np
import pytest

import relayd
from relayd import Status
from relayd.study.channels import rayleigh
from tests.support import lagrange
from tests.support.physics import antenna_watts
from tests.support.radios import solve
from tests.support.scenarios import TOLERANCE_DB, db, edited, margins_db, paper_scenario, select
from tests.support.slots import CSI_ERROR, KINDS, check_on_the_air, hard_slot

SERVED = (Status.OK, Status.BEST_EFFORT)
SIZES = [(1, 2), (1, 4), (3, 3), (8, 16), (24, 2), (24, 3), (100, 8), (273, 4), (3276, 4)]
FORMATS = list(TOLERANCE_DB)
every_kind = pytest.mark.parametrize("kind", KINDS)
with_and_without_errors = pytest.mark.parametrize("csi_error", [0.0, CSI_ERROR])


def sweeps(kind, csi_error, **options):
    """For each size of slot, its limits and solutions from 9 dB under the need to 6 dB over."""
    for seed, (rows, antennas) in enumerate(SIZES):
        slot = hard_slot(kind, rows, antennas, seed, csi_error, real_radio=seed % 3 != 2)
        matrix_format = FORMATS[(seed + KINDS.index(kind)) % len(FORMATS)]
        limits = [slot.limits(over) for over in np.arange(-9, 6, 0.25 if rows < 1000 else 1)]
        solutions = [
            solve(
                slot.scenario, max_antenna_power_watts=each, matrix_format=matrix_format, **options
            )
            for each in limits
        ]
        # The recomputation is slow, so it takes one limit that binds hard and one that hardly does.
        for index in (len(limits) // 5, 3 * len(limits) // 4):
            check_on_the_air(
                solutions[index], slot.scenario, {"max_antenna_power_watts": limits[index]}
            )
        for solution, each in zip(solutions, limits, strict=True):
            assert np.all(solution.antenna_power_watts <= each), (rows, antennas)
        yield (rows, antennas), limits, solutions


def largest_fall(values):
    return np.max(np.maximum.accumulate(values) - values)


def mean_margin_db(solution):
    """A row that is over its targets counts as just at them."""
    return np.minimum(np.minimum(solution.sinr1_db, solution.sinr2_db) - 10, 0).mean()


def falls_of_the_mean_margin(kind, csi_error):
    """For each sweep under `share`, which must also send every usable row and use its limit."""
    for size, limits, solutions in sweeps(kind, csi_error, slot_policy="share"):
        # Where the errors can be as long as a null tone's channel, no signal is guaranteed.
        usable = np.isin(solutions[-1].status, SERVED)
        assert usable.all() or (csi_error and kind in ("faded tones", "null tones", "weak antenna"))
        margins = []
        for solution, each in zip(solutions, limits, strict=True):
            np.testing.assert_array_equal(np.isin(solution.status, SERVED), usable, str(size))
            if np.any(solution.status == Status.BEST_EFFORT):
                assert np.max(solution.antenna_power_watts / each) >= 0.99, (kind, size)
            weaker = np.minimum(solution.sinr1_db, solution.sinr2_db)[usable]
            margins.append(np.minimum(weaker - 10, 0).sum() / size[0])
        yield largest_fall(margins)


@with_and_without_errors
def test_sharing_a_higher_limit_uses_it_and_seldom_serves_worse(csi_error):
    falls = np.array([fall for kind in KINDS for fall in falls_of_the_mean_margin(kind, csi_error)])
    assert np.mean(falls <= 0.2) >= 0.98


def test_a_row_at_the_edge_of_its_guarantee_does_not_depend_on_the_path_of_the_weights():
    slot = hard_slot("faded tones", 8, 4, 912, CSI_ERROR, real_radio=False)
    options = {"slot_policy": "share", "matrix_format": "complex64"}
    solutions = [
        solve(slot.scenario, max_antenna_power_watts=slot.limits(over_db), **options)
        for over_db in np.arange(0, 6.1, 0.25)
    ]
    assert largest_fall([mean_margin_db(each) for each in solutions]) <= 0.2


@every_kind
@with_and_without_errors
def test_muting_under_a_higher_limit_never_loses_more_than_one_row(kind, csi_error):
    for size, _, solutions in sweeps(kind, csi_error):
        assert largest_fall([np.sum(each.status == Status.OK) for each in solutions]) <= 1, size


def rayleigh_terminals(seed, antennas):
    channels = rayleigh(np.random.default_rng(seed), 2, 273, antennas)
    return [relayd.Terminal(each, 100, 1, 10) for each in channels]


@pytest.mark.parametrize("seed", range(3))
def test_muting_with_a_limit_on_each_row_and_a_derated_antenna_loses_no_rows(seed):
    terminals = rayleigh_terminals(seed, 4)
    counts = []
    for watts in np.geomspace(100, 3000, 30):
        limits = watts * np.array([0.01, 1, 1, 1])
        solution = relayd.solve(*terminals, 1, max_antenna_power_watts=limits, max_power_watts=10)
        ok = solution.status == Status.OK
        assert np.all(solution.power_watts[ok] <= 10)
        counts.append(ok.sum())
    check_on_the_air(solution, (*terminals, 1), {"max_antenna_power_watts": limits})
    assert largest_fall(counts) <= 1


@pytest.mark.parametrize("slot_policy", ["mute", "share"])
@pytest.mark.parametrize("seed", range(10))
def test_every_row_is_served_just_above_loads_that_are_known_to_serve_them(seed, slot_policy):
    terminals = rayleigh_terminals(seed, 2)
    # Solving as if the first antenna were weaker gives matrices that spare it.
    gains = np.array([0.3, 1])
    witness = relayd.solve(*(replace(t, downlink=t.channel * gains) for t in terminals), 1)
    ok = witness.status == Status.OK
    loads = antenna_watts(witness.matrix * gains[:, None], *terminals, 1).sum(axis=0)
    options = {"max_antenna_power_watts": 10**0.01 * loads.astype(float), "active": ok}
    solution = relayd.solve(*terminals, 1, slot_policy=slot_policy, **options)
    assert np.all(solution.status[ok] == Status.OK)


def test_best_effort_costs_an_ok_row_in_under_one_slot_in_a_hundred():
    costs, gained = [], 0
    sizes = [(5, 3), (48, 2), (100, 4), (273, 4)]
    for seed, (size, kind, csi_error) in enumerate(product(sizes, KINDS, (0.0, CSI_ERROR))):
        slot = hard_slot(kind, *size, seed, csi_error)
        for over_db in np.arange(-8, 4, 0.5):
            options = {
                "max_antenna_power_watts": slot.limits(over_db),
                "max_power_watts": 1.2 * slot.median_watts,
                "matrix_format": FORMATS[seed % len(FORMATS)],
            }
            without = solve(slot.scenario, **options).status
            status = solve(slot.scenario, best_effort=True, **options).status
            costs.append(np.sum(status == Status.OK) < np.sum(without == Status.OK))
            gained += np.sum(status == Status.BEST_EFFORT)
    assert gained
    assert np.mean(costs) < 0.01


@pytest.mark.parametrize("matrix_format", FORMATS)
@pytest.mark.parametrize("name", ["max_slot_power_watts", "max_antenna_power_watts"])
def test_of_best_effort_rows_the_nearest_to_their_targets_stay(name, matrix_format):
    # With one antenna every row loads it alike, so that they cost the same under either limit.
    scenario = edited(paper_scenario(60, antennas=1), sinr_target_db=lambda _: 30.0)
    options = {"max_power_watts": 0.79, "best_effort": True, "matrix_format": matrix_format}
    margins = margins_db(relayd.solve(*scenario, **options), scenario)
    status = relayd.solve(*scenario, **options, **{name: 0.79 * 20.5}).status
    assert set(np.flatnonzero(status == Status.BEST_EFFORT)) == set(np.argsort(margins)[-20:])


@pytest.mark.parametrize("slot_policy", ["mute", "share"])
@with_and_without_errors
def test_a_limit_of_zero_turns_an_antenna_off(csi_error, slot_policy):
    scenario = hard_slot("ordinary", 50, csi_error=csi_error).scenario
    on = np.array([1, 0, 1, 1])
    expected = solve(edited(scenario, downlink=lambda g: g * on))
    limits = np.where(on, np.inf, 0)
    solution = solve(scenario, max_antenna_power_watts=limits, slot_policy=slot_policy)
    ok = expected.status == Status.OK
    assert ok.sum() > 40
    assert np.all(solution.status[ok] == Status.OK)
    assert not solution.matrix[:, 1].any()
    assert solution.antenna_power_watts[1] == 0
    np.testing.assert_allclose(solution.power_watts[ok], expected.power_watts[ok], 1e-3)


@pytest.mark.parametrize("slot_policy", ["mute", "share"])
def test_with_every_antenna_off_nothing_is_sent(slot_policy):
    solution = relayd.solve(*paper_scenario(9), max_antenna_power_watts=0, slot_policy=slot_policy)
    assert np.all(solution.status == Status.INFEASIBLE)
    assert not solution.matrix.any()


@pytest.mark.parametrize("matrix_format", FORMATS)
@pytest.mark.parametrize("slot_policy", ["mute", "share"])
@pytest.mark.parametrize("watts", [1e-2, 1e-4, 1e-8, 1e-12, 1e-30])
@pytest.mark.parametrize("others", [1e9, np.inf])
def test_one_tiny_limit_loses_no_row_that_the_other_antennas_can_serve(
    others, watts, slot_policy, matrix_format
):
    scenario = (*paper_scenario(273)[:2], 0.01)
    limits = [others] * 3 + [watts]
    options = {"slot_policy": slot_policy, "matrix_format": matrix_format}
    solution = relayd.solve(*scenario, max_antenna_power_watts=limits, **options)
    assert np.all(solution.status == Status.OK)
    check_on_the_air(solution, scenario, {"max_antenna_power_watts": limits})


@pytest.mark.parametrize("seed", range(6))
def test_a_slot_that_a_few_rows_dominate_is_served_just_above_its_least_peak(seed):
    scenario = hard_slot("ordinary", 1 + seed, 3 + seed % 2, seed).scenario
    scenario = select(scenario, solve(scenario).status == Status.OK)
    limit = 10**0.01 * lagrange.least_peak(*scenario)
    solution = solve(scenario, max_antenna_power_watts=limit)
    assert np.all(solution.status == Status.OK)
    assert db(solution.power_watts.sum() / lagrange.least_total(*scenario, limit)) < 0.05


def test_sharing_beats_turning_the_hot_amplifiers_down():
    for seed in range(10):
        slot = hard_slot("ordinary", 273, seed=seed)
        free = solve(slot.scenario, max_antenna_power_watts=1e30)
        limit = free.antenna_power_watts.mean()
        gains = np.sqrt(np.minimum(limit / free.antenna_power_watts, 1))
        free.matrix *= gains[:, None]
        shared = solve(slot.scenario, max_antenna_power_watts=limit, slot_policy="share")
        assert mean_margin_db(shared) > np.minimum(margins_db(free, slot.scenario), 0).mean()
