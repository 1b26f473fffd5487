"""Recognise the labels that pandas puts around a table: column numbers, and an index."""

from collections.abc import Sequence
from itertools import takewhile
from operator import not_
from typing import NamedTuple

from relayd.captures.csv.cells import is_number
from relayd.captures.csv.table import is_data
from relayd.common.text import parse_real

# Fewer rows could begin 0, 1 or 1, 2 by chance.
_LEAST_COUNTED_ROWS = 3


class Labels(NamedTuple):
    line: list[str]  # the cells of the line that labels the columns, if there is one
    index_columns: int
    warnings: tuple[str, ...] = ()


def column_numbers(cells: Sequence[str]) -> int:
    """How many columns a line numbers as 0, 1, 2 and so on, after any names of an index."""
    names = list(takewhile(_is_name, cells))
    numbers = list(map(_value, cells[len(names) :]))
    # A lone 0, or one after a run of empty cells, is more likely a gain.
    if len(cells) < 2 or len(numbers) < len(names):
        return 0
    # Tables that were joined side by side each count from 0.
    period = max(len(set(numbers)), 2)
    return len(numbers) if all(n == i % period for i, n in enumerate(numbers)) else 0


def find_labels(lines: Sequence[list[str]], width: int) -> Labels:
    """From the cells of a file's first lines, whose rows have `width` cells."""
    first: list[str] = []
    for cells in lines:
        # Between spaces, the index's empty name makes no cell.
        if len(cells) in (width, width - 1) and (numbered := column_numbers(cells)):
            return Labels(cells, width - numbered)
        if len(cells) == width:
            first = first or cells
            # In a header of two levels, the numbers come below the names.
            if not all(map(_is_name, cells)):
                break
    is_corner_empty = first[:1] == [""]
    if is_corner_empty and all(map(_is_name, first)):
        return Labels(first, len(list(takewhile(not_, first))))
    index = [_value(cells[0]) for cells in lines if len(cells) > 1 and is_data(cells[0])]
    counts = [list(range(start, start + len(index))) for start in (0, 1)]
    if len(index) < _LEAST_COUNTED_ROWS or index not in counts:
        return Labels([], 0)
    # Every row has a number, so a line without one labels the columns.
    warning = "column 1 is left out: it numbers the rows; to keep it, name every column"
    return Labels(first, 1) if is_corner_empty else Labels([], 1, (warning,))


def _is_name(cell: str) -> bool:
    return not is_data(cell) and not is_number(cell)


def _value(cell: str) -> float | None:
    """A spreadsheet may have formatted a label like the gains, as 1,00 or 1.0E+00."""
    try:
        return parse_real(cell.replace(",", "."))
    except ValueError:
        return None
