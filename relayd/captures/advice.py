"""For a capture that cannot be read as it stands: what it holds, and the flags to try."""

import math
import shlex
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from itertools import islice

from relayd.captures.axes.guess import likely_layouts
from relayd.captures.listing import contents
from relayd.captures.pair import pair_up
from relayd.captures.source import LayoutError, ReadOptions, Source
from relayd.captures.tree import LazyArray
from relayd.captures.uplink import candidates, read_hints, required

_MAX_SHOWN = 20
_MAX_OFFERS = 3
# Trying an offer may read the file, so only a few are tried for each one that is shown.
_MAX_TRIED = 4 * _MAX_OFFERS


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


def offer_flags(sources: Sequence[Source], options: ReadOptions) -> list[str]:
    """Each offer has been tried, so that none leads back to the same error."""
    working = []
    further = []
    with suppress(ValueError):
        for offer in islice(_offers(sources, options), _MAX_TRIED):
            try:
                pair_up(sources, offer)
                working.append(_flags(offer))
            except LayoutError:
                pass
            except ValueError:
                further.append(_flags(offer))
    offers = working[:_MAX_OFFERS] or further[:1]
    if not offers and len(sources) == 1 and len(candidates(sources[0])) == 1:
        return ["if that is one terminal, name the other's file too: relayd replay FILE1 FILE2"]
    return [f"{'or' if i else 'most likely'}: {flags}" for i, flags in enumerate(offers)]


def _offers(sources: Sequence[Source], options: ReadOptions) -> Iterator[ReadOptions]:
    blank = replace(options, h1="h1", h2="h2", channels=None, axes=None, terminals=None)
    source = sources[0]
    for h1, h2 in _names(sources, options):
        shared = h1 == h2 and len(sources) == 1
        named = replace(blank, channels=h1) if h1 == h2 else replace(blank, h1=h1, h2=h2)
        array = required(source, h1)
        hints, _ = read_hints(source, h1, options)
        iq = not array.is_complex and 2 in array.shape and source.kind != "table"
        stacked = shared or sum(size > 1 for size in array.shape) - iq > 3
        # The user's own axes come first, in case it was only a name or a terminal that failed.
        layouts = [options.axes] if options.axes else []
        layouts += [layout.axes for layout in likely_layouts(array.shape, hints, stacked, iq)]
        for axes in dict.fromkeys(layouts):
            if "terminals" not in axes:
                yield replace(named, axes=axes)
                continue
            for terminals in dict.fromkeys((options.terminals, (0, int(shared)))):
                if terminals:
                    yield replace(named, axes=axes, terminals=terminals)


def _names(sources: Sequence[Source], options: ReadOptions) -> Iterator[tuple[str, str]]:
    """The user's own names if they lead to arrays; otherwise those of the largest arrays."""
    h1, h2 = (options.stated_name(terminal) or f"h{terminal + 1}" for terminal in (0, 1))
    with suppress(LayoutError):
        required(sources[0], h1), required(sources[-1], h2)
        yield h1, h2
        return
    arrays = [candidates(source) for source in sources]
    largest = [max(each, key=lambda name: math.prod(each[name].shape)) for each in arrays]
    if len(sources) == 2:
        yield largest[0], largest[1]
        return
    shape = arrays[0][largest[0]].shape
    same_shape = [name for name, array in arrays[0].items() if array.shape == shape]
    most_axes = 3 if arrays[0][largest[0]].is_complex else 4
    if len(shape) > 2 and shape[0] == 2:
        yield largest[0], largest[0]
    if len(same_shape) > 1 and sum(size > 1 for size in shape) <= most_axes:
        yield same_shape[0], same_shape[1]
    yield largest[0], largest[0]


def _flags(offer: ReadOptions) -> str:
    words = []
    for name in ("h1", "h2", "channels", "axes", "terminals"):
        value = getattr(offer, name)
        if value != getattr(ReadOptions, name):
            words += [f"--{name}", value if isinstance(value, str) else ",".join(map(str, value))]
    return shlex.join(words)
