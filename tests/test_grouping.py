"""`relayd.group_subcarriers`, and the C example's copy of it."""

import subprocess

import numpy as np
import pytest

from benchmarks.link_groups import hottest_antenna_db, plain_mean
from relayd import group_subcarriers
from relayd.study.channels import rayleigh
from tests.lane.test_c_client import EXAMPLE, build

SPACING_HERTZ = 30e3


def multipath(rng, subcarriers, offset_seconds=0.0):
    """Four antennas, with a delay spread of 300 ns."""
    delays = np.arange(24) * 100e-9
    taps = rayleigh(rng, len(delays), 4) * np.sqrt(np.exp(-delays / 300e-9) / 3.5)[:, None]
    frequencies = np.arange(subcarriers) * SPACING_HERTZ
    return np.exp(-2j * np.pi * np.outer(frequencies, delays + offset_seconds)) @ taps


@pytest.mark.parametrize("offset_seconds", [0, 0.5e-6, 1e-6])
def test_a_timing_offset_does_not_overdrive_the_antennas(offset_seconds):
    rng = np.random.default_rng(0)
    drops = [[multipath(rng, 624, sign * offset_seconds) for sign in (1, -1)] for _ in range(32)]
    grouped, plain = (
        np.array([hottest_antenna_db(drop, group, 24) for drop in drops])
        for group in (group_subcarriers, plain_mean)
    )
    assert grouped.max() < 0.2 < plain.min()
    # What varies within a group misses the beams, so these rich channels leave some power unused.
    assert grouped.min() > -0.3


def test_subcarriers_that_differ_only_in_phase_give_the_centre_one():
    rng = np.random.default_rng(1)
    channel = rayleigh(rng, 3, 1, 4) * np.exp(2j * np.pi * rng.random((3, 5, 1)))
    np.testing.assert_allclose(group_subcarriers(channel.reshape(15, 4), 5), channel[:, 2])


def test_a_row_is_along_the_mean_and_has_the_root_mean_square_norm():
    row = group_subcarriers([[1, 1j, 0], [3, 0, 0], [-1, 1j, 0]], 3)
    np.testing.assert_allclose(row, [[np.sqrt(13 / 3), 0, 0]], atol=1e-15)


def test_leading_axes_are_kept_and_the_last_group_may_be_shorter():
    channel = rayleigh(np.random.default_rng(2), 2, 3, 29, 4)
    rows = group_subcarriers(channel, 12)
    assert rows.shape == (2, 3, 3, 4)
    np.testing.assert_allclose(rows[1, 2, 1:2], group_subcarriers(channel[1, 2, 12:24], 12))
    np.testing.assert_allclose(rows[..., 2:, :], group_subcarriers(channel[..., 24:, :], 10**12))
    np.testing.assert_allclose(group_subcarriers(channel, np.int8(1)), channel)
    assert group_subcarriers(channel[:0], 12).shape == (0, 3, 3, 4)


@pytest.mark.parametrize("null", [0, np.nan, [1, np.inf, 1, 1], np.ma.masked])
def test_null_tones_are_left_out(null):
    channel = np.ma.array(multipath(np.random.default_rng(3), 24, 1e-6))
    expected = group_subcarriers(channel[[1, 2, 3, 4, 8, 9, 10, 11]], 12)
    channel[[0, 5, 6, 7, *range(12, 24)]] = null
    before = channel.data.copy()
    np.testing.assert_allclose(group_subcarriers(channel, 12), [*expected, np.zeros(4)])
    np.testing.assert_array_equal(channel.data, before)


@pytest.mark.parametrize(
    ("given", "returned"), [("<c8", "c8"), (">c8", "c8"), ("c16", "c16"), ("i2", "c16")]
)
def test_the_precision_is_kept(given, returned):
    assert group_subcarriers(np.ones((6, 4), given), 3).dtype == returned


@pytest.mark.parametrize("scale", [1e-300, 1e300])
def test_the_unit_does_not_matter(scale):
    channel = multipath(np.random.default_rng(4), 24)
    rows = group_subcarriers(scale * channel, 12)
    np.testing.assert_allclose(rows, scale * group_subcarriers(channel, 12))


@pytest.mark.parametrize(
    ("channel", "size", "message"),
    [
        *((np.ones((6, 4)), size, "size must be a whole") for size in (0, -1, 2.0, True, None)),
        (np.ones(6), 2, r"shape \(\.\.\., subcarriers, antennas\).* not \(6,\)"),
        (np.ones((0, 4)), 2, "at least one of each"),
        ([[1, 2], [3]], 2, "must be an array of numbers"),
        ([["1", "2"]], 2, "must hold numbers"),
        (np.ones((6, 4, 2), np.int16), 2, r"\(real, imaginary\) pairs"),
    ],
)
def test_bad_input_is_named(channel, size, message):
    with pytest.raises(ValueError, match=message):
        group_subcarriers(channel, size)


GROUP_STANDARD_INPUT = """
#include "group_subcarriers.h"
int main(void) {
    float complex gains[24 * 4], row[4];
    for (size_t size; (size = fread(gains, sizeof row, 24, stdin));) {
        group_subcarriers(gains, (int)size, 4, row);
        fwrite(row, sizeof row, 1, stdout);
    }
}
"""


def test_the_c_example_gives_the_same_rows(tmp_path):
    channel = 1e-5 * multipath(np.random.default_rng(5), 250, 1e-6).astype(np.complex64)
    channel[20:50], channel[60, 1], channel[84, 2] = 0, np.nan, np.inf
    program = build(tmp_path, GROUP_STANDARD_INPUT, "cc", f"-I{EXAMPLE.parent}")
    done = subprocess.run(program, input=channel.tobytes(), capture_output=True, check=True)
    rows = np.frombuffer(done.stdout, np.complex64).reshape(-1, 4)
    np.testing.assert_allclose(rows, group_subcarriers(channel, 24), rtol=1e-5)
