"""For a capture that cannot be read as it stands: what it holds, and the flags to try."""

import math
import shlex
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from itertools import combinations, islice
from typing import NamedTuple

from relayd.captures.axes.guess import likely_layouts, stands_out
from relayd.captures.axes.tools import tool_layout
from relayd.captures.listing import contents
from relayd.captures.offers import are_named_as_a_pair, is_named_as_a_channel, offer_lines
from relayd.captures.pair import pair_up
from relayd.captures.source import Axes, LayoutError, ReadOptions, Source
from relayd.captures.tree import LazyArray, Shape
from relayd.captures.uplink import candidates, read_hints, required

_MAX_SHOWN = 20
# Enough for every order of antennas, terminals and iq, if each has length 2.
_MAX_OFFERS = 6
# Trying an offer may read the file, so only a few are tried for each one that is shown.
_MAX_TRIED = 2 * _MAX_OFFERS


def list_arrays(source: Source) -> list[str]:
    def size(item: object) -> int:
        return math.prod(item.shape) if isinstance(item, LazyArray) else -1

    items = sorted(contents(source.root).items(), key=lambda entry: -size(entry[1]))
    lines = [f"{source.path} holds{':' if items else ' no variables'}"]
    for name, item in items[:_MAX_SHOWN]:
        if isinstance(item, LazyArray):
            lines.append(f"  {name} {item.shape} {'complex' if item.is_complex else 'real'}")
        else:
            lines.append(f"  {name} {item.remark}")
    return lines + ["  and more"] * (len(items) > _MAX_SHOWN)


class _Offer(NamedTuple):
    options: ReadOptions
    is_likely: bool  # something in the file speaks for both its names and its axes


class _Names(NamedTuple):
    h1: str
    h2: str
    is_likely: bool


def offer_flags(sources: Sequence[Source], options: ReadOptions) -> list[str]:
    """Each offer has been tried, so that none leads back to the same error."""
    working = []
    further = []
    with suppress(ValueError):
        for offer in islice(_offers(sources, options), _MAX_TRIED):
            try:
                pair_up(sources, offer.options)
                working.append(offer)
            except LayoutError:
                pass
            except ValueError:
                further.append(offer)
    offers = working[:_MAX_OFFERS] or further[:1]
    is_likely = bool(offers) and offers[0].is_likely
    lines = offer_lines([_flags(offer.options) for offer in offers], is_likely)
    if not is_likely and len(sources) == 1 and len(_likeliest_arrays(sources[0])) == 1:
        lines.append(
            "if that is one terminal, name the other's file too: relayd replay FILE1 FILE2"
        )
    return lines


def _offers(sources: Sequence[Source], options: ReadOptions) -> Iterator[_Offer]:
    blank = replace(options, h1="h1", h2="h2", channels=None, axes=None, terminals=None)
    for h1, h2, likely_names in _names(sources, options):
        shared = h1 == h2 and len(sources) == 1
        named = replace(blank, channels=h1) if h1 == h2 else replace(blank, h1=h1, h2=h2)
        for axes, likely_axes in _axes(sources[0], h1, options, shared).items():
            pairs: list[tuple[int, int] | None] = [None]
            if "terminals" in axes:
                pairs = [*dict.fromkeys(filter(None, (options.terminals, (0, int(shared)))))]
            for terminals in pairs:
                offer = replace(named, axes=axes, terminals=terminals)
                yield _Offer(offer, likely_names and likely_axes)


def _axes(source: Source, name: str, options: ReadOptions, shared: bool) -> dict[Axes, bool]:
    """Readings of the array `name`, the best first, and whether each is likely."""
    array = required(source, name)
    hints, _ = read_hints(source, name, options)
    iq = not array.is_complex and 2 in array.shape and source.kind != "table"
    # The user's own axes come first, in case it was only a name or a terminal that failed.
    readings = {options.axes: True} if options.axes else {}
    stacked = shared or sum(size > 1 for size in array.shape) - iq > 3
    for has_terminals in (shared, stacked) if array.is_complex else ():
        known = tool_layout(array.shape, hints.from_matlab, has_terminals)
        if known and hints.allow(known):
            readings.setdefault(known.axes, True)
    layouts = likely_layouts(array.shape, hints, stacked, iq)
    for layout in layouts:
        readings.setdefault(layout.axes, stands_out(layout, layouts, hints))
    # Gains with no imaginary part may be asked for, but are never likely.
    return {
        axes: is_likely and (array.is_complex or "iq" in axes)
        for axes, is_likely in readings.items()
    }


def _names(sources: Sequence[Source], options: ReadOptions) -> Iterator[_Names]:
    """The user's own names if they lead to arrays; otherwise those of the largest arrays."""
    h1, h2 = (options.stated_name(terminal) or f"h{terminal + 1}" for terminal in (0, 1))
    with suppress(LayoutError):
        required(sources[0], h1), required(sources[-1], h2)
        yield _Names(h1, h2, is_likely=True)
        return
    arrays = [_likeliest_arrays(source) for source in sources]
    if not all(arrays):
        return
    first = next(iter(arrays[0]))
    if len(sources) == 2:
        yield _Names(first, next(iter(arrays[1])), all(len(each) == 1 for each in arrays))
        return
    array = arrays[0][first]
    names = [name for name, other in arrays[0].items() if other.shape == array.shape]
    # An equal shape alone says little: a precoder has the shape of its channel.
    pair = next((pair for pair in combinations(names, 2) if are_named_as_a_pair(*pair)), None)
    most_axes = 3 if array.is_complex else 4
    if pair:
        yield _Names(*pair, is_likely=True)
    elif len(names) > 1 and sum(size > 1 for size in array.shape) <= most_axes:
        yield _Names(names[0], names[1], is_likely=False)
    yield _Names(first, first, is_likely=len(names) == 1)


def _likeliest_arrays(source: Source) -> dict[str, LazyArray]:
    """The largest arrays, or those of them that are named as channels are."""
    arrays = candidates(source)
    shapes = [array.shape for array in arrays.values()]
    arrays = {
        name: array
        for name, array in arrays.items()
        if is_named_as_a_channel(name) or not _could_be_covariances(array.shape, shapes)
    }
    most = max((math.prod(array.shape) for array in arrays.values()), default=0)
    largest = {name: array for name, array in arrays.items() if math.prod(array.shape) == most}
    return {
        name: array for name, array in largest.items() if is_named_as_a_channel(name)
    } or largest


def _could_be_covariances(shape: Shape, shapes: list[Shape]) -> bool:
    """Whether it is the shape of two other arrays with one axis doubled, as (N, M, M) of (N, M)."""
    return any(
        shape[axis] == shape[axis + 1] and shapes.count(shape[:axis] + shape[axis + 1 :]) >= 2
        for axis in range(len(shape) - 1)
    )


def _flags(offer: ReadOptions) -> str:
    words = []
    for name in ("h1", "h2", "channels", "axes", "terminals"):
        value = getattr(offer, name)
        if value != getattr(ReadOptions, name):
            words += [f"--{name}", value if isinstance(value, str) else ",".join(map(str, value))]
    return shlex.join(words)
