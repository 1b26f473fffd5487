"""Changes that must not change the answer, and degenerate or hostile rows."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays

import relayd
from relayd import Status, Terminal
from relayd.study.channels import FAMILIES, family, rayleigh
from tests.support.physics import power_watts
from tests.support.scenarios import (
    TOLERANCE_DB,
    as_complex64,
    assert_same_solution,
    edited,
    margins_db,
    paper_scenario,
    select,
)

seeded = settings(derandomize=True, deadline=None, database=None, max_examples=40)
scenarios = st.builds(
    family, st.sampled_from(FAMILIES), st.just(40), st.integers(0, 2**32), st.integers(1, 6)
)
options = st.fixed_dictionaries(
    {"method": st.sampled_from(["cg", "exact", "mrr_mrt"])}
    | {"matrix_format": st.sampled_from(list(TOLERANCE_DB))}
    | {"robust_method": st.sampled_from(["optimize", "scale"])}
    | {"return_gains": st.booleans(), "best_effort": st.booleans(), "ignore_echo": st.booleans()}
    | {"max_power_watts": st.sampled_from([1e-3, 10.0, 1e9])}
)


def assert_same_optimum(changed, original, power_factor=1.0):
    changed, original = (relayd.solve(*s, method="exact") for s in (changed, original))
    np.testing.assert_array_equal(changed.status, original.status)
    np.testing.assert_allclose(changed.power_watts / power_factor, original.power_watts, 2e-6)
    return changed.matrix, original.matrix


def assert_close(actual, expected):
    """A power within 1e-6 of the least fixes the matrix to about the root of that."""
    size = np.linalg.norm(expected, axis=(1, 2))
    assert np.all(np.linalg.norm(actual - expected, axis=(1, 2)) <= 0.01 * size)


@seeded
@given(scenarios, st.integers(-60, 60), st.integers(-100, 100))
def test_units(scenario, channel_decades, power_decades):
    gain, watt = 10.0**channel_decades, 10.0**power_decades
    *terminals, relay_noise = edited(
        scenario,
        channel=lambda h: h * gain,
        tx_power_watts=lambda p: p * watt,
        noise_watts=lambda n: n * watt * gain**2,
    )
    changed, original = assert_same_optimum(
        (*terminals, relay_noise * watt * gain**2), scenario, watt
    )
    assert_close(changed * gain, original)


@pytest.mark.parametrize("gain", [1e-150, 1e150])
def test_channels_whose_squares_leave_float64(gain):
    scenario = paper_scenario(50)
    changed = edited(
        scenario,
        channel=lambda h: h * gain * 1e10,
        tx_power_watts=lambda p: p / gain / 1e20,
        noise_watts=lambda n: n * gain * 1e20,
    )
    assert_same_optimum((*changed[:2], gain), scenario, 1 / gain)


@seeded
@given(scenarios, st.integers(0, 2**32))
def test_a_unitary_change_of_antennas(scenario, seed):
    antennas = scenario[0].channel.shape[1]
    unitary = np.linalg.qr(rayleigh(np.random.default_rng(seed), antennas, antennas))[0]
    changed, original = assert_same_optimum(
        edited(scenario, channel=lambda h: h @ unitary.T), scenario
    )
    assert_close(unitary.T @ changed @ unitary, original)


@seeded
@given(scenarios)
def test_swapping_the_terminals(scenario):
    assert_close(*assert_same_optimum((scenario[1], scenario[0], scenario[2]), scenario))


@seeded
@given(scenarios, options, st.booleans())
def test_a_row_alone_has_the_same_bits_as_in_a_slot(scenario, options, single_precision):
    scenario[0].csi_error = np.abs(scenario[0].channel[:, 0]) * 0.01 * (np.arange(40) % 3 == 0)
    scenario[1].channel[7], scenario[0].channel[18], scenario[0].noise_watts[33] = np.nan, 0, -1
    scenario = as_complex64(scenario) if single_precision else scenario
    together = relayd.solve(*scenario, **options)
    assert together.status[[7, 18, 33]].tolist() == [
        Status.INVALID,
        Status.INFEASIBLE,
        Status.INVALID,
    ]
    for row in range(33):
        assert_same_solution(relayd.solve(*select(scenario, row), **options), together, row)


extreme = st.floats() | st.sampled_from([0.0, 1.0, 3.0, 0.1, 1e-30, 1e30, 1e-300, 1e300])


@settings(seeded, max_examples=300)
@given(arrays(float, (17, 17), elements=extreme, fill=st.sampled_from([1.0, 2.0])), options)
def test_arbitrary_numbers_never_give_a_wrong_matrix(table, options):
    h1, h2 = np.ascontiguousarray(table[:, :8]).view(complex).reshape(17, 2, 2).swapaxes(0, 1)
    values = table[:, 8:].T
    with np.errstate(all="ignore"):
        scenario = (
            Terminal(h1, values[0] * 50, values[1], values[2], np.abs(values[3] - 1) / 50),
            Terminal(h2, values[4] * 50, values[5], values[6], np.abs(values[7] - 1) / 50),
            values[8],
        )
        solution = relayd.solve(*scenario, **options)
        matrix, ok = solution.complex_matrix(), solution.status == Status.OK
        served = ok | (solution.status == Status.BEST_EFFORT)
        assert np.isfinite(matrix).all()
        assert not matrix[~served].any()
        assert np.all(margins_db(solution, scenario)[ok] >= -TOLERANCE_DB[options["matrix_format"]])
        assert np.all(power_watts(matrix, *scenario)[served] <= options["max_power_watts"])
    assert not np.isnan(
        [solution.power_watts, solution.gap_db, solution.sinr1_db, solution.sinr2_db]
    ).any()


def test_one_antenna_has_the_textbook_gain():
    solution = relayd.solve(Terminal([2j], 10, 1, 10), Terminal([3], 5, 2, 3), 0.5)
    squared_gain = max(
        10 * 1 / (4 * (5 * 9 - 10 * 0.5)), 10**0.3 * 2 / (9 * (10 * 4 - 10**0.3 * 0.5))
    )
    assert solution.matrix[0, 0] == pytest.approx(-1j * np.sqrt(squared_gain), rel=1e-9)
    assert solution.power_watts == pytest.approx(squared_gain * (40 + 45 + 0.5), rel=1e-9)


@pytest.mark.parametrize("factor", [1, -1, 2j, 0.7 - 0.3j])
def test_parallel_channels_are_one_antenna_in_disguise(factor):
    first, second, relay_noise = paper_scenario(100)
    norms = np.linalg.norm(first.channel, axis=1, keepdims=True)
    parallel = first, replace(second, channel=first.channel * factor), relay_noise
    single = replace(first, channel=norms), replace(second, channel=norms * factor), relay_noise
    assert_same_optimum(parallel, single)


def test_orthogonal_channels_are_two_separate_links():
    solution = relayd.solve(Terminal([2, 0], 10, 1, 10), Terminal([0, 3], 5, 2, 10), 1)
    to_first, to_second = 10 * 1 / (4 * (45 - 10)), 10 * 2 / (9 * (40 - 10))
    np.testing.assert_allclose(
        solution.matrix, np.sqrt([[0, to_first], [to_second, 0]]), atol=1e-12
    )


@pytest.mark.parametrize("silence", [{"channel": [0, 0]}, {"tx_power_watts": 0}])
@pytest.mark.parametrize("best_effort", [False, True])
def test_a_silent_terminal_is_infeasible(silence, best_effort):
    terminal = Terminal([1, 2], 10, 1, 0)
    for pair in (
        (terminal, replace(terminal, **silence)),
        (replace(terminal, **silence), terminal),
    ):
        solution = relayd.solve(*pair, 1, max_power_watts=10, best_effort=best_effort)
        assert solution.status is Status.INFEASIBLE
        assert not solution.matrix.any()
