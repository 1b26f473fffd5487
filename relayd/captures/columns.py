"""Find the channels among the columns of a CSV header."""

import re
from collections.abc import Sequence
from typing import NamedTuple

from relayd.captures.source import FRAME_LENGTH, Choices

_PARTS = {"re": "re", "real": "re", "i": "re", "im": "im", "imag": "im", "q": "im"}
_PART = "|".join(_PARTS)
# h1_0_re, h1_re_0, h1_re0, h1_0, h1_re or h1
_SUFFIX = re.compile(rf"(?:_(?P<index>\d+))?(?:_?(?P<part>{_PART})(?:_?(?P<late_index>\d+))?)?")


class Antenna(NamedTuple):
    """Where one gain is: a complex number in `first`, or its two parts."""

    first: int
    imaginary: int | None


class Columns(NamedTuple):
    h1: list[Antenna]
    h2: list[Antenna]
    occupied: int | None
    n_subcarriers: int | None
    unused: list[int]


def simplify(name: str) -> str:
    """A column's name without its case, spaces and punctuation."""
    return "_".join(re.findall(r"[^\W_]+", name.casefold()))


def is_header(cells: Sequence[str], choices: Choices) -> bool:
    # Separate cells must name both, which a title such as "h1 and h2" does not.
    return all(any(_parse(cell, name) for cell in cells) for name in (choices.h1, choices.h2))


def gain_columns(header: Sequence[str], choices: Choices) -> list[int]:
    return [
        column
        for column, cell in enumerate(header)
        if _parse(cell, choices.h1) or _parse(cell, choices.h2)
    ]


def find_columns(header: Sequence[str], choices: Choices) -> Columns:
    occupied = _single(header, choices.occupied or "occupied")
    if choices.occupied and occupied is None:
        raise ValueError(f"it has no column {choices.occupied!r}, which --occupied names")
    gains, frame_length = gain_columns(header, choices), _single(header, FRAME_LENGTH)
    unused = [c for c in range(len(header)) if c not in (*gains, occupied, frame_length)]
    h1, h2 = (_antennas(header, name, unused) for name in (choices.h1, choices.h2))
    names = {simplify(choices.h1), simplify(choices.h2)}
    stems = {re.sub(rf"_?({_PART})$", "", simplify(header[column])) for column in gains}
    if unused and stems <= names and not choices.axes:
        raise ValueError(
            "its gains have no antenna numbers, so a line may be one antenna of a row. Give each "
            f"antenna its own columns, such as {choices.h1}_0_re and {choices.h1}_1_re; or, if the "
            "relay has one antenna, pass --axes rows,antennas"
        )
    return Columns(h1, h2, occupied, None if choices.n_subcarriers else frame_length, unused)


def _parse(cell: str, variable: str) -> tuple[int, str] | None:
    """The antenna and the part that `cell` names, if it belongs to `variable`."""
    name, prefix = simplify(cell), simplify(variable)
    match = _SUFFIX.fullmatch(name[len(prefix) :]) if name.startswith(prefix) else None
    if not match or (match["index"] and match["late_index"]):
        return None
    return int(match["index"] or match["late_index"] or 0), _PARTS.get(match["part"], "whole")


def _antennas(header: Sequence[str], variable: str, unused: list[int]) -> list[Antenna]:
    found: dict[int, dict[str, int]] = {}
    for column, cell in enumerate(header):
        if parsed := _parse(cell, variable):
            index, part = parsed
            if found.setdefault(index, {}).setdefault(part, column) != column:
                raise ValueError(f"two columns are both {cell.strip()!r}; rename or remove one")
    indices = sorted(found)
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
                f"the column {header[column].strip()!r} looks like antenna {match[1]} of "
                f"{variable}, but is not named like {variable}_{match[1]}_re; rename or remove it"
            )
    antennas = []
    for index in indices:
        parts = found[index]
        if parts.keys() == {"whole"}:
            antennas.append(Antenna(parts["whole"], None))
        elif parts.keys() == {"re", "im"}:
            antennas.append(Antenna(parts["re"], parts["im"]))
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
