"""One set of channels, as several tools save it."""

import numpy as np
import pytest

from tests.captures.files import read
from tests.captures.test_arrays import assert_channels
from tests.support.needs import need_capture

STACKED = {"axes": ("rows", "antennas", "terminals"), "terminals": (0, 1)}
# Each file's options, and how many of the rows it gives.
SAVED = {
    "split.npz": ({}, 96),
    "split_groups.h5": ({}, 96),
    "split_users.h5": (STACKED, 96),
    "records.h5": ({}, 96),
    "real_imaginary_pair.npy": ({"axes": ("iq", "antennas", "terminals", "rows")}, 96),
    "pandas_1.csv pandas_2.csv": ({"columns": ("antennas",)}, 96),
    "pandas_no_index.csv": ({"columns": ("terminals", "antennas", "iq")}, 96),
    "appended.npy": (STACKED, 16),
    "cpp.txt": ({}, 3),
    "julia.csv": ({}, 3),
}


def saved(name):
    return need_capture(f"../captures/faults/{name}")


@pytest.mark.parametrize("names", SAVED)
def test_each_file_gives_the_true_channels(names):
    options, rows = SAVED[names]
    capture = read(*map(saved, names.split()), **options)
    with np.load(saved("truth.npz")) as truth:
        expected = (truth[name][:rows] for name in ("h1", "h2"))
        # That file is in single precision.
        dtype = np.complex64 if names == "real_imaginary_pair.npy" else np.complex128
        assert_channels(capture, *(h.astype(dtype) for h in expected))
    assert len(capture.warnings) == (names in ("pandas_no_index.csv", "appended.npy"))
