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


def simplify(name: str) -> str:
    """A column's name without its case, spaces and punctuation."""
    return "_".join(re.findall(r"[^\W_]+", name.casefold()))


def is_header(cells: Sequence[str], choices: Choices) -> bool:
    # Separate cells must name both, which a title such as "h1 and h2" does not.
    return all(any(_parse(cell, name) for cell in cells) for name in (choices.h1, choices.h2))


def find_columns(header: Sequence[str], choices: Choices) -> Columns:
    occupied = _single(header, choices.occupied or "occupied")
    if choices.occupied and occupied is None:
        raise ValueError(f"it has no column {choices.occupied!r}, which --occupied names")
    return Columns(
        _antennas(header, choices.h1),
        _antennas(header, choices.h2),
        occupied,
        None if choices.n_subcarriers else _single(header, FRAME_LENGTH),
    )


def _parse(cell: str, variable: str) -> tuple[int, str] | None:
    """The antenna and the part that `cell` names, if it belongs to `variable`."""
    name, prefix = simplify(cell), simplify(variable)
    match = _SUFFIX.fullmatch(name[len(prefix) :]) if name.startswith(prefix) else None
    if not match or (match["index"] and match["late_index"]):
        return None
    return int(match["index"] or match["late_index"] or 0), _PARTS.get(match["part"], "whole")


def _antennas(header: Sequence[str], variable: str) -> list[Antenna]:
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
