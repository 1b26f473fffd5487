"""Judge the relay's noise covariance R at its own precision, and say what is wrong with it.

The kernel takes R in double precision, and says only whether it can use it. R is judged here by its
correlation matrix, R_ij / √(R_ii·R_jj), so that the gain of a receive chain does not matter.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray

# How far R may be from Rᴴ, as a share of its diagonal: a long sum in single precision.
MAX_ASYMMETRY = 1e-4
# Below this share of its diagonal entry, a pivot has too few digits left to promise an SINR.
LEAST_PIVOT = 1e-8
# Rounding lifts a zero eigenvalue of the correlation matrix by up to about 5 machine epsilons, in
# an estimate summed over 168 snapshots. One below twice that cannot be told from zero.
_ROUNDING_EPSILONS = 10

_NAME = "relay_noise_covariance"
_LOADING = "add the noise power to its diagonal"
OUT_OF_RANGE = f"{_NAME} has entries too large or too small to compute with; check their units"


def in_double_precision(covariance: NDArray[Any]) -> NDArray[np.complex128]:
    """R for the kernel, which would take the rounding errors of a narrower type for noise.

    A row's R that is not positive definite at its own precision becomes NaN, which makes that row
    INVALID. If there is only one R, that is a ValueError.
    """
    if not _is_narrow(covariance.dtype):
        return np.asarray(covariance, np.complex128)
    # Junk in an unused row may hold a signalling NaN, whose conversion NumPy would warn of.
    with np.errstate(invalid="ignore"):
        widened = covariance.astype(np.complex128, order="C")
    matrices = widened.reshape(-1, *widened.shape[-2:])
    definite = _eigenvalues_exceed(matrices, _resolution(covariance.dtype))
    if len(matrices) == 1 and not definite[0]:
        raise ValueError(covariance_fault(covariance) or _singular(covariance.dtype))
    matrices[~definite] = np.nan
    return widened


def dead_antennas(covariance: NDArray[Any]) -> NDArray[np.bool_]:
    """For each antenna, whether its row and its column of R are all zeros."""
    return np.asarray(~(covariance.any(axis=-1) | covariance.any(axis=-2)))


@np.errstate(all="ignore")
def covariance_fault(covariance: NDArray[Any], uplinks: NDArray[Any] | None = None) -> str:
    """Why one M×M matrix cannot serve as R; empty if it can.

    An antenna without noise is a fault only if `uplinks`, of shape (2, M), has a signal there.
    """
    matrix = covariance.reshape(covariance.shape[-2:]).astype(np.complex128)
    if not np.isfinite(matrix).all():
        return f"{_NAME} holds a value that is not finite"
    dead = dead_antennas(matrix)
    if dead.all():
        return f"{_NAME} is all zeros, but the relay must have some noise"
    # A dead antenna's 1 leaves the others as they are, and keeps their numbers.
    fault = _fault_of_entries(matrix + np.diag(dead), covariance.dtype)
    if fault or uplinks is None:
        return fault
    noiseless = np.flatnonzero(dead & uplinks.any(axis=0))
    if not noiseless.size:
        return ""
    return (
        f"{_NAME} gives antenna {noiseless[0]} (counted from 0) no noise, but a channel is not "
        "zero there; for a dead antenna, set its entry of both channels to zero too"
    )


def _fault_of_entries(matrix: NDArray[np.complex128], dtype: np.dtype[Any]) -> str:
    powers = matrix.diagonal().real
    if (powers <= 0).any():
        antenna = np.argmax(powers <= 0)
        return (
            f"{_NAME} is not positive definite: entry [{antenna}, {antenna}] is a noise power, "
            f"and must be positive, not {powers[antenna]:g}"
        )
    correlation = matrix / np.sqrt(powers) / np.sqrt(powers)[:, None]
    if not np.isfinite(correlation).all():
        return OUT_OF_RANGE
    skew = correlation / 2 - correlation.conj().T / 2
    if np.abs(skew).max() > MAX_ASYMMETRY:
        i, k = divmod(int(np.abs(skew).argmax()), len(matrix))
        return (
            f"{_NAME} is not Hermitian: entry [{i}, {k}] is not the conjugate of entry [{k}, {i}]; "
            "it must be the mean of n times the conjugate transpose of n"
        )
    correlation = correlation - skew
    least = np.linalg.eigvalsh(correlation)[0]
    # A singular R that was estimated in single precision may since have been widened.
    if not least >= -max(_resolution(dtype), _resolution(np.dtype(np.float32))):
        return f"{_NAME} is not positive definite: it has a negative eigenvalue"
    if least <= _resolution(dtype):
        return _singular(dtype)
    if not (_pivots(correlation[None]) > LEAST_PIVOT).all():
        return (
            f"{_NAME} is too ill-conditioned: an interferer is more than about 80 dB above the "
            f"noise, or the estimate has too few snapshots; {_LOADING}"
        )
    return ""


def _singular(dtype: np.dtype[Any]) -> str:
    if _is_narrow(dtype):
        return (
            f"{_NAME} is singular at the precision of {dtype.name}: the estimate has too few "
            f"snapshots, or an interferer is too strong for that precision; {_LOADING}, or "
            "estimate it in double precision from more snapshots than antennas"
        )
    return f"{_NAME} is singular, as an estimate from fewer snapshots than antennas is; {_LOADING}"


def _is_narrow(dtype: np.dtype[Any]) -> bool:
    """Whether it is float16, float32 or complex64."""
    return dtype.char in "efF"


def _resolution(dtype: np.dtype[Any]) -> float:
    """The least eigenvalue of a correlation matrix that this type can tell from zero."""
    return _ROUNDING_EPSILONS * float(np.finfo(dtype if _is_narrow(dtype) else np.float64).eps)


def _eigenvalues_exceed(matrices: NDArray[np.complex128], least: float) -> NDArray[np.bool_]:
    """For the correlation matrix of each R's live antennas."""
    # They do just if R − least·diag(R) is positive definite, which is far cheaper to find out.
    with np.errstate(all="ignore"):
        shifted = (matrices + matrices.conj().swapaxes(-1, -2)) / 2
        diagonal = np.einsum("rii->ri", shifted)
        diagonal *= 1 - least
        if not diagonal.all():
            diagonal += dead_antennas(matrices)
        return np.asarray((_pivots(shifted) > 0).all(axis=0))


def _pivots(matrices: NDArray[np.complex128]) -> NDArray[np.float64]:
    """Those of Gaussian elimination, with shape (M, rows), for Hermitian matrices (rows, M, M).

    NumPy's Cholesky factorisation would fail for all the rows if it failed for one.
    """
    rest = matrices.transpose(1, 2, 0).copy()
    pivots = np.empty(rest.shape[1:])
    for antenna in range(len(pivots)):
        pivots[antenna] = rest[0, 0].real
        rest = rest[1:, 1:] - rest[1:, :1] * (rest[:1, 1:] * (1 / pivots[antenna]))
    return pivots
