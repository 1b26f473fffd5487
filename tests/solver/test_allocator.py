"""The allocator's parts, on workspaces that are built by hand, against plain NumPy."""

import math
from typing import NamedTuple

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from relayd import Status
from relayd.model import slot
from relayd.solver.allocation.muting import COUNT, MUTE, WITHDRAW
from relayd.solver.allocation.workspace import Demand
from relayd.solver.reduced.problem import Geometry
from relayd.solver.statuses import BEST_EFFORT, OK, OVER_SLOT_LIMIT
from relayd.study.channels import rayleigh
from tests.support.workspaces import HandBuiltWorkspace

# Rows and antennas. With no antennas, only the slot has a limit.
SHAPES = [(1, 2), (7, 0), (16, 3), (273, 4), (273, 16), (3276, 4)]
SEEDS = range(8)


def workspace_of(status, claims, loads, shares):
    """`loads` has a line for each antenna, and then one for the total."""
    workspace = HandBuiltWorkspace(len(claims), len(loads) - 1, shares)
    workspace.demand = Demand(status, claims, 3 * np.asarray(claims))
    workspace.loads[:] = loads
    workspace.max_power_watts[:] = np.where(np.equal(status, BEST_EFFORT), claims, math.inf)
    workspace.misses[:] = 2.0
    workspace.rooms[:] = math.inf
    return workspace


def random_loads(rng, claims, antennas):
    """Some rows leave an antenna idle, and a row that claims nothing loads nothing."""
    shape = (antennas, len(claims))
    loads = rng.random(shape) * (rng.random(shape) < 0.8) / max(antennas, 1)
    return np.vstack([loads, loads.sum(axis=0) if antennas else np.ones(len(claims))]) * (
        claims > 0
    )


def sums_of(workspace, watts):
    return np.append(workspace.loads @ watts, watts.sum())


def sharing_workspace(rng, rows, antennas):
    """Claims over 60 dB, of which some are zero and some infinite."""
    claims = 10 ** rng.uniform(-3, 3, rows)
    claims[1:] *= rng.choice([1, 0, math.inf], rows - 1, p=[0.8, 0.1, 0.1])
    return workspace_of(np.full(rows, OK), claims, random_loads(rng, claims, antennas), True)


def bisected_cap(workspace):
    claims = workspace.demand.claim
    low, high = 1e-30, 1e30
    for _ in range(60):
        middle = math.sqrt(low * high)
        fits = np.all(sums_of(workspace, np.minimum(claims, middle)) <= workspace.rooms)
        low, high = (middle, high) if fits else (low, middle)
    return math.inf if high == 1e30 else low


@pytest.mark.parametrize(("rows", "antennas"), SHAPES)
def test_the_sums_at_a_cap_count_each_row_up_to_it(rows, antennas):
    workspace = sharing_workspace(np.random.default_rng(rows), rows, antennas)
    claims = workspace.demand.claim
    for cap in (0.0, 1e-4, claims[0], 1.0, 1e4):
        expected = sums_of(workspace, np.minimum(claims, cap))
        assert_allclose(workspace.sum_at_cap(cap), expected, rtol=1e-12)


def test_with_no_cap_an_infinite_claim_fills_only_the_antennas_that_it_loads():
    loads = [[0.25, 1.0], [0.75, 0.0], [1.0, 1.0]]
    workspace = workspace_of([OK, BEST_EFFORT], [4.0, math.inf], loads, True)
    assert_array_equal(workspace.sum_at_cap(math.inf), [math.inf, 3.0, math.inf, math.inf])


@pytest.mark.parametrize("guess", [1e-9, 1.0, 1e9])
@pytest.mark.parametrize(("rows", "antennas"), SHAPES)
def test_the_highest_cap_is_that_of_bisection_and_never_over_it(rows, antennas, guess):
    for seed in SEEDS:
        rng = np.random.default_rng(seed)
        workspace = sharing_workspace(rng, rows, antennas)
        sums = sums_of(workspace, np.minimum(workspace.demand.claim, 10 ** rng.uniform(-4, 4)))
        rooms = (sums + 1e-12) * rng.uniform(0.5, 2, len(sums))
        workspace.rooms[:] = np.where(rng.random(len(sums)) < 0.3, math.inf, rooms)
        expected = bisected_cap(workspace)
        assert expected * (1 - 1e-4) <= workspace.highest_cap(guess) <= expected * (1 + 1e-10), seed


@pytest.mark.parametrize("guess", [0.1, 1.5, 100.0])
@pytest.mark.parametrize(("room", "cap"), [(7.5, math.inf), (6.5, 3.5), (1.5, 0.5), (0.0, 0.0)])
def test_the_highest_cap_of_three_rows(room, cap, guess):
    workspace = workspace_of([OK] * 3, [4.0, 1.0, 2.0], [[1.0] * 3], True)
    workspace.rooms[0] = room
    assert workspace.highest_cap(guess) == cap


def muting_workspace(rng, rows, antennas):
    """Costs and misses come from short lists, so that there are ties."""
    status = rng.choice([OK, BEST_EFFORT, OVER_SLOT_LIMIT], rows, p=[0.5, 0.4, 0.1])
    costs = rng.choice(10 ** rng.uniform(-2, 2, 1 + rows // 8), rows)
    claims = np.where(status == OVER_SLOT_LIMIT, 0.0, costs)
    workspace = workspace_of(status, claims, random_loads(rng, claims, antennas), False)
    workspace.misses[:] = rng.choice(1.01 ** np.arange(1, 400, 7), rows)
    return workspace


def sorted_in_python(workspace, lowest_class):
    status, claims, _ = workspace.demand

    def key(row):
        is_short = status[row] == BEST_EFFORT
        return is_short, claims[row], workspace.misses[row] if is_short else 0.0

    return sorted(np.flatnonzero(np.isin(status, (OK, lowest_class))).tolist(), key=key)


def admitted_in_python(workspace, order, cap):
    """Each row's watts, and how much would have fitted of the first row that does not."""
    claims = np.minimum(workspace.demand.claim, cap)
    watts = np.zeros(workspace.rows)
    left = workspace.rooms.copy()
    shares = []
    for row in order:
        load = claims[row] * np.append(workspace.loads[:, row], 1.0)
        over = load > left
        if over.any():
            shares.append(np.min(left[over] / load[over]))
        else:
            watts[row] = claims[row]
            left -= load
    return watts, shares[0] if shares else 0.0


@pytest.mark.parametrize("lowest_class", [OK, BEST_EFFORT])
@pytest.mark.parametrize(("rows", "antennas"), SHAPES)
def test_rows_are_sorted_by_class_then_cost_then_miss_then_place(rows, antennas, lowest_class):
    for seed in SEEDS:
        workspace = muting_workspace(np.random.default_rng(seed), rows, antennas)
        assert workspace.sort_rows(lowest_class) == sorted_in_python(workspace, lowest_class), seed


def test_rounding_does_not_decide_between_best_effort_rows_with_the_same_limit():
    claims = [0.999, 1.0, 0.9995, 50.0]
    workspace = workspace_of([BEST_EFFORT] * 3 + [OK], claims, [[1.0] * 4], False)
    workspace.max_power_watts[:3] = 1.0
    workspace.misses[:3] = [3.0, 1.02, 1.5]
    assert workspace.sort_rows(BEST_EFFORT) == [3, 1, 2, 0]


@pytest.mark.parametrize("action", [COUNT, WITHDRAW, MUTE])
@pytest.mark.parametrize(("rows", "antennas"), SHAPES)
def test_rows_are_admitted_greedily_and_only_the_others_are_touched(rows, antennas, action):
    for seed in SEEDS:
        rng = np.random.default_rng(seed)
        workspace = muting_workspace(rng, rows, antennas)
        before = workspace.demand
        cap = 5.0 if seed % 2 else math.inf
        sums = sums_of(workspace, np.minimum(before.claim, cap))
        workspace.rooms[:] = sums * rng.uniform(0.1, 1.2, len(sums))
        order = workspace.sort_rows(BEST_EFFORT)
        watts, next_share = admitted_in_python(workspace, order, cap)

        admission = workspace.admit_in_order(len(order), cap, action)
        assert admission.ok_rows == np.sum(watts[before.status == OK] > 0)
        assert admission.best_effort_rows == np.sum(watts[before.status == BEST_EFFORT] > 0)
        assert admission.next_share == pytest.approx(next_share, abs=1e-9)
        assert_allclose(workspace.sent, sums_of(workspace, watts), rtol=1e-12)

        refused = (before.claim > 0) & (watts == 0)
        withdrawn, muted = refused & (action == WITHDRAW), refused & (action == MUTE)
        after = workspace.demand
        assert_array_equal(after.status, np.where(withdrawn, OVER_SLOT_LIMIT, before.status))
        assert_array_equal(after.claim, np.where(withdrawn, 0, before.claim))
        assert_array_equal(workspace.status, np.where(muted, Status.OVER_SLOT_LIMIT, 1))
        assert_array_equal(workspace.matrices.any(axis=(1, 2)), ~muted)
        assert_array_equal(workspace.figures[slot.POWER], np.where(muted, before.need_watts, 1))


def test_a_dearer_row_on_another_antenna_fits_after_a_cheaper_one_did_not():
    loads = [[1.0, 1.0, 0.0], [0.0, 0.0, 1.0], [1.0, 1.0, 1.0]]
    workspace = workspace_of([OK] * 3, [1.0, 2.0, 3.0], loads, False)
    workspace.rooms[:2] = [1.5, 3.0]
    assert workspace.admit_in_order(len(workspace.sort_rows(OK)), math.inf, WITHDRAW) == (
        2,
        0,
        0.25,
    )
    assert_array_equal(workspace.demand.claim, [1.0, 0.0, 3.0])


class HeldRows(NamedTuple):
    """Rows whose terminals go on hearing the same, whatever the weights."""

    downlinks: np.ndarray  # (rows, 2, antennas)
    heard: np.ndarray  # (rows, 2, 2): what reaches each terminal, of two sources of one watt

    def loads(self, log_weights, turns_phase=False):
        """(rows, antennas) in watts, at the least weighted power."""
        roots = np.exp(-0.5 * log_weights)
        inverse = np.linalg.pinv(self.downlinks * roots)
        first, second = (inverse[..., i, None] * self.heard[:, None, i] for i in (0, 1))
        if turns_phase:
            overlap = np.sum(first * second.conj(), axis=(1, 2), keepdims=True)
            second = -second * overlap / np.abs(overlap)
        return np.sum(np.abs(first + second) ** 2, axis=2) * roots**2


def planned_rows(rng, rows, log_weights):
    """Rows of one weighted watt each: as the solver holds them, and at the antennas."""
    up, down = rng.uniform(0.1, 1.4, (2, rows))
    snr1, snr2 = 10 ** rng.uniform(0, 2, (2, rows))
    geometry = Geometry(np.cos(up), np.sin(up), snr1, snr2, np.cos(down), np.sin(down))
    uplinks = np.array([[snr1**0.5, snr2**0.5 * np.cos(up)], [0 * up, snr2**0.5 * np.sin(up)]]).T.mT
    alpha = rng.normal(size=(rows, 2, 2))
    sent = alpha @ np.linalg.cholesky(np.eye(2) + uplinks @ uplinks.mT)
    # A plan has the better of the two signs between its terminals.
    signs = np.sign(np.sum(sent[:, 0] * sent[:, 1], axis=1, keepdims=True))
    alpha[:, 1] *= signs
    sent[:, 1] *= signs
    sent /= np.linalg.norm(sent, axis=(1, 2), keepdims=True)

    basis = np.linalg.qr(rayleigh(rng, rows, len(log_weights), 2)).Q
    directions = np.array([[1 + 0 * down, np.cos(down)], [0 * down, np.sin(down)]]).T
    roots = np.exp(0.5 * log_weights)
    held = HeldRows(directions @ basis.mT * roots, directions @ sent)
    return (basis / roots[:, None], geometry, alpha), held


def pair_derivatives(loads_at, log_weights, step=1e-5):
    """Of W_m·load_m by log W_n, over W_m·W_n, for each n < m in order of m."""
    steps = step * np.eye(len(log_weights))
    slopes = np.transpose([loads_at(log_weights + s) - loads_at(log_weights - s) for s in steps])
    return (slopes / (2 * step) / np.exp(log_weights))[np.tril_indices(len(log_weights), -1)]


@pytest.mark.parametrize("is_replanned", [False, True])
@pytest.mark.parametrize(("rows", "antennas"), [(1, 3), (21, 2), (100, 4), (40, 16)])
def test_the_derivatives_are_those_of_finite_differences(rows, antennas, is_replanned):
    rng = np.random.default_rng(rows)
    log_weights = rng.uniform(0, 2, antennas)
    stored, held = planned_rows(rng, rows, log_weights)
    power = rng.uniform(0.5, 2, rows)
    # After the first, a row may be at the cap, ignore the weights, or send nothing.
    kind = np.append("free", rng.choice(["free", "capped", "unweighted", "silent"], rows - 1))
    power[kind == "silent"] = 0
    responds, capped = power * (kind != "unweighted"), power * (kind == "capped")
    planned = held.loads(log_weights)

    def loads_at(logs):
        loads = held.loads(logs, is_replanned)
        loads[kind == "capped"] /= (loads @ np.exp(logs))[kind == "capped", None]
        loads[kind == "unweighted"] = planned[kind == "unweighted"]
        return power @ loads

    workspace = HandBuiltWorkspace(rows, antennas, True)
    workspace.inverse_roots[:] = np.exp(-0.5 * log_weights)
    sums = workspace.sum_sensitivities(*stored, power, responds, capped, is_replanned)
    leverages = np.sum(np.abs(stored[0]) ** 2, axis=2)
    assert_allclose(sums.loads, power @ planned, rtol=1e-10)
    assert_allclose(sums.capped_loads, capped @ planned, rtol=1e-10)
    assert_allclose(sums.leveraged_loads, responds @ (planned * leverages), rtol=1e-10)
    assert_allclose(sums.pairs, pair_derivatives(loads_at, log_weights), rtol=1e-6, atol=1e-9)


def steps_towards(limits_db, steps, seed, start=0.0):
    """The loads over their limits in dB, and the log weights, before each step and after the last.

    `limits_db` is over the loads with no weights. The steps get their derivatives from NumPy.
    """
    antennas = len(limits_db)
    _, held = planned_rows(np.random.default_rng(seed), 64, np.zeros(antennas))

    def loads_at(logs):
        return held.loads(logs).sum(axis=0)

    workspace = HandBuiltWorkspace(64, antennas, True)
    workspace.rooms[:] = math.inf
    workspace.rooms[:antennas] = loads_at(np.zeros(antennas)) * 10 ** (np.array(limits_db) / 10)
    workspace.limits[:] = workspace.rooms
    workspace.log_weights[:] = start
    step = workspace.first_step()
    history = [workspace.log_weights.copy()]
    for _ in range(steps):
        logs = history[-1]
        loads = loads_at(logs)
        workspace.wanted[:] = [*loads, loads.sum(), loads @ np.exp(logs)]
        leveraged = loads * np.exp(-logs) * 2 / antennas
        sums = np.concatenate([loads, 0 * loads, leveraged, pair_derivatives(loads_at, logs)])
        workspace.chunk_sums[:] = sums / len(workspace.chunk_sums)
        step = workspace.step_weights(step)
        assert_allclose(workspace.inverse_roots, np.exp(-0.5 * workspace.log_weights), rtol=1e-12)
        history.append(workspace.log_weights.copy())
    ratios = np.array([loads_at(logs) for logs in history]) / workspace.rooms[:antennas]
    return 10 * np.log10(ratios, where=ratios > 0, out=np.full_like(ratios, -math.inf)), history


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize(
    "limits_db",
    [
        [-1, 3, 3, 3],
        [math.inf, math.inf, math.inf, -6],
        [-1, -2, 6, math.inf],
        [-3, 3, 3, -1, 3, 3, -2, 3],
    ],
    ids=str,
)
def test_steps_bring_overloaded_antennas_just_inside_their_limits(limits_db, seed):
    overload_db, log_weights = steps_towards(limits_db, 5, seed)
    is_hot = np.less(limits_db, 0)
    assert overload_db[1].max() < 0.5 * overload_db[0].max()
    assert np.all(overload_db[-1] <= 0)
    assert np.all(overload_db[-1][is_hot] > 10 * math.log10(0.99))
    assert_array_equal(log_weights[-1] > 0, is_hot)


@pytest.mark.parametrize("seed", range(3))
def test_antennas_that_cannot_all_fit_end_equally_far_over(seed):
    overload_db, log_weights = steps_towards([-1, -2, -3, -2], 5, seed)
    assert np.ptp(overload_db[-1]) < 0.01
    assert overload_db[-1].max() < overload_db[0].max() - 0.5
    assert log_weights[-1].min() == 0


@pytest.mark.parametrize("start", [[0, 0, 0, 0], [0.5, 0, 1.5, 0]], ids=str)
def test_antennas_with_room_to_spare_end_with_no_weight(start):
    assert_array_equal(steps_towards([2, 2, 2, 2], 3, 0, start)[1][-1], 0)
