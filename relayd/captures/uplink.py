"""Find one terminal's channel in a file, with the mask and the frame length that go with it."""

import math
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from relayd.captures.axes.guess import LayoutHints, infer_layout
from relayd.captures.axes.layout import AxisLayout, fit_axes
from relayd.captures.channel import Channel
from relayd.captures.listing import contents
from relayd.captures.source import FRAME_LENGTH, MASK, LayoutError, ReadOptions, Source
from relayd.captures.tree import LazyArray, find
from relayd.model.fields import MAX_ANTENNAS


class Uplink(NamedTuple):
    """One terminal's part of a capture. `name` is the variable that holds its channel."""

    name: str
    channel: Channel
    occupied: NDArray[np.bool_] | None
    n_subcarriers: int | None
    warnings: list[str]


def candidates(source: Source) -> dict[str, LazyArray]:
    """The arrays that could be channels: the complex ones, if there are any."""
    arrays = {
        name: item
        for name, item in contents(source.root).items()
        if isinstance(item, LazyArray)
        and math.prod(item.shape) > 1
        and name.rpartition(".")[2].casefold() not in (MASK, FRAME_LENGTH)
    }
    return {name: item for name, item in arrays.items() if item.is_complex} or arrays


def required(source: Source, name: str) -> LazyArray:
    try:
        array = find(source.root, name)
    except ValueError as error:
        raise LayoutError(error) from None
    if array is None:
        raise LayoutError(f"it has no variable {name!r}")
    if 0 in array.shape:
        raise ValueError(f"{name} is empty")
    return array


def read_hints(
    source: Source, name: str, options: ReadOptions
) -> tuple[LayoutHints, NDArray[Any] | None]:
    """What the file says about the array `name`, and its mask."""

    def beside(wanted: str) -> NDArray[Any] | None:
        # The mask of a channel in a struct is that struct's own field.
        struct = "" if options.occupied == wanted else name[: max(map(name.rfind, "./")) + 1]
        array = find(source.root, struct + wanted) or find(source.root, wanted)
        return array.whole() if array else None

    mask = beside(options.occupied or MASK)
    length = options.n_subcarriers or _whole_number(beside(FRAME_LENGTH))
    return LayoutHints(length, None if mask is None else mask.shape, source.kind == "matlab"), mask


def read_uplink(
    source: Source, name: str, options: ReadOptions, terminal: int, shared: bool
) -> Uplink:
    """Terminal 0 or 1 from the array `name`, which is `shared` if it holds the other one too."""
    array = required(source, name)
    hints, mask = read_hints(source, name, options)
    if shared and "terminals" not in (options.axes or ()):
        raise LayoutError(f"for {name} to hold both terminals, --axes must name a terminals axis")
    layout, warnings = _layout(source, array, options, hints)
    if layout.antennas > MAX_ANTENNAS:
        raise LayoutError(f"it has {layout.antennas} antennas, and the most is {MAX_ANTENNAS}")
    channel = Channel(source, array, layout, _terminal_index(layout, options, terminal, shared))

    stated = hints.n_subcarriers
    rows = layout.rows
    length = layout.size("subcarriers") or stated
    if stated and length != stated:
        raise ValueError(f"n_subcarriers is {stated} but the subcarriers axis has {length}")
    if length and rows % length and not options.trim:
        raise ValueError(
            f"its {rows} rows are not whole frames of {length} subcarriers; "
            "--n-subcarriers sets the frame's length, and --trim drops the last, partial frame"
        )
    occupied = None
    if mask is not None:
        mask_name = options.occupied or MASK
        occupied = _occupied(mask, mask_name, layout, length)
        warnings += layout.flat_order_warnings(mask_name, mask.shape, source.kind)
    return Uplink(
        name=name, channel=channel, occupied=occupied, n_subcarriers=length, warnings=warnings
    )


def _layout(
    source: Source, array: LazyArray, options: ReadOptions, hints: LayoutHints
) -> tuple[AxisLayout, list[str]]:
    table = source.kind == "table"
    if options.axes and (not table or options.axes[1:] == ("antennas",)):
        return fit_axes(options.axes, array.shape), []
    if table and (array.is_complex or options.columns):
        return AxisLayout(("rows", "antennas"), array.shape), []
    if not array.is_complex:
        raise LayoutError(
            f"the channels, of shape {array.shape}, are not complex; name their axes with --axes, "
            "such as rows,antennas,iq for (real, imaginary) pairs or rows,antennas for real gains"
        )
    return infer_layout(array.shape, hints)


def _terminal_index(layout: AxisLayout, options: ReadOptions, terminal: int, shared: bool) -> int:
    count = layout.size("terminals")
    if count is None:
        return 0
    if options.terminals:
        if options.terminals[terminal] >= count:
            raise LayoutError(
                f"--terminals names {options.terminals[terminal]}, "
                f"but the terminals axis counts from 0 to {count - 1}"
            )
        return options.terminals[terminal]
    if count == 1 and shared:
        raise LayoutError("its terminals axis has length 1; name a second file for the other one")
    if count != (2 if shared else 1):
        raise LayoutError(f"its terminals axis has length {count}; choose with --terminals, from 0")
    return terminal if shared else 0


def _occupied(
    mask: NDArray[Any], name: str, layout: AxisLayout, length: int | None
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


def _whole_number(array: NDArray[Any] | None) -> int | None:
    if array is None:
        return None
    values = np.unique(array)
    if values.size != 1 or values.dtype.kind == "c" or values[0] < 1 or float(values[0]) % 1 != 0:
        raise ValueError(
            f"n_subcarriers must be one positive whole number, not {values[:4].tolist()}; "
            "--n-subcarriers overrides it"
        )
    return int(values[0])
