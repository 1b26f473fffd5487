"""Recognise the labels that pandas puts around a table: column numbers, and an index."""

from collections.abc import Sequence
from itertools import takewhile
from operator import not_
from typing import NamedTuple

from relayd.captures.csv.cells import is_number
from relayd.captures.csv.table import is_data

# Fewer rows could begin 0, 1 or 1, 2 by chance.
_LEAST_COUNTED_ROWS = 3


class Labels(NamedTuple):
    line: list[str]  # the cells of the line that labels the columns, if there is one
    index_columns: int
    warnings: tuple[str, ...] = ()


def column_numbers(cells: Sequence[str]) -> int:
    """How many columns a line numbers as 0, 1, 2 and so on, after any names of an index."""
    names = list(takewhile(_is_name, cells))
    numbers = cells[len(names) :]
    # A lone 0, or one after a run of empty cells, is more likely a gain.
    is_enough = len(cells) > 1 and len(numbers) >= len(names)
    return len(numbers) if is_enough and _counts_from(0, numbers) else 0


def find_labels(lines: Sequence[list[str]], width: int) -> Labels:
    """From the cells of a file's first lines, whose rows have `width` cells."""
    for cells in lines:
        # Between spaces, the index's empty name makes no cell.
        if len(cells) in (width, width - 1) and (numbered := column_numbers(cells)):
            return Labels(cells, width - numbered)
        if len(cells) == width:
            if not cells[0] and all(map(_is_name, cells)):
                return Labels(cells, len(list(takewhile(not_, cells))))
            break
    firsts = [cells[0] for cells in lines if len(cells) > 1 and is_data(cells[0])]
    if len(firsts) >= _LEAST_COUNTED_ROWS and (_counts_from(0, firsts) or _counts_from(1, firsts)):
        warning = "column 1 is left out: it numbers the rows; to keep it, name every column"
        return Labels([], 1, (warning,))
    return Labels([], 0)


def _is_name(cell: str) -> bool:
    return not is_data(cell) and not is_number(cell)


def _counts_from(start: int, cells: Sequence[str]) -> bool:
    return all(cell == str(number) for number, cell in enumerate(cells, start))
