import re
from dataclasses import replace

import numpy as np
import pytest

import relayd
from relayd import Status, Terminal
from relayd.model.explain import explain

# The relay hears these at 10·25/2 = 20.97 dB and 10·4/2 = 13.01 dB.
FIRST, SECOND = Terminal([3, 4j], 10, 1, 10), Terminal([2j, 0], 10, 1, 10)


def why(first=FIRST, second=SECOND, relay_noise=2, **options):
    solution = relayd.solve(first, second, relay_noise, **options)
    return solution.status, explain(first, second, relay_noise, solution)


def test_ok_needs_no_explanation():
    assert why() == (Status.OK, "")


@pytest.mark.parametrize("unit", [1, 1e-100, 1e100])
def test_the_stated_ceiling_is_the_highest_target_that_works(unit):
    first, second = (
        replace(t, channel=np.multiply(t.channel, unit), noise_watts=unit**2)
        for t in (FIRST, SECOND)
    )
    status, text = why(replace(first, sinr_target_db=15), second, 2 * unit**2)
    assert status is Status.INFEASIBLE
    assert text.startswith("terminal 1 cannot reach 15 dB")
    assert "terminal 2 cannot" not in text
    ceiling = float(re.search(r"below (\S+) dB", text)[1])
    for target, expected in ((ceiling, Status.OK), (ceiling + 0.01, Status.INFEASIBLE)):
        assert why(replace(first, sinr_target_db=target), second, 2 * unit**2)[0] is expected


def test_both_terminals_can_fall_short():
    _, text = why(replace(FIRST, sinr_target_db=30), replace(SECOND, sinr_target_db=30))
    assert re.findall(r"terminal (\d) cannot.*?below (\S+)", text) == [
        ("1", "13.01"),
        ("2", "20.96"),
    ]


@pytest.mark.parametrize(
    ("changes", "status", "words"),
    [
        ({"channel": [0, 0]}, Status.INFEASIBLE, "terminal2.channel is zero"),
        ({"tx_power_watts": 0}, Status.INFEASIBLE, "terminal2.tx_power_watts is zero"),
        (
            {"csi_error": 1},
            Status.INFEASIBLE,
            "below 6.98 dB, the SNR of terminal 2 at the relay w",
        ),
        ({"csi_error": 2.5}, Status.INFEASIBLE, "the true channel may be zero"),
        ({"channel": [1, np.inf]}, Status.INVALID, "terminal2.channel holds a value that is not"),
    ],
)
def test_the_cause_is_named(changes, status, words):
    got, text = why(second=replace(SECOND, **changes))
    assert got is status
    assert words in text


def test_antennas_that_are_turned_off_are_named():
    status, text = why(max_antenna_power_watts=0)
    assert status is Status.INFEASIBLE
    assert "limits of zero turn off too many antennas" in text


def test_16_bit_channels_are_scaled():
    first = Terminal([[30, 0], [0, 40]], 10, 1, 15, channel_scale=0.1)
    second = Terminal([[0, 200], [0, 0]], 10, 1, 10, channel_scale=0.01)
    assert "below 13.01 dB" in why(first, second)[1]


def test_a_value_out_of_range_in_one_row_is_named():
    solution = replace(relayd.solve(FIRST, SECOND, 2), status=Status.INVALID)
    text = explain(FIRST, replace(SECOND, noise_watts=-3), 2, solution)
    assert text == "terminal2.noise_watts must be positive and finite, not -3"


def test_every_status_has_its_own_words():
    solution = relayd.solve(FIRST, SECOND, 2)
    texts = {explain(FIRST, SECOND, 2, replace(solution, status=status)) for status in Status}
    assert len(texts) == len(Status)
