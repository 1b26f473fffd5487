"""A capture's noise covariances, and which of them belongs to each row."""

import math
from itertools import combinations
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from relayd.captures.pair import Capture, named_array
from relayd.captures.source import errors_with_path
from relayd.captures.tree import Shape

Indices = NDArray[np.intp]
# Enough matrices to tell which two axes make them Hermitian.
_SAMPLE = 64


class Covariances(NamedTuple):
    matrices: NDArray[Any]  # (count, M, M), in the file's precision
    of_row: Indices | None  # each row's matrix; None if one serves them all
    warnings: list[str]

    def for_rows(self, rows: slice | Indices) -> NDArray[Any]:
        return self.matrices[0] if self.of_row is None else self.matrices[self.of_row[rows]]


class _Grid(NamedTuple):
    """The axes that make the rows."""

    sizes: Shape  # in the file's order
    order: list[int]  # from the slowest to the fastest in the capture's own order

    def indices(self, axes: tuple[int, ...]) -> Indices:
        """For each row, its entry in a flattened array that has only these axes, in this order."""
        shape = [self.sizes[axis] for axis in axes]
        entries = np.arange(math.prod(shape)).reshape(shape).transpose(np.argsort(axes))
        absent = [axis for axis in range(len(self.sizes)) if axis not in axes]
        return (
            np.broadcast_to(np.expand_dims(entries, absent), self.sizes)
            .transpose(self.order)
            .ravel()
        )


def read_covariances(capture: Capture, name: str) -> Covariances:
    """From the first file: one M x M matrix, or one for each row, subcarrier or frame."""
    n = capture.shape[1]
    source = capture.h1.source
    grid = _grid(capture)
    with errors_with_path(source.path):
        if source.kind == "table":
            raise ValueError("a CSV file cannot hold a covariance; give the matrix in the flag")
        array = named_array(capture.h1, name)
        shape = array.shape
        if math.prod(shape) == n * n and [size for size in shape if size > 1] in ([], [n, n]):
            return Covariances(array.whole().reshape(1, n, n), None, [])
        # The matrix may be any two adjacent axes: NumPy's users put it last, and MATLAB's first.
        readings = {
            axis: indices
            for axis in reversed(range(len(shape) - 1))
            if shape[axis : axis + 2] == (n, n)
            and (indices := _row_indices(shape[:axis] + shape[axis + 2 :], grid, capture))
        }
        if not readings:
            raise ValueError(
                f"{name} has shape {shape}; a covariance needs {(n, n)}, or for each row "
                f"{(*grid.sizes, n, n)} or {(n, n, *grid.sizes)}; for one for each subcarrier or "
                "each frame, leave out the other axis"
            )
        values = array.whole()
        moved = {axis: np.moveaxis(values, (axis, axis + 1), (-2, -1)) for axis in readings}
        axis = min(readings, key=lambda each: _asymmetry(moved[each]))
        of_row, *others = readings[axis]
        if any(not np.array_equal(of_row, other) for other in others):
            raise ValueError(
                f"{name} has shape {shape}, which could be a covariance for each subcarrier or for "
                f"each frame; give it every axis of {(*grid.sizes, n, n)}, with length 1 for those "
                "along which it does not change"
            )
    warnings = capture.h1.layout.flat_order_warnings(name, moved[axis].shape[:-2], source.kind)
    matrices = moved[axis].reshape(-1, n, n)
    return Covariances(matrices, of_row, [f"{source.path}: {text}" for text in warnings])


def _grid(capture: Capture) -> _Grid:
    layout = capture.h1.layout
    length = capture.n_subcarriers
    if len(layout.row_axes) == 1 and length and 1 < length < layout.rows:
        frames, partial = divmod(layout.rows, length)
        if not partial and capture.h1.source.kind == "matlab":
            return _Grid((length, frames), [1, 0])
        if not partial:
            return _Grid((frames, length), [0, 1])
    in_file = sorted(layout.row_axes)
    sizes = tuple(layout.shape[axis] for axis in in_file)
    return _Grid(sizes, [in_file.index(axis) for axis in layout.row_axes])


def _row_indices(shape: Shape, grid: _Grid, capture: Capture) -> list[Indices]:
    """Each way in which matrices that are laid out in `shape` could belong to the rows."""
    every_axis = range(len(grid.sizes))
    if len(shape) == len(grid.sizes) and all(shape[a] in (1, grid.sizes[a]) for a in every_axis):
        return [grid.indices(tuple(axis for axis in every_axis if shape[axis] > 1))]
    sizes = [size for size in shape if size > 1]

    def fits(axes: tuple[int, ...]) -> bool:
        return [grid.sizes[axis] for axis in axes] == sizes

    found = [grid.indices(axes) for axes in combinations(every_axis, len(sizes)) if fits(axes)]
    rows = np.arange(capture.h1.layout.rows)
    length = capture.n_subcarriers or 1
    for indices in (rows, rows % length, rows // length):
        if sizes == [indices.max() + 1]:
            found.append(indices)
    # Where the lengths rule out the file's order, they leave no doubt about another.
    other_orders = tuple(grid.order), tuple(grid.order[::-1])
    return found or [grid.indices(axes) for axes in other_orders if fits(axes)][:1]


def _asymmetry(matrices: NDArray[Any]) -> float:
    """The median of |R − Rᴴ| / |R| over the first few that are finite and not zero."""
    n = matrices.shape[-1]
    sample = matrices.flat[: _SAMPLE * n * n].reshape(-1, n, n).astype(np.complex128)
    with np.errstate(all="ignore"):
        skew = np.abs(sample - sample.conj().swapaxes(1, 2)).max(axis=(1, 2))
        ratios = skew / np.abs(sample).max(axis=(1, 2))
    known = ratios[np.isfinite(ratios)]
    return float(np.median(known)) if known.size else math.inf
