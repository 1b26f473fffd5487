"""Gray-coded 16-QAM, and the effective SINR of a link that carries it.

A link's effective SINR is that of the white-noise channel whose bits carry as much information.
"""

import numpy as np

BITS = 4
# The amplitudes on one axis for the bits 00, 01, 10 and 11, as in 3GPP TS 38.211.
LEVELS = np.array([1, 3, -1, -3]) / np.sqrt(10)


def modulate(bits: np.ndarray) -> np.ndarray:
    """Symbols of unit mean power, from `bits` of shape (..., 4)."""
    return LEVELS[2 * bits[..., :2] + bits[..., 2:]] @ [1, 1j]


def demodulate(symbols: np.ndarray, variance: np.ndarray) -> np.ndarray:
    """Each bit's log(P(1) / P(0)), with shape (..., 4)."""
    axes = np.stack([symbols.real, symbols.imag], axis=-1)
    a, b, c, d = (-((axes - level) ** 2) / variance[..., None] for level in LEVELS)
    signs = np.logaddexp(c, d) - np.logaddexp(a, b)
    sizes = np.logaddexp(b, d) - np.logaddexp(a, c)
    return np.concatenate([signs, sizes], axis=-1)


def information(bits: np.ndarray, ratios: np.ndarray) -> np.ndarray:
    """What a decoder learns from each bit: 1 if it is certain and right, and 0 if it is a guess."""
    return 1 - np.logaddexp(0, (1 - 2 * bits) * ratios) / np.log(2)


def _white_noise_information(sinr_db: float) -> float:
    variance = np.array(10 ** (-sinr_db / 10))
    nodes, weights = np.polynomial.hermite.hermgauss(40)
    bits = np.array([[[sign, sign, size, size]] for sign in (0, 1) for size in (0, 1)])
    ratios = demodulate(modulate(bits) + np.sqrt(variance) * nodes * (1 + 1j), variance)
    return information(bits, ratios).mean(axis=(0, 2)) @ weights / weights.sum()


_SINRS_DB = np.arange(-20, 22, 0.25)
_INFORMATION = [_white_noise_information(sinr_db) for sinr_db in _SINRS_DB]


def information_at(sinr_db: np.ndarray) -> np.ndarray:
    return np.interp(sinr_db, _SINRS_DB, _INFORMATION, left=0)


def effective_sinr_db(mean_information: np.ndarray) -> np.ndarray:
    return np.interp(mean_information, _INFORMATION, _SINRS_DB, left=-np.inf)
