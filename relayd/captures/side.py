"""Find one terminal's channel in a file, with the mask and the frame length that go with it."""

import math
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from relayd.captures.axes.guess import Clues, infer_layout
from relayd.captures.axes.layout import Layout, fit_axes
from relayd.captures.channel import Channel
from relayd.captures.listing import contents
from relayd.captures.source import FRAME_LENGTH, MASK, Choices, LayoutError, Source
from relayd.captures.tree import Stored, find
from relayd.model.fields import MAX_ANTENNAS


class Side(NamedTuple):
    name: str
    channel: Channel
    occupied: NDArray[np.bool_] | None
    n_subcarriers: int | None
    warnings: list[str]


def candidates(source: Source) -> dict[str, Stored]:
    """The arrays that could be channels: the complex ones, if there are any."""
    arrays = {
        name: item
        for name, item in contents(source.root).items()
        if isinstance(item, Stored)
        and math.prod(item.shape) > 1
        and name.rpartition(".")[2].casefold() not in (MASK, FRAME_LENGTH)
    }
    return {name: item for name, item in arrays.items() if item.is_complex} or arrays


def required(source: Source, name: str) -> Stored:
    try:
        stored = find(source.root, name)
    except ValueError as error:
        raise LayoutError(error) from None
    if stored is None:
        raise LayoutError(f"it has no variable {name!r}")
    if 0 in stored.shape:
        raise ValueError(f"{name} is empty")
    return stored


def read_clues(source: Source, name: str, choices: Choices) -> tuple[Clues, NDArray[Any] | None]:
    """What the file says about the array `name`, and its mask."""

    def beside(wanted: str) -> NDArray[Any] | None:
        # The mask of a channel in a struct is that struct's own field.
        struct = "" if choices.occupied == wanted else name[: max(map(name.rfind, "./")) + 1]
        stored = find(source.root, struct + wanted) or find(source.root, wanted)
        return stored.whole() if stored else None

    mask = beside(choices.occupied or MASK)
    length = choices.n_subcarriers or _whole_number(beside(FRAME_LENGTH))
    return Clues(length, None if mask is None else mask.shape, source.kind == "matlab"), mask


def read_side(source: Source, name: str, choices: Choices, terminal: int, shared: bool) -> Side:
    """Terminal 0 or 1 from the array `name`, which is `shared` if it holds the other one too."""
    stored = required(source, name)
    clues, mask = read_clues(source, name, choices)
    if shared and "terminals" not in (choices.axes or ()):
        raise LayoutError(f"for {name} to hold both terminals, --axes must name a terminals axis")
    layout, warnings = _layout(source, stored, choices, clues)
    if layout.antennas > MAX_ANTENNAS:
        raise LayoutError(f"it has {layout.antennas} antennas, and the most is {MAX_ANTENNAS}")
    channel = Channel(source, stored, layout, _place(layout, choices, terminal, shared))

    stated, rows = clues.n_subcarriers, layout.rows
    length = layout.size("subcarriers") or stated
    if stated and length != stated:
        raise ValueError(f"n_subcarriers is {stated} but the subcarriers axis has {length}")
    if length and rows % length and not choices.trim:
        raise ValueError(
            f"its {rows} rows are not whole frames of {length} subcarriers; "
            "--n-subcarriers sets the frame's length, and --trim drops the last, partial frame"
        )
    occupied = None if mask is None else _occupied(mask, choices.occupied or MASK, layout, length)
    return Side(name, channel, occupied, length, warnings)


def _layout(
    source: Source, stored: Stored, choices: Choices, clues: Clues
) -> tuple[Layout, list[str]]:
    table = source.kind == "table"
    if choices.axes and (not table or choices.axes[1:] == ("antennas",)):
        return fit_axes(choices.axes, stored.shape), []
    if table and (stored.is_complex or choices.columns):
        return Layout(("rows", "antennas"), stored.shape), []
    if not stored.is_complex:
        raise LayoutError(
            f"the channels, of shape {stored.shape}, are not complex; name their axes with --axes, "
            "such as rows,antennas,iq for (real, imaginary) pairs or rows,antennas for real gains"
        )
    return infer_layout(stored.shape, clues)


def _place(layout: Layout, choices: Choices, terminal: int, shared: bool) -> int:
    count = layout.size("terminals")
    if count is None:
        return 0
    if choices.terminals:
        if choices.terminals[terminal] >= count:
            raise LayoutError(
                f"--terminals names {choices.terminals[terminal]}, "
                f"but the terminals axis counts from 0 to {count - 1}"
            )
        return choices.terminals[terminal]
    if count == 1 and shared:
        raise LayoutError("its terminals axis has length 1; name a second file for the other one")
    if count != (2 if shared else 1):
        raise LayoutError(f"its terminals axis has length {count}; choose with --terminals, from 0")
    return terminal if shared else 0


def _occupied(
    mask: NDArray[Any], name: str, layout: Layout, length: int | None
) -> NDArray[np.bool_]:
    if not ((mask == 0) | (mask == 1)).all():
        raise ValueError(f"{name} must hold only 0 and 1, or false and true, not indices")
    rows = layout.mask_rows(mask != 0, length)
    if rows is None:
        raise ValueError(
            f"{name} has shape {mask.shape}, but needs an entry for each of the "
            f"{layout.rows} rows, or for each subcarrier of a frame (--n-subcarriers)"
        )
    return rows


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
