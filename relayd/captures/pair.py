"""Choose both terminals' arrays, in one file or two, and check that they belong together."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from relayd.captures.channel import Channel
from relayd.captures.source import LayoutError, ReadOptions, Source, errors_with_path
from relayd.captures.tree import LazyArray, check_size, descend, find
from relayd.captures.uplink import Uplink, candidates, read_uplink, required

_MATRIX_ENTRY_BYTES = np.dtype(np.complex128).itemsize


class Capture(NamedTuple):
    """Row = frame * n_subcarriers + subcarrier. After --trim, a channel may have further rows."""

    h1: Channel
    h2: Channel
    occupied: NDArray[np.bool_]
    n_subcarriers: int | None
    warnings: tuple[str, ...]

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.occupied), self.h1.layout.antennas


def named_array(channel: Channel, name: str) -> LazyArray:
    """Another variable of the file that holds `channel`."""
    source = channel.source
    root = source.read_more(name) if source.read_more else source.root
    if not root or not (array := find(root, name)):
        raise ValueError(f"it has no variable {name!r}")
    return array


def read_like(channel: Channel, name: str | None) -> Channel | None:
    """The array `name` from the file of `channel`, with that channel's axes and terminal."""
    if name is None:
        return None
    with errors_with_path(channel.source.path):
        array = named_array(channel, name)
        if array.shape != channel.array.shape:
            raise ValueError(
                f"{name} has shape {array.shape} but the channels have {channel.array.shape}"
            )
        return Channel(channel.source, array, channel.layout, channel.terminal_index)


def pair_up(sources: Sequence[Source], options: ReadOptions) -> Capture:
    first, second = uplinks = _uplinks(sources, options)
    with errors_with_path(" and ".join(str(source.path) for source in sources)):
        _check_flags_are_used(sources, uplinks, options)
        length = _frame_length(first, second)
        rows, trimmed = _row_count(first, second, length, options.trim)
        check_size("its result", rows * first.channel.layout.antennas**2 * _MATRIX_ENTRY_BYTES)
    occupied = np.ones(rows, bool)
    warnings = []
    for uplink in uplinks:
        if uplink.occupied is not None:
            occupied &= uplink.occupied[:rows]
        source = uplink.channel.source
        warnings += [f"{source.path}: {text}" for text in (*source.warnings, *uplink.warnings)]
    same_array = sources[0].path.samefile(sources[-1].path) and first.name == second.name
    if same_array and first.channel.terminal_index == second.channel.terminal_index:
        warnings.append(f"the flags for both name {first.name}, so the channels are the same")
    unique = tuple(dict.fromkeys(warnings + trimmed))
    return Capture(
        h1=first.channel,
        h2=second.channel,
        occupied=occupied,
        n_subcarriers=length,
        warnings=unique,
    )


def _uplinks(sources: Sequence[Source], options: ReadOptions) -> list[Uplink]:
    if len(sources) == 2:
        uplinks = []
        for terminal, source in enumerate(sources):
            with errors_with_path(source.path, source.warnings):
                name = options.stated_name(terminal) or f"h{terminal + 1}"
                if not options.stated_name(terminal) and not descend(source.root, name):
                    name = _only_array(source)
                uplinks.append(read_uplink(source, name, options, terminal, shared=False))
        return uplinks
    (source,) = sources
    with errors_with_path(source.path, source.warnings):
        names = [options.stated_name(terminal) for terminal in (0, 1)]
        stacked = "terminals" in (options.axes or ())
        if options.channels and names != [options.channels] * 2:
            raise ValueError("pass either --channels, or --h1 and --h2")
        if stacked and not any(names) and not all(descend(source.root, h) for h in ("h1", "h2")):
            names = [_only_array(source)] * 2
        h1, h2 = names[0] or "h1", names[1] or "h2"
        shared = h1 == h2 and (stacked or bool(options.channels))
        shapes = required(source, h1).shape, required(source, h2).shape
        if shapes[0] != shapes[1] and not (options.axes or options.trim):
            raise ValueError(f"{h1} has shape {shapes[0]} but {h2} has {shapes[1]}")
        return [read_uplink(source, name, options, t, shared) for t, name in enumerate((h1, h2))]


def _only_array(source: Source) -> str:
    names = list(candidates(source))
    if len(names) != 1:
        raise LayoutError(
            f"it has {len(names)} arrays that could be the channels; name one with --channels"
        )
    return names[0]


def _check_flags_are_used(
    sources: Sequence[Source], uplinks: list[Uplink], options: ReadOptions
) -> None:
    tables = [source.kind == "table" for source in sources]
    axes = [*(options.axes or ()), *(word.partition("=")[0] for word in options.columns or ())]
    if options.axes and options.axes[1:] != ("antennas",) and all(tables):
        raise ValueError("the axes of a CSV file are always --axes rows,antennas")
    if options.columns and not any(tables):
        raise ValueError("--columns is for CSV files; --axes describes an array")
    if options.terminals and "terminals" not in axes:
        raise LayoutError("--terminals needs a terminals axis in --axes or --columns")
    if options.occupied and all(uplink.occupied is None for uplink in uplinks):
        raise ValueError(f"there is no {options.occupied!r}, which --occupied names")


def _frame_length(first: Uplink, second: Uplink) -> int | None:
    """The frame length, once both terminals are known to have frames of one size."""
    layouts = first.channel.layout, second.channel.layout
    symbols = [
        [layout.shape[a] for a in layout.row_axes[1:] if layout.roles[a] != "subcarriers"]
        for layout in layouts
    ]
    sizes: dict[str, Sequence[object]] = {
        "antennas": [layout.antennas for layout in layouts],
        "subcarriers": [first.n_subcarriers, second.n_subcarriers],
        "symbols": ["x".join(map(str, each)) for each in symbols],
    }
    for what, (one, other) in sizes.items():
        if one and other and one != other:
            raise ValueError(f"terminal 1 has {one} {what} but terminal 2 has {other}")
    return first.n_subcarriers or second.n_subcarriers


def _row_count(
    first: Uplink, second: Uplink, length: int | None, trim: bool
) -> tuple[int, list[str]]:
    one, other = first.channel.layout.rows, second.channel.layout.rows
    rows = min(one, other) // (length or 1) * (length or 1)
    if rows == one == other:
        return rows, []
    lengths = f"terminal 1 has {one} rows and terminal 2 has {other}"
    if not rows:
        raise ValueError(f"{lengths}, which is less than a frame of {length}")
    if not trim:
        raise ValueError(f"{lengths}; --trim keeps the first {rows} of each")
    return rows, [f"{lengths}; the first {rows} of each are kept"]
