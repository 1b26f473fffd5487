"""Find the channels among the columns of a CSV header."""

import re
from collections.abc import Sequence
from functools import cache
from typing import NamedTuple

from relayd.captures.source import FRAME_LENGTH, MASK, ReadOptions
from relayd.common.text import quoted
from relayd.model.fields import MAX_ANTENNAS

_PARTS = {
    **dict.fromkeys(("re", "real", "i"), "re"),
    **dict.fromkeys(("im", "imag", "imaginary", "q"), "im"),
}
_PART = "|".join(_PARTS)
# h1_0_re, h1_re_0, h1_re0, h1_0, h1_re or h1
_SUFFIX = re.compile(
    rf"(?:_(?P<index>\d{{1,9}}))?(?:_?(?P<part>{_PART})(?:_?(?P<late_index>\d{{1,9}}))?)?"
)


class GainColumns(NamedTuple):
    """Where one gain is: a complex number in `first`, or its two parts."""

    first: int
    imaginary: int | None


class Columns(NamedTuple):
    channels: dict[str, list[GainColumns]]
    occupied: int | None
    n_subcarriers: int | None
    unused: list[int]


def simplify(name: str) -> str:
    """A column's name without its case, spaces and punctuation."""
    return "_".join(re.findall(r"[^\W_]+", name.casefold()))


_simple_variable = cache(simplify)


def is_header(cells: Sequence[str], names: Sequence[str]) -> bool:
    # Separate cells must name both, which a title such as "h1 and h2" does not.
    return all(any(_parse(cell, name) for cell in cells) for name in names)


def gain_columns(header: Sequence[str], names: Sequence[str]) -> list[int]:
    return [c for c, cell in enumerate(header) if any(_parse(cell, name) for name in names)]


def gain_stems(cells: Sequence[str]) -> list[str]:
    """The names that stand before an antenna's number or a part, such as up in up_0_re."""
    stems: dict[str, None] = {}
    for cell in cells:
        words = simplify(cell).split("_")
        count = len(words)
        while len(words) > 1 and (words[-1].isdecimal() or words[-1] in _PARTS):
            words.pop()
        if len(words) < count and words[0][:1].isalpha():
            stems["_".join(words)] = None
    return list(stems)


def find_columns(header: Sequence[str], names: Sequence[str], options: ReadOptions) -> Columns:
    occupied = _single(header, options.occupied or MASK)
    gains = gain_columns(header, names)
    frame_length = _single(header, FRAME_LENGTH)
    unused = sorted(set(range(len(header))).difference(gains, (occupied, frame_length)))
    channels = {name: _antennas(header, name, unused) for name in names}
    stems = {re.sub(rf"_?({_PART})$", "", simplify(header[column])) for column in gains}
    if unused and stems <= set(map(simplify, names)) and not options.axes:
        raise ValueError(
            "its gains have no antenna numbers, so a line may be one antenna of a row. Give each "
            f"antenna its own columns, such as {names[0]}_0_re and {names[0]}_1_re; or, if the "
            "relay has one antenna, pass --axes rows,antennas"
        )
    return Columns(
        channels=channels,
        occupied=occupied,
        n_subcarriers=None if options.n_subcarriers else frame_length,
        unused=unused,
    )


def _parse(cell: str, variable: str) -> tuple[int, str] | None:
    """The antenna and the part that `cell` names, if it belongs to `variable`."""
    name = simplify(cell)
    prefix = _simple_variable(variable)
    match = _SUFFIX.fullmatch(name[len(prefix) :]) if name.startswith(prefix) else None
    if not match or (match["index"] and match["late_index"]):
        return None
    return int(match["index"] or match["late_index"] or 0), _PARTS.get(match["part"], "whole")


def _antennas(header: Sequence[str], variable: str, unused: list[int]) -> list[GainColumns]:
    found: dict[int, dict[str, int]] = {}
    for column, cell in enumerate(header):
        if parsed := _parse(cell, variable):
            index, part = parsed
            if found.setdefault(index, {}).setdefault(part, column) != column:
                raise ValueError(
                    f"two columns are both {quoted(cell.strip())}; rename or remove one"
                )
    indices = sorted(found)
    if len(indices) > MAX_ANTENNAS:
        raise ValueError(f"it has {len(indices)} antennas, and the most is {MAX_ANTENNAS}")
    if indices[0] > 1 or indices[-1] - indices[0] >= len(indices):
        raise ValueError(
            f"the columns of {variable} are for antennas {indices}, "
            "but must count from 0 or 1 without a gap"
        )
    # A mistyped first or last antenna leaves no gap.
    neighbour = rf"{re.escape(simplify(variable))}_\D*0*({indices[0] - 1}|{indices[-1] + 1})(?!\d)"
    for column in unused:
        if match := re.match(neighbour, simplify(header[column])):
            raise ValueError(
                f"the column {quoted(header[column].strip())} looks like antenna {match[1]} of "
                f"{variable}, but is not named like {variable}_{match[1]}_re; rename or remove it"
            )
    antennas = []
    for index in indices:
        parts = found[index]
        if parts.keys() == {"whole"}:
            antennas.append(GainColumns(parts["whole"], None))
        elif parts.keys() == {"re", "im"}:
            antennas.append(GainColumns(parts["re"], parts["im"]))
        else:
            raise ValueError(
                f"antenna {index} of {variable} needs either {variable}_{index}_re and "
                f"{variable}_{index}_im, or one column {variable}_{index} of complex numbers, "
                f"but has {', '.join(header[column].strip() for column in parts.values())}"
            )
    return antennas


def _single(header: Sequence[str], name: str) -> int | None:
    columns = [column for column, cell in enumerate(header) if simplify(cell) == simplify(name)]
    if len(columns) > 1:
        raise ValueError(f"two columns are both {name!r}; rename or remove one")
    return columns[0] if columns else None
