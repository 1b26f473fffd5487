"""What a caller hands to relayd, and what comes back."""

from dataclasses import dataclass
from enum import IntEnum
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

Q15_ONE = 32768


class Status(IntEnum):
    """The outcome for one row. Only OK and BEST_EFFORT rows have a matrix that is not all zeros."""

    OK = 1
    INFEASIBLE = 2
    INVALID = 3
    SKIPPED = 4
    IMPRECISE = 5
    NO_GUARANTEE = 6
    OVER_POWER_LIMIT = 7
    OVER_SLOT_LIMIT = 8
    BEST_EFFORT = 9


@dataclass(slots=True, eq=False)
class Terminal:
    """One single-antenna terminal. Each value broadcasts against the channel's leading axes.

    Attributes:
        channel: Shape (..., M): one complex gain for each relay antenna.
        tx_power_watts: The terminal's transmit power.
        noise_watts: The noise power at its receiver.
        sinr_target_db: The SINR that it must receive.
        csi_error: A bound on the norm of the channel's error, in the channel's units.
        channel_scale: If given, `channel` holds 16-bit (real, imaginary) pairs, with shape
            (..., M, 2), and each gain is `channel_scale` times its pair.
        downlink: The channel from the relay to this terminal, in the shape, format and scale of
            `channel`, which is its default.
    """

    channel: ArrayLike
    tx_power_watts: ArrayLike
    noise_watts: ArrayLike
    sinr_target_db: ArrayLike
    csi_error: ArrayLike = 0.0
    channel_scale: ArrayLike | None = None
    downlink: ArrayLike | None = None


@dataclass(slots=True, eq=False)
class Solution:
    """The answer for every row. Each array starts with the channels' leading axes.

    For a single pair, `status` is a `Status` and each figure is a float.

    Attributes:
        status: A `Status` value for each row.
        matrix: A, with shape (..., M, M); as Q15, int16 pairs with shape (..., M, M, 2).
        power_watts: The relay's transmit power; over a limit, the power that the row would need.
        gap_db: The power is proven to be at most this far above the least possible.
        sinr1_db: The SINR at terminal 1; with `csi_error`, the guaranteed one. -inf if muted.
        sinr2_db: The same for terminal 2.
        matrix_scale: As Q15, the gain that each row's weights are multiplied by.
        gains: With `return_gains`, shape (..., 2, 2): entry [i, k] is g_iᵀ A h_k.
        antenna_power_watts: Under an antenna limit, shape (M,): each antenna's sum over all rows.
        is_time_limited: The solver left out some work to meet `time_limit_seconds`.
    """

    status: NDArray[np.uint8]
    matrix: NDArray[Any]
    power_watts: NDArray[np.float64]
    gap_db: NDArray[np.float64]
    sinr1_db: NDArray[np.float64]
    sinr2_db: NDArray[np.float64]
    matrix_scale: NDArray[np.float64] | None = None
    gains: NDArray[np.complex128] | None = None
    antenna_power_watts: NDArray[np.float64] | None = None
    is_time_limited: bool = False

    def complex_matrix(self) -> NDArray[np.complexfloating[Any, Any]]:
        """A as complex numbers, exactly, whichever format it was delivered in."""
        if self.matrix_scale is None:
            return self.matrix
        weights = self.matrix.astype(np.float64).view(np.complex128)[..., 0]
        return weights * (np.asarray(self.matrix_scale)[..., None, None] / Q15_ONE)
