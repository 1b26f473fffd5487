import numpy as np
import pytest
from scipy.optimize import minimize, minimize_scalar

import relayd
from relayd.study import imperfect, perfect
from relayd.study.channels import rayleigh
from relayd.study.matched import matched_filter_watts
from relayd.study.plain import Objective, polak_ribiere, reduced_objective
from tests.support import physics

DRAWN = rayleigh(np.random.default_rng(3), 2, 200, 4)
CHANNELS = DRAWN[:, physics.energy(DRAWN).min(axis=0) > 2]
SCENARIO = perfect.paper_scenario(CHANNELS, 1.5, 1.2)


def quiet(_):
    pass


def one_row(objective, row):
    alone = Objective(*(part[..., [row]] for part in objective))
    return lambda point: alone.power(np.reshape(point, (2, 1))).item()


def test_the_origin_is_matched_receive_and_zero_forcing_transmit():
    start = polak_ribiere(reduced_objective(SCENARIO)).start_watts
    for row in range(10):
        h = CHANNELS[:, row]
        norms = np.linalg.norm(h, axis=1)[::-1]
        # Terminal i hears μ_i times the beam matched to the other; μ_i meets its target exactly.
        mu = np.sqrt(10 * 1.5**2 / (10 * norms**2 - 10 * 1.2**2))
        matrix = np.linalg.pinv(h) @ ((mu / norms)[:, None] * h[::-1].conj())
        single = perfect.paper_scenario(h, 1.5, 1.2)
        assert physics.sinrs_db(matrix, *single) == pytest.approx([10, 10])
        assert physics.power_watts(matrix, *single) == pytest.approx(start[row])


def test_the_matched_filter_has_the_best_ratio_on_the_full_matrix():
    watts = matched_filter_watts(SCENARIO)
    angles = np.linspace(-np.pi / 2, np.pi / 2, 4001)[:, None, None]
    for row in range(10):
        h = CHANNELS[:, row]
        beam = np.outer(h[1], h[0]).conj()
        matrices = np.cos(angles) * beam + np.sin(angles) * beam.T
        single = perfect.paper_scenario(h, 1.5, 1.2)
        # 1/SINR is linear in 1/size², so two sizes give the one that meets the target.
        small, large = (10 ** (-physics.sinrs_db(k * matrices, *single) / 10) for k in (1, 1e9))
        size = np.where(large < 0.1, (small - large) / (0.1 - large), np.inf).max(axis=0)
        assert watts[row] == pytest.approx(
            np.min(size * physics.power_watts(matrices, *single)), 2e-3
        )


def test_plain_descent_ends_at_the_optimum():
    objective = reduced_objective(SCENARIO)
    final = polak_ribiere(objective, stopping_rule=1e-12).final_watts
    searched = [minimize(one_row(objective, row), [0, 0]).fun for row in range(10)]
    assert final[:10] == pytest.approx(searched, rel=1e-7)
    exact = relayd.solve(*SCENARIO, method="exact")
    both_bind = np.maximum(exact.sinr1_db, exact.sinr2_db) < 10 + 1e-5
    assert both_bind.mean() > 0.9
    assert final[both_bind] == pytest.approx(exact.power_watts[both_bind], rel=3e-5)


def test_plain_descent_takes_polak_ribieres_steps_until_the_rule():
    objective = reduced_objective(SCENARIO)
    descent = polak_ribiere(objective)
    assert {1, 2, 3} <= set(descent.iterations)
    for row in np.argsort(descent.iterations)[[0, -40, -3, -2, -1]]:
        power = one_row(objective, row)

        def slope(at, power=power):
            return np.array([power(at + d) - power(at - d) for d in 1e-6 * np.eye(2)]) / 2e-6

        point = np.zeros(2)
        powers = [power([0, 0])]
        direction = -slope(point)
        while len(powers) == 1 or powers[-1] <= 0.995 * powers[-2]:
            old = slope(point)
            unit = direction / np.linalg.norm(direction)
            line = minimize_scalar(lambda t, p=point, u=unit, f=power: f(p + t * u), (0, 1e-3))
            point = point + line.x * unit
            new = slope(point)
            direction = new @ (new - old) / (old @ old) * direction - new
            powers.append(line.fun)
        assert descent.iterations[row] == len(powers) - 1
        assert descent.final_watts[row] == pytest.approx(powers[-1], rel=1e-6)


def test_cg_is_stopped_by_the_same_rule():
    watts, iterations = perfect.cg_to_stopping_rule(SCENARIO)
    history = np.array([relayd.solve(*SCENARIO, iterations=k).power_watts for k in range(9)])
    expected = np.argmax(history[1:] > 0.995 * history[:-1], axis=0) + 1
    np.testing.assert_array_equal(iterations, expected)
    np.testing.assert_array_equal(watts, history[expected, np.arange(watts.size)])


def test_the_grid_is_indexed_by_relay_noise_and_cut_at_25_watts():
    results = perfect.perfect_csi(200, 3, quiet)
    corner = perfect.paper_scenario(DRAWN, sigma=2, relay_sigma=1)
    best, simple = (
        physics.power_watts(relayd.solve(*corner, method=method).matrix, *corner)
        for method in ("exact", "mrr_mrt")
    )
    kept = (best > 0) & (best <= 25)
    assert results.kept[0, -1] == kept.sum() != results.kept[-1, 0]
    assert results.mrr_mrt_db[0, -1] == pytest.approx(
        np.log10(simple[kept] / best[kept]).mean() * 10
    )


def test_errors_are_within_their_bound_as_often_as_the_paper_says():
    errors = imperfect.unit_errors(np.random.default_rng(0), 50_000)
    assert np.mean(np.linalg.norm(errors, axis=-1) < 1) == pytest.approx(0.958, abs=0.003)


def test_true_sinr_matches_a_simulated_link_with_its_leftover_echo():
    rng = np.random.default_rng(1)
    symbols = 200_000
    estimates = CHANNELS[:, :1]
    errors = 0.2 * rayleigh(rng, 2, 1, 4)
    matrix = relayd.solve(*perfect.paper_scenario(estimates, 1, 1)).matrix
    known, true = estimates[:, 0], (estimates + errors)[:, 0]
    sent = np.sqrt(10) * rayleigh(rng, 2, symbols)
    received = true @ matrix[0] @ (true.T @ sent + rayleigh(rng, 4, symbols))
    received += rayleigh(rng, 2, symbols) - np.diag(known @ matrix[0] @ known.T)[:, None] * sent
    wanted = np.mean(received * sent[::-1].conj(), axis=1, keepdims=True) / 10 * sent[::-1]
    measured = 10 * np.log10(physics.energy(wanted) / physics.energy(received - wanted))
    assert imperfect.true_sinrs_db(matrix, estimates, errors)[:, 0] == pytest.approx(
        measured, abs=0.1
    )


def test_outage_counts_muted_rows_and_rows_whose_error_breaks_the_bound(monkeypatch):
    results = imperfect.imperfect_csi(200, 3, quiet)
    scaled = relayd.solve(*perfect.paper_scenario(DRAWN, 1, 1, 0.15), robust_method="scale")
    served = scaled.status == relayd.Status.OK
    assert results.outage[-1, 1] == results.muted[-1, 1] == np.mean(~served)
    assert results.power_watts[-1, 1] == pytest.approx(
        np.percentile(scaled.power_watts[served], 95)
    )
    monkeypatch.setattr(imperfect, "unit_errors", lambda rng, n: 2 * rayleigh(rng, 2, n, 4))
    wild = imperfect.imperfect_csi(200, 3, quiet)
    assert (wild.outage > wild.muted).all()
