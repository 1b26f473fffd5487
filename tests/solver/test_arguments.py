"""What `solve` accepts, and what it says about the rest."""

from dataclasses import replace

import numpy as np
import pytest

import relayd
from relayd import Status, Terminal
from tests.support.scenarios import as_complex64, assert_same_solution, edited, paper_scenario

GOOD = Terminal(np.ones((3, 4)), 10, 1, 0)


def unaligned(array):
    return np.frombuffer(b"\0" + array.tobytes(), array.dtype, offset=1).reshape(array.shape)


@pytest.mark.parametrize("single_precision", [False, True])
@pytest.mark.parametrize(
    "layout",
    [
        np.asfortranarray,
        unaligned,
        lambda h: h.astype(h.dtype.newbyteorder()),
        lambda h: np.repeat(h, 2, axis=1)[:, ::2],
        lambda h: h[::-1].copy()[::-1],
    ],
)
def test_memory_layout_does_not_matter(layout, single_precision):
    scenario = as_complex64(paper_scenario(21)) if single_precision else paper_scenario(21)
    solution = relayd.solve(*edited(scenario, channel=layout))
    assert solution.matrix.dtype == (np.complex64 if single_precision else np.complex128)
    assert_same_solution(solution, relayd.solve(*scenario))


@pytest.mark.parametrize("dtype", [bool, "u1", ">i2", "i8", "f2", ">f4", "g", "G", object])
def test_any_other_dtype_gives_complex128(dtype):
    def solution(kind):
        h1, h2, power = (
            np.array(v).astype(kind) for v in ([[1, 0, 1]] * 2, [[0, 1, 1]] * 2, [1, 1])
        )
        power = power.real if power.dtype.kind in "uif" else 1
        return relayd.solve(Terminal(h1, power, 1, 0), Terminal(h2, 1, 1, 0), 0.1)

    assert solution(dtype).matrix.dtype == np.complex128
    assert_same_solution(solution(dtype), solution(complex))


def test_values_broadcast_against_the_leading_axes():
    first, second, _ = paper_scenario(5)
    targets, noises = np.array([0.0, 5.0])[:, None, None], np.array([0.1, 0.2, 0.3])[:, None]
    solution = relayd.solve(replace(first, sinr_target_db=targets), second, noises)
    assert solution.matrix.shape == (2, 3, 5, 4, 4)
    assert_same_solution(
        relayd.solve(replace(first, sinr_target_db=5.0), second, 0.2), solution, (1, 1)
    )


def test_no_rows():
    assert relayd.solve(*paper_scenario(0)).matrix.shape == (0, 4, 4)


def test_inactive_rows_are_skipped_whatever_they_hold():
    scenario = paper_scenario(3)
    scenario[0].channel[1] = np.inf
    solution = relayd.solve(*scenario, active=[True, False, False])
    assert solution.status.tolist() == [Status.OK, Status.SKIPPED, Status.SKIPPED]
    assert not solution.matrix[1:].any()


def test_masked_entries_are_invalid():
    channel = np.ma.masked_array(np.ones((3, 4)), np.arange(12) == 5)
    statuses = relayd.solve(replace(GOOD, channel=channel), GOOD, 1).status
    assert statuses.tolist() == [Status.OK, Status.INVALID, Status.OK]


@pytest.mark.parametrize("name", ["tx_power_watts", "noise_watts", "sinr_target_db", "csi_error"])
@pytest.mark.parametrize("value", [np.nan, np.inf, -1e3])
def test_a_bad_value_is_a_status_in_one_row_and_an_error_in_all(name, value):
    good = getattr(GOOD, name)
    statuses = relayd.solve(GOOD, replace(GOOD, **{name: [good, value, good]}), 1).status
    assert statuses.tolist() == [Status.OK, Status.INVALID, Status.OK]
    with pytest.raises(ValueError, match=f"terminal2.{name} must be"):
        relayd.solve(GOOD, replace(GOOD, **{name: value}), 1)


@pytest.mark.parametrize(
    ("terminal", "options", "message"),
    [
        ({"channel": np.ones((3, 5))}, {}, "5 antennas but terminal2.channel has 4"),
        ({"channel": np.ones((2, 4))}, {}, "does not broadcast"),
        ({"channel": 1.0}, {}, "terminal1.channel must have shape"),
        ({"channel": [[1, 2], [3]]}, {}, "terminal1.channel must hold numbers"),
        ({"channel_scale": 1.0}, {}, "integer pairs"),
        ({"channel": [[40000, 0]], "channel_scale": 1.0}, {}, "16 bits"),
        ({"channel": [[1, 0]], "channel_scale": 1.0}, {}, "terminal2.channel_scale is missing"),
        ({"tx_power_watts": -10}, {}, "dB"),
        ({"tx_power_watts": "10"}, {}, "terminal1.tx_power_watts must hold real numbers"),
        ({"noise_watts": None}, {}, "terminal1.noise_watts"),
        ({"noise_watts": 1j}, {}, "terminal1.noise_watts"),
        ({"noise_watts": [1, 1]}, {}, "terminal1.noise_watts gives rows of shape"),
        ({}, {"method": "sdp"}, "method must be one of"),
        ({}, {"iterations": 65}, "iterations must be"),
        ({}, {"iterations": 2.5}, "iterations must be"),
        ({}, {"active": [True, False]}, "active"),
        ({}, {"max_power_watts": 0}, "max_power_watts must be positive"),
        ({}, {"max_slot_power_watts": np.nan}, "max_slot_power_watts must be positive"),
        ({}, {"max_slot_power_watts": [1, 2]}, "max_slot_power_watts must be one number"),
        ({}, {"best_effort": True}, "best_effort needs max_power_watts"),
        ({}, {"matrix_format": "q31"}, "matrix_format must be one of"),
    ],
)
def test_a_bad_call_names_its_argument(terminal, options, message):
    with pytest.raises(ValueError, match=message):
        relayd.solve(replace(GOOD, **terminal), GOOD, 1, **options)


@pytest.mark.parametrize("antennas", [0, 65])
def test_antenna_count_is_limited(antennas):
    terminal = replace(GOOD, channel=np.ones(antennas))
    with pytest.raises(ValueError, match="must be 1 to 64"):
        relayd.solve(terminal, terminal, 1)


def test_an_unknown_keyword_is_blamed_on_solve():
    terminal = relayd.Terminal([1, 2], 10, 1, 10)
    with pytest.raises(TypeError, match=r"^solve\(\) .* 'max_power'"):
        relayd.solve(terminal, terminal, 1, max_power=3)
