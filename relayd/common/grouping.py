"""One channel for each group of subcarriers that shares a matrix."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

# The first pass aligns to one noisy subcarrier, and the second to the mean that the first found.
_ALIGNMENT_PASSES = 2


def group_subcarriers(channel: ArrayLike, size: int) -> NDArray[np.complexfloating[Any, Any]]:
    """Reduce every `size` neighbouring subcarriers to one channel, for use as a row.

    A timing offset turns the phase from one subcarrier to the next, so a plain mean is too short,
    and a matrix solved for it sends too much power. This aligns the subcarriers' phases before it
    takes their mean, and gives the mean their root-mean-square norm.

    A null tone, which is all zeros or holds a value that is not finite, is left out. A group
    of null tones gives zeros.

    Args:
        channel: Gains with shape (..., subcarriers, M).
        size: The subcarriers in a group. The last group takes those that remain.

    Returns:
        Shape (..., groups, M), as complex64 if `channel` is, and otherwise as complex128.

    Raises:
        ValueError: If `channel` does not hold gains of that shape, or `size` is not a count.
    """
    if isinstance(size, bool) or not isinstance(size, int | np.integer) or size < 1:
        raise ValueError(f"size must be a whole number of subcarriers, 1 or more, not {size!r}")
    gains = _checked(channel)
    groups = _split(gains, int(size))
    # Squares of very large or very small gains would leave the range of a float.
    parts = groups.view(np.float64)
    peak = np.abs(parts).max(axis=(-2, -1), keepdims=True)
    parts /= np.where(peak > 0, peak, 1)
    grouped = _aligned_mean(groups) * peak[..., 0]
    return np.asarray(grouped, np.complex64 if gains.dtype.char == "F" else np.complex128)


def _checked(channel: ArrayLike) -> NDArray[Any]:
    try:
        gains = np.asarray(channel)
    except ValueError as error:
        raise ValueError(f"channel must be an array of numbers: {error}") from None
    if gains.dtype.kind not in "iufc":
        raise ValueError(f"channel must hold numbers, not {gains.dtype}")
    if gains.ndim < 2 or 0 in gains.shape[-2:]:
        raise ValueError(
            "channel must have shape (..., subcarriers, antennas), with at least one of each, "
            f"not {gains.shape}"
        )
    if gains.dtype.kind != "c" and gains.ndim > 2 and gains.shape[-1] == 2:
        raise ValueError(
            f"channel is {gains.dtype.name} with shape {gains.shape}: if it holds (real, "
            "imaginary) pairs, pass `pairs @ [1, 1j]`, and otherwise make it complex"
        )
    if isinstance(channel, np.ma.MaskedArray):
        # A masked entry is unknown, like a NaN, whatever lies beneath it.
        return np.where(np.ma.getmaskarray(channel).any(axis=-1, keepdims=True), 0, gains)
    return gains


def _split(gains: NDArray[Any], size: int) -> NDArray[np.complex128]:
    """A copy with shape (..., groups, size, M). Null tones and the last group's padding are 0."""
    *leading, subcarriers, antennas = gains.shape
    size = min(size, subcarriers)
    groups = -(-subcarriers // size)
    padded = np.zeros((*leading, groups * size, antennas), np.complex128)
    is_finite = np.isfinite(gains).all(axis=-1, keepdims=True)
    np.copyto(padded[..., :subcarriers, :], gains, where=is_finite)
    return padded.reshape(*leading, groups, size, antennas)


def _aligned_mean(groups: NDArray[np.complex128]) -> NDArray[np.complex128]:
    is_used = np.asarray(groups.any(axis=-1))
    used = is_used.sum(axis=-1, keepdims=True)
    centre = np.argmax(is_used.cumsum(axis=-1) > used // 2, axis=-1)
    mean = np.take_along_axis(groups, centre[..., None, None], axis=-2)
    for _ in range(_ALIGNMENT_PASSES):
        match = np.sum(groups.conj() * mean, axis=-1, keepdims=True)
        mean = np.mean(groups * np.exp(1j * np.angle(match)), axis=-2, keepdims=True)
    mean = mean[..., 0, :]
    wanted = np.linalg.norm(groups, axis=(-2, -1))[..., None] / np.sqrt(np.maximum(used, 1))
    norm = np.linalg.norm(mean, axis=-1, keepdims=True)
    return np.asarray(mean * (wanted / np.where(used > 0, norm, 1)))
