"""What a real radio does to simulated channels."""

from typing import Any

import numpy as np
from numpy.typing import NDArray


def calibration_factors(
    rng: np.random.Generator, antennas: int, spread_db: float = 1.0
) -> NDArray[np.complex128]:
    """Each antenna's transmit chain over its receive chain: any phase, and nearly unit gain."""
    gains = 10 ** (rng.normal(0, spread_db, antennas) / 20)
    return np.asarray(gains * np.exp(2j * np.pi * rng.random(antennas)))


def interferer_covariances(channels: NDArray[np.complex128]) -> NDArray[np.complex128]:
    """h·hᴴ for each row h, and exactly Hermitian however the product was rounded."""
    square = channels[..., :, None] @ channels[..., None, :].conj()
    return np.asarray((square + square.conj().swapaxes(-1, -2)) / 2)


def largest_part(gains: NDArray[Any]) -> float:
    """The real or imaginary part that must still fit in 16 bits."""
    return float(max(np.abs(gains.real).max(), np.abs(gains.imag).max()))


def quantised(gains: NDArray[Any], scale: float) -> NDArray[np.int16]:
    """As (real, imaginary) pairs in units of `scale`."""
    parts = np.stack([gains.real, gains.imag], axis=-1).astype(np.float64)
    return np.asarray(np.rint(parts / scale), np.int16)
