"""Things that a bare clone may lack. Their absence skips a test, except in CI, where it fails."""

import os
import shutil
from pathlib import Path

import numpy as np
import pytest

import relayd

ROOT = Path(__file__).resolve().parents[2]
# `make fuzz` raises it.
FUZZ_ROUNDS = int(os.environ.get("FUZZ_ROUNDS", 1))
CAPTURE_FOLDER = ROOT.parent / "shared" / "csi"
CAPTURES = (
    "ubilocate_ac86u_m4.npz",
    "ubilocate_ac86u_m4_calibrated_nan.npz",
    "csiread_atheros_m3.npz",
    "csiread_intel5300_m3.npz",
)


def missing(reason):
    if os.environ.get("CI"):
        pytest.fail(reason, pytrace=False)
    pytest.skip(reason)


def need_tool(name):
    return shutil.which(name) or missing(f"{name} is not installed")


def need_capture(name):
    path = CAPTURE_FOLDER / name
    if not path.exists():
        missing(f"the measured channels are not at {path}")
    return path


def measured_channels(name):
    """A capture at 1 W and 10 dB: (terminal1, terminal2, relay noise), occupied, tones a frame."""
    with np.load(need_capture(name)) as data:
        h1, h2, occupied, tones = (data[k] for k in ("h1", "h2", "occupied", "n_subcarriers"))
    gains = np.minimum(*(np.sum(np.abs(h.astype(complex)) ** 2, axis=1) for h in (h1, h2)))
    noise = float(np.nanmedian(gains[occupied])) / 10**2.5
    terminals = (relayd.Terminal(h, 1.0, noise, 10.0) for h in (h1, h2))
    return (*terminals, noise), occupied, int(tones)
