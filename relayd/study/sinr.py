"""Check a matrix against its channels, without the solver."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from relayd.study.channels import Scenario

# How far below its target rounding to complex64 may leave the SINR of an OK row.
COMPLEX64_TOLERANCE_DB = 0.001


def sinrs_db(slot: Scenario, matrices: NDArray[Any]) -> NDArray[np.float64]:
    """SINR_i = p_k |h_iᵀ A h_k|² / (σ_R² |h_iᵀ A|² + σ_i²), with shape (2, rows)."""
    ratios = []
    for own, other in ((slot.terminal1, slot.terminal2), (slot.terminal2, slot.terminal1)):
        heard = np.einsum("ri,rij->rj", np.asarray(own.channel, np.complex128), matrices)
        signal = other.tx_power_watts * np.abs(np.sum(heard * other.channel, axis=1)) ** 2
        noise = slot.relay_noise_watts * np.sum(np.abs(heard) ** 2, axis=1) + own.noise_watts
        ratios.append(signal / noise)
    with np.errstate(divide="ignore"):
        return np.asarray(10 * np.log10(ratios))
