"""Read a capture in any format into one checked form."""

import stat
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from relayd.captures.axes import frame_length, infer_axes, mask_to_rows, to_rows
from relayd.captures.mat import read_mat
from relayd.captures.npz import read_npz
from relayd.captures.source import (
    MAX_BYTES,
    MAX_CSV_BYTES,
    Axes,
    Choices,
    OnProgress,
    Variables,
    check_size,
)
from relayd.captures.table import read_csv
from relayd.model.slot import MAX_ANTENNAS

_CSV_SUFFIXES = (".csv", ".tsv", ".txt")
_MATRIX_ENTRY_BYTES = 16


class Capture(NamedTuple):
    """Channels with shape (rows, antennas). Row = frame * n_subcarriers + subcarrier."""

    h1: NDArray[Any]
    h2: NDArray[Any]
    occupied: NDArray[np.bool_]
    n_subcarriers: int | None
    axes: Axes
    warnings: tuple[str, ...]


def read_capture(path: Path, choices: Choices, on_progress: OnProgress = lambda _: None) -> Capture:
    suffix, status = path.suffix.casefold(), path.stat()
    warnings: tuple[str, ...] = ()
    try:
        if not stat.S_ISREG(status.st_mode):
            raise ValueError("it is not a regular file")
        if suffix not in (".npz", ".mat", *_CSV_SUFFIXES):
            raise ValueError(f"a capture's name ends in .npz, .mat, {', '.join(_CSV_SUFFIXES)}")
        if status.st_size == 0:
            raise ValueError("it is empty")
        check_size("it", status.st_size, MAX_CSV_BYTES if suffix in _CSV_SUFFIXES else MAX_BYTES)
        if suffix in _CSV_SUFFIXES:
            variables = read_csv(path, choices, on_progress)
        else:
            variables = (read_npz if suffix == ".npz" else read_mat)(path, choices)
        warnings = variables.warnings
        return _arrange(variables, choices, suffix)
    except ValueError as error:
        # A line that was left out may be why the rows do not add up.
        raise ValueError("; ".join([f"{path}: {error}", *warnings[:1]])) from None


def _arrange(variables: Variables, choices: Choices, suffix: str) -> Capture:
    shape = variables.h1.shape
    if variables.h2.shape != shape:
        raise ValueError(
            f"{choices.h1} has shape {shape} but {choices.h2} has {variables.h2.shape}"
        )
    if variables.h1.size == 0:
        raise ValueError(f"{choices.h1} is empty")
    stated = choices.n_subcarriers or _whole_number(variables.n_subcarriers)
    axes = _axes(variables, choices, stated, suffix)
    h1, h2 = to_rows(variables.h1, axes), to_rows(variables.h2, axes)
    rows, antennas = h1.shape
    if antennas > MAX_ANTENNAS:
        raise ValueError(f"it has {antennas} antennas, and the most is {MAX_ANTENNAS}")
    check_size("its result", rows * antennas**2 * _MATRIX_ENTRY_BYTES)

    n_subcarriers = frame_length(axes, shape) or stated
    if stated and n_subcarriers != stated:
        raise ValueError(f"n_subcarriers is {stated} but the subcarriers axis has {n_subcarriers}")
    if n_subcarriers and rows % n_subcarriers:
        raise ValueError(
            f"its {rows} rows are not whole frames of {n_subcarriers} subcarriers; "
            "--n-subcarriers sets the frame's length"
        )
    occupied = np.ones(rows, bool)
    if variables.occupied is not None:
        name = choices.occupied or "occupied"
        mask = mask_to_rows(variables.occupied, axes, shape, n_subcarriers)
        if not np.isin(variables.occupied, (0, 1)).all():
            raise ValueError(f"{name} must hold only 0 and 1, or false and true, not indices")
        if mask is None:
            raise ValueError(
                f"{name} has shape {variables.occupied.shape}, but needs an entry for each of "
                f"the {rows} rows, or for each subcarrier of a frame (--n-subcarriers)"
            )
        occupied = mask != 0
    warnings = variables.warnings
    if choices.h1 == choices.h2:
        warnings += (f"--h1 and --h2 both name {choices.h1}, so the channels are the same",)
    return Capture(h1, h2, occupied, n_subcarriers, axes, warnings)


def _axes(variables: Variables, choices: Choices, n_subcarriers: int | None, suffix: str) -> Axes:
    shape = variables.h1.shape
    if choices.axes:
        if suffix in _CSV_SUFFIXES and choices.axes[1:] != ("antennas",):
            raise ValueError("the axes of a CSV file are always --axes rows,antennas")
        if len(choices.axes) != len(shape):
            raise ValueError(
                f"--axes names {len(choices.axes)} axes, but the channels have shape {shape}"
            )
        return choices.axes
    if "c" not in (variables.h1.dtype.kind, variables.h2.dtype.kind):
        raise ValueError(
            f"the channels, of shape {shape}, are not complex; name their axes with --axes, "
            "such as rows,antennas,iq for (real, imaginary) pairs or rows,antennas for real gains"
        )
    if suffix in _CSV_SUFFIXES:
        return ("rows", "antennas")
    mask_shape = None if variables.occupied is None else variables.occupied.shape
    return infer_axes(shape, n_subcarriers, mask_shape, from_matlab=suffix == ".mat")


def _whole_number(stored: NDArray[Any] | None) -> int | None:
    if stored is None:
        return None
    values = np.unique(stored)
    if values.size != 1 or values.dtype.kind == "c" or values[0] < 1 or float(values[0]) % 1 != 0:
        raise ValueError(
            f"n_subcarriers must be one positive whole number, not {values[:4].tolist()}; "
            "--n-subcarriers overrides it"
        )
    return int(values[0])
