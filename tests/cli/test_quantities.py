import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from relayd.cli.options.quantities import parse_channel, parse_decibels, parse_watts


@pytest.mark.parametrize(
    ("text", "watts"),
    [
        ("0.2", 0.2),
        ("0.2W", 0.2),
        ("2e-1 w", 0.2),
        ("200mW", 0.2),
        ("5\u00b5W", 5e-6),
        ("23dBm", 0.19952623),
        ("\u221290 DBM", 1e-12),
        ("-10dBW", 0.1),
    ],
)
def test_powers(text, watts):
    assert parse_watts(text) == pytest.approx(watts, rel=1e-7, abs=0)


@pytest.mark.parametrize("text", ["", "23dB", "1MW", "0,2", "1 W W", "1e9dBm", "-90", "1_0"])
def test_what_is_not_a_power(text):
    with pytest.raises(ValueError, match=repr(text)):
        parse_watts(text)


def test_a_target_is_a_ratio():
    assert parse_decibels("-3 dB") == -3
    with pytest.raises(ValueError, match="not a ratio"):
        parse_decibels("10dBm")


@pytest.mark.parametrize(
    "text",
    [
        "1+2j,-1j,3,0.001-25j",
        "1+2i, -i, 3, 1e-3-2.5e+1i",
        "[1 + 2i; 0 - 1i; 3; .001 - 25*I]",
        "1.0 + 2.0i  0 - 1i  3  0.001 - 25i",
        "(1+2j) -1j (3+0j) (0.001-25j)",
        "1+j2, -j1, +3, 1E-3-j25",
    ],
)
def test_channels(text):
    assert parse_channel(text) == [1 + 2j, -1j, 3, 0.001 - 25j]


@pytest.mark.parametrize(
    "text", ["", "1,,2", "1+2", "1 -2j", "0,5+1j; 2", "0,5+1j 2,5", "1+2k", "(3)"]
)
def test_a_channel_in_doubt_is_refused(text):
    with pytest.raises(ValueError, match=r"not a number|commas"):
        parse_channel(text)


@settings(derandomize=True, deadline=None)
@given(st.lists(st.complex_numbers(), min_size=1, max_size=4), st.sampled_from("ij"))
def test_whatever_python_prints_reads_back(gains, unit):
    np.testing.assert_array_equal(parse_channel(str(gains).replace("j", unit)), gains)
