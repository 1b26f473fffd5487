"""With `csi_error`, OK holds for every channel within the bounds."""

import numpy as np
import pytest
from scipy.optimize import minimize

import relayd
from relayd import Status, Terminal
from relayd.study.channels import family
from tests.support import convex
from tests.support.physics import power_watts
from tests.support.scenarios import TOLERANCE_DB, db, edited, paper_scenario, select


def worst_sinr_db(matrix, own, other, relay_noise, echo=True):
    """Search both balls of errors for the lowest SINR at `own`: with BFGS, and at random."""
    h = np.array([own.channel, other.channel], complex)
    radii, size = np.array([[own.csi_error], [other.csi_error]]), h.size * 2

    def sinr_db(point):
        offsets = point.view(complex).reshape(h.shape)
        mine, theirs = h + radii * offsets / np.linalg.norm(offsets, axis=1, keepdims=True)
        leak = echo * own.tx_power_watts * abs(mine @ matrix @ mine - h[0] @ matrix @ h[0]) ** 2
        noise = relay_noise * np.linalg.norm(mine @ matrix) ** 2 + own.noise_watts
        return db(other.tx_power_watts * abs(mine @ matrix @ theirs) ** 2 / (leak + noise))

    starts = [-h.view(float).ravel(), *np.random.default_rng(0).normal(size=(2, size))]
    searched = min(minimize(sinr_db, start, options={"maxiter": 60}).fun for start in starts)
    return searched, min(map(sinr_db, np.random.default_rng(1).normal(size=(300, size))))


@pytest.mark.parametrize("ignore_echo", [False, True])
@pytest.mark.parametrize(
    "options",
    [
        {},
        {"robust_method": "scale", "method": "mrr_mrt"},
        {"matrix_format": "q15"},
        {"matrix_format": "complex64", "best_effort": True, "max_power_watts": 5.0},
    ],
    ids=str,
)
def test_the_worst_error_found_leaves_the_reported_sinr(options, ignore_echo):
    scenario = paper_scenario(12, seed=3, antennas=3, csi_error=0.08)
    scenario[1].csi_error = 0.03
    solution = relayd.solve(*scenario, ignore_echo=ignore_echo, **options)
    served = np.flatnonzero(np.isin(solution.status, (Status.OK, Status.BEST_EFFORT)))
    assert len(served) >= 3
    for row in served[:3]:
        first, second, relay_noise = select(scenario, row)
        matrix = solution.complex_matrix()[row]
        for pair, reported in (
            ((first, second), solution.sinr1_db),
            ((second, first), solution.sinr2_db),
        ):
            worst, worst_at_random = worst_sinr_db(matrix, *pair, relay_noise, not ignore_echo)
            # The upper end shows that the search has teeth: it beats many random errors.
            assert reported[row] <= worst < worst_at_random
            assert solution.status[row] != Status.OK or worst >= 10.0


def bound_db(matrix, own, other, relay_noise):
    """The documented bound, on the full matrix."""
    norm = np.linalg.norm
    t, heard = norm(matrix, 2, axis=(1, 2)), np.einsum("ni,nij->nj", own.channel, matrix)
    returned = heard + np.einsum("nij,nj->ni", matrix, own.channel)
    signal = np.abs(np.sum(heard * other.channel, axis=1)) - own.csi_error * other.csi_error * t
    signal -= own.csi_error * norm(np.einsum("nij,nj->ni", matrix, other.channel), axis=1)
    signal -= other.csi_error * norm(heard, axis=1)
    echo = own.csi_error * norm(returned, axis=1) + own.csi_error**2 * t
    noise = relay_noise * (norm(heard, axis=1) + own.csi_error * t) ** 2 + own.noise_watts
    return db(
        other.tx_power_watts * np.maximum(signal, 0) ** 2 / (own.tx_power_watts * echo**2 + noise)
    )


@pytest.mark.parametrize("matrix_format", TOLERANCE_DB)
def test_the_bound_holds_for_the_delivered_matrix(family_name, matrix_format):
    scenario, rng = family(family_name, 2000), np.random.default_rng(1)
    for terminal in scenario[:2]:
        terminal.csi_error = np.abs(terminal.channel[:, 0]) * 10 ** rng.uniform(-6, -1, 2000)
    solution = relayd.solve(*scenario, matrix_format=matrix_format)
    scaled = relayd.solve(*scenario, matrix_format=matrix_format, robust_method="scale")
    ok, scaled_ok = solution.status == Status.OK, scaled.status == Status.OK
    assert Status.IMPRECISE not in solution.status
    assert ok[scaled_ok].all()
    assert np.all(solution.power_watts[scaled_ok] <= scaled.power_watts[scaled_ok] * 1.001)
    first, second, relay_noise = select(scenario, ok)
    matrix = solution.complex_matrix()[ok].astype(complex)
    for own, other, reported in (
        (first, second, solution.sinr1_db),
        (second, first, solution.sinr2_db),
    ):
        assert np.all(bound_db(matrix, own, other, relay_noise) >= reported[ok] - 1e-8)
        assert np.all(reported[ok] >= own.sinr_target_db - 1e-8)
    np.testing.assert_allclose(
        solution.power_watts[ok], power_watts(matrix, first, second, relay_noise), 1e-9
    )


@pytest.mark.parametrize(
    ("error", "echo"), [(0.01, True), (0.05, True), (0.09, True), (0.15, True), (0.15, False)]
)
def test_power_and_coverage_match_a_cone_program(error, echo):
    scenario = paper_scenario(50, csi_error=error)
    programs = (
        convex.robust_program(*convex.row_of(scenario, row), (error,) * 2, echo)
        for row in range(50)
    )
    optimum = np.array([convex.solved(program) for program in programs])
    solution = relayd.solve(*scenario, ignore_echo=not echo)
    ok = solution.status == Status.OK
    np.testing.assert_array_equal(ok, np.isfinite(optimum))
    excess = db(solution.power_watts[ok] / optimum[ok])
    assert np.abs(excess).max() < 0.01
    assert np.all(excess <= solution.gap_db[ok])


@pytest.mark.parametrize("method", ["exact", "cg", "mrr_mrt"])
def test_scaling_keeps_the_shape_of_each_method(method):
    scaled = relayd.solve(
        *paper_scenario(200, csi_error=0.05), method=method, robust_method="scale"
    )
    ok = scaled.status == Status.OK
    ratios = scaled.matrix[ok] / relayd.solve(*paper_scenario(200), method=method).matrix[ok]
    np.testing.assert_allclose(ratios, np.abs(ratios[:, :1, :1]) * np.ones((4, 4)), 1e-9)
    assert np.abs(ratios).min() > 1


def test_infeasible_only_with_a_channel_that_proves_it():
    scenario = paper_scenario(2000, csi_error=0.15)
    solution = relayd.solve(*scenario)
    shrunk = edited(
        scenario,
        channel=lambda h: h * (1 - 0.15 / np.linalg.norm(h, axis=1, keepdims=True)),
        csi_error=lambda _: 0.0,
    )
    proven = relayd.solve(*shrunk).status == Status.INFEASIBLE
    np.testing.assert_array_equal(solution.status == Status.INFEASIBLE, proven)
    assert set(solution.status[~proven]) == {Status.OK, Status.NO_GUARANTEE}


def test_an_error_as_long_as_the_channel_is_infeasible():
    terminal = Terminal([3, 4], 100, 1, 0, csi_error=5)
    assert relayd.solve(terminal, Terminal([1, 0], 100, 1, 0), 1).status == Status.INFEASIBLE
