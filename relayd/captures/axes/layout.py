"""The axes of a channel array: their names, and the rows and antennas that they make."""

import math
from itertools import combinations
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from relayd.captures.source import Axes, LayoutError
from relayd.captures.tree import Shape
from relayd.common.text import quoted

MAX_AXES = 12
# From the slowest to the fastest in a capture's own order.
_ROW_ROLES = ("rows", "frames", "symbols", "subcarriers")
# "iq" holds a sample's real and imaginary parts.
_ROLES = (*_ROW_ROLES, "terminals", "antennas", "iq")


def parse_axes(text: str) -> Axes:
    axes = tuple(word.strip().casefold() for word in text.split(","))
    single = [role for role in axes if role not in ("frames", "symbols")]
    if unknown := [role for role in axes if role not in _ROLES]:
        raise ValueError(f"{quoted(unknown[0])} is not one of {', '.join(_ROLES)}")
    if len(set(single)) < len(single) or len(axes) > MAX_AXES:
        raise ValueError(
            f"{quoted(text)} must name each axis once, in the file's order; only frames and "
            f"symbols may repeat, up to {MAX_AXES} axes"
        )
    if "rows" in axes and sum(role in _ROW_ROLES for role in axes) > 1:
        raise ValueError(f"{quoted(text)} needs either rows, or frames and subcarriers")
    return axes


class AxisLayout(NamedTuple):
    """A role for each axis of `shape`. An axis of length 1 may have none."""

    roles: tuple[str | None, ...]
    shape: Shape

    @property
    def axes(self) -> Axes:
        return tuple(role for role in self.roles if role)

    @property
    def order(self) -> list[int]:
        """The named axes, from the slowest to the fastest."""
        return [axis for role in _ROLES for axis, own in enumerate(self.roles) if own == role]

    @property
    def row_axes(self) -> list[int]:
        return [a for a in self.order if self.roles[a] in _ROW_ROLES and self.shape[a] > 1]

    @property
    def rows(self) -> int:
        return math.prod(self.shape[axis] for axis in self.row_axes)

    @property
    def antennas(self) -> int:
        return self.size("antennas") or 1

    def size(self, role: str) -> int | None:
        return self.shape[self.roles.index(role)] if role in self.roles else None

    def mask_rows(self, mask: NDArray[Any], n_subcarriers: int | None) -> NDArray[Any] | None:
        """One entry for each row, or None if `mask` matches neither the rows nor one frame."""
        mask = mask.squeeze()
        in_file = sorted(self.row_axes)
        if mask.ndim <= 1 and mask.size in (self.rows, n_subcarriers):
            return np.tile(mask.ravel(), -(-self.rows // mask.size))[: self.rows]
        if mask.shape == tuple(self.shape[axis] for axis in in_file):
            return mask.transpose([in_file.index(axis) for axis in self.row_axes]).ravel()
        return None

    def flat_order_warnings(self, name: str, shape: Shape, source_kind: str) -> list[str]:
        """For an array with one entry for each row, if the file would flatten them otherwise."""
        flattened = sorted(self.row_axes, reverse=source_kind == "matlab")
        if [size for size in shape if size > 1] != [self.rows] or flattened == self.row_axes:
            return []
        grid = tuple(self.shape[axis] for axis in sorted(self.row_axes))
        return [
            f"{name} has one axis for all {self.rows} rows, which is read frame after frame; if it "
            f"was flattened in the channels' order, save it with their axes {grid} instead"
        ]

    def agrees(self, n_subcarriers: int | None, mask_shape: Shape | None) -> bool:
        length = self.size("subcarriers") or n_subcarriers
        if n_subcarriers and (length != n_subcarriers or self.rows % n_subcarriers):
            return False
        return mask_shape is None or self.mask_rows(np.empty(mask_shape, bool), length) is not None


def fit_axes(axes: Axes, shape: Shape) -> AxisLayout:
    """Give `axes` to the axes of `shape`, passing over as many of length 1 as it takes."""
    ones = [axis for axis, size in enumerate(shape) if size == 1]
    if len(shape) > MAX_AXES:
        raise ValueError(f"the channels have {len(shape)} axes, and the most is {MAX_AXES}")
    if not len(shape) - len(ones) <= len(axes) <= len(shape):
        raise LayoutError(f"--axes names {len(axes)} axes, but the channels have shape {shape}")
    layouts = {}
    for unnamed in combinations(ones, len(shape) - len(axes)):
        names = iter(axes)
        roles = tuple(None if axis in unnamed else next(names) for axis in range(len(shape)))
        sizes = tuple(size for size, role in zip(shape, roles, strict=True) if role)
        layouts[sizes] = AxisLayout(roles, shape)
    # A name for an axis of length 1 is more likely one frame than one antenna or terminal.
    likely = [
        layout
        for layout in layouts.values()
        if 1 not in map(layout.size, ("terminals", "antennas", "iq"))
    ] or list(layouts.values())
    if len(likely) > 1:
        raise LayoutError(
            f"--axes {','.join(axes)} fits the shape {shape} in several ways; "
            "name every axis, or only those longer than 1"
        )
    return likely[0]
