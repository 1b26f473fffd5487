"""Work out which axis of a channel array is which, or say that the file does not tell."""

import itertools
import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from relayd.captures.source import Axes
from relayd.model.slot import MAX_ANTENNAS

Shape = tuple[int, ...]

# In the order of a capture's own axes. "iq" holds a sample's real and imaginary parts.
_ORDER = ("rows", "frames", "subcarriers", "antennas", "iq")
_FORMS = (
    ("antennas",),
    ("rows",),
    ("rows", "antennas"),
    ("frames", "subcarriers", "antennas"),
    ("subcarriers", "antennas"),
    ("frames", "subcarriers"),
)
_GUESSED_FORMS = _FORMS[:4]


def parse_axes(text: str) -> Axes:
    axes = tuple(word.strip().casefold() for word in text.split(","))
    roles = sorted(axes)
    if not any(roles in (sorted(form), sorted((*form, "iq"))) for form in _FORMS):
        raise ValueError(
            f"{text!r} must name each axis once, in the file's order: rows,antennas or "
            "frames,subcarriers,antennas, with iq for an axis of real and imaginary parts"
        )
    return axes


def infer_axes(
    shape: Shape, n_subcarriers: int | None, mask_shape: Shape | None, from_matlab: bool
) -> Axes:
    """The one reading of `shape` that the rest of the file allows."""
    readings = [
        axes
        for form in _GUESSED_FORMS
        if len(form) == len(shape)
        for axes in itertools.permutations(form)
        if _sizes(axes, shape).get("antennas", 1) <= MAX_ANTENNAS
    ]
    if not readings:
        raise ValueError(
            f"the channels have shape {shape}, but need at most three axes, one of them "
            f"for 1 to {MAX_ANTENNAS} antennas"
        )
    fitting = [axes for axes in readings if _fits(axes, shape, n_subcarriers, mask_shape)]
    # A mistyped frame length must not turn 30 rows of 4 antennas into 4 rows of 30.
    suspect = fitting == [("antennas", "rows")] and shape[0] > shape[1]
    # If nothing fits, the mask or the frame length is at fault, and a later check says so.
    if fitting and not suspect:
        readings = fitting
    if len(readings) == 1:
        return readings[0]

    if len(shape) > 1:
        antenna_axes = {axes.index("antennas") for axes in readings}
        usual = _FORMS[len(shape)]
        if from_matlab and antenna_axes == {0} and usual[::-1] in readings:
            return usual[::-1]
        rivals = [shape[axis] for axis in antenna_axes - {len(shape) - 1}]
        if not from_matlab and usual in readings and all(shape[-1] < size for size in rivals):
            return usual
    flags = " or ".join(f"--axes {','.join(axes)}" for axes in readings)
    raise ValueError(f"the channels' shape {shape} does not tell which axis is which; pass {flags}")


def frame_length(axes: Axes, shape: Shape) -> int | None:
    return _sizes(axes, shape).get("subcarriers")


def to_rows(channel: NDArray[Any], axes: Axes) -> NDArray[Any]:
    """`channel` as complex numbers with shape (rows, antennas), one frame after another."""
    sizes = _sizes(axes, channel.shape)
    channel = channel.transpose([axes.index(role) for role in _ORDER if role in axes])
    if "iq" in axes:
        if sizes["iq"] != 2 or channel.dtype.kind == "c":
            raise ValueError("the iq axis of --axes must hold two real numbers")
        parts = np.ascontiguousarray(channel, np.result_type(channel.dtype, np.float32))
        channel = parts.view(np.result_type(parts.dtype, np.complex64))
    single = channel.dtype.char in "fF"
    rows = np.ascontiguousarray(channel, np.complex64 if single else np.complex128)
    return rows.reshape(-1, sizes.get("antennas", 1))


def mask_to_rows(
    mask: NDArray[Any], axes: Axes, shape: Shape, n_subcarriers: int | None
) -> NDArray[Any] | None:
    """One entry for each row, or None if `mask` matches neither the rows nor one frame."""
    sizes, rows = _sizes(axes, shape), _row_count(axes, shape)
    grid = [role for role in axes if role in ("frames", "subcarriers")]
    if _is_vector(mask.shape):
        if mask.size == rows:
            return mask.ravel()
        if mask.size == n_subcarriers:
            return np.tile(mask.ravel(), rows // mask.size)
    elif mask.shape == tuple(sizes[role] for role in grid):
        return (mask if grid[0] == "frames" else mask.T).ravel()
    return None


def _fits(axes: Axes, shape: Shape, n_subcarriers: int | None, mask_shape: Shape | None) -> bool:
    length = frame_length(axes, shape) or n_subcarriers
    if n_subcarriers and (length != n_subcarriers or _row_count(axes, shape) % n_subcarriers):
        return False
    if mask_shape is None:
        return True
    return mask_to_rows(np.empty(mask_shape, bool), axes, shape, length) is not None


def _sizes(axes: Axes, shape: Shape) -> dict[str, int]:
    return dict(zip(axes, shape, strict=True))


def _row_count(axes: Axes, shape: Shape) -> int:
    return math.prod(n for role, n in _sizes(axes, shape).items() if role not in ("antennas", "iq"))


def _is_vector(shape: Shape) -> bool:
    return sum(size > 1 for size in shape) <= 1
