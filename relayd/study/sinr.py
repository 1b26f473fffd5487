"""Check a matrix against its channels, without the solver."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from relayd.study.channels import Scenario

# How far below its target rounding to complex64 may leave the SINR of an OK row.
COMPLEX64_TOLERANCE_DB = 0.001


def sinr_db(
    matrices: NDArray[Any],
    *,
    uplink: ArrayLike,
    downlink: ArrayLike,
    tx_power_watts: ArrayLike,
    covariance: NDArray[Any],
    noise_watts: ArrayLike,
) -> NDArray[np.float64]:
    """p·|gᵀA h|² / (gᵀA R Aᴴg* + σ²), from the sender's uplink h to the receiver's downlink g."""
    heard = np.einsum("...m,...mn->...n", np.asarray(downlink, np.complex128), matrices)
    signal = np.abs(np.sum(heard * np.asarray(uplink), axis=-1)) ** 2 * tx_power_watts
    noise = forwarded_noise_watts(heard[..., None, :], covariance)[..., 0] + np.asarray(noise_watts)
    return decibels(signal / noise)


def sinrs_db(slot: Scenario, matrices: NDArray[Any]) -> NDArray[np.float64]:
    """At both terminals of an ideal radio, with shape (2, rows)."""
    covariance = np.multiply.outer(np.asarray(slot.relay_noise_watts), np.eye(matrices.shape[-1]))
    directions = (slot.terminal2, slot.terminal1), (slot.terminal1, slot.terminal2)
    return np.array(
        [
            sinr_db(
                matrices,
                uplink=sender.channel,
                downlink=receiver.channel,
                tx_power_watts=sender.tx_power_watts,
                covariance=covariance,
                noise_watts=receiver.noise_watts,
            )
            for sender, receiver in directions
        ]
    )


def forwarded_noise_watts(weights: NDArray[Any], covariance: NDArray[Any]) -> NDArray[np.float64]:
    """wᵀR w* for each row w of the matrices `weights`."""
    return np.asarray(np.sum((weights @ covariance) * weights.conj(), axis=-1).real)


def decibels(ratio: NDArray[np.float64]) -> NDArray[np.float64]:
    with np.errstate(divide="ignore", invalid="ignore"):
        return 10 * np.log10(ratio)
