"""Find a CSV file's header and delimiter, and split the lines below it into cells."""

import csv
import re
from collections.abc import Iterable, Iterator, Sequence
from itertools import islice
from typing import Any, NamedTuple

from relayd.captures.csv.cells import PAIR
from relayd.captures.csv.columns import gain_columns, is_header
from relayd.common.text import Text

DELIMITERS = ",;\t| "
# A spreadsheet's #N/A or #DIV/0! at the start of a line is a cell, not a comment.
_COMMENT = re.compile(r"#(?![A-Z/0]+[!?,;\t|]|#+[,;\t|])")
# Spaces can cut ( 1.5 , -2 ) into five.
_MOST_PIECES_OF_A_PAIR = 5


class Record(NamedTuple):
    line: int
    cells: list[str]
    is_comment: bool


class Table(NamedTuple):
    text: Text
    delimiter: str
    header: list[str]
    header_line: int  # from 1; 0 if --columns stands for the header
    names: tuple[str, ...]  # of the channels to read
    gains: list[int]  # the columns that hold them
    labels: Sequence[str] = ()  # the file's own header, where --columns stands for it
    warnings: tuple[str, ...] = ()

    def records(self) -> Iterator[Record]:
        """Everything below the header."""
        comment: list[str] | None = None

        def uncommented() -> Iterator[str]:
            # A comment's stray quote must not swallow the lines after it.
            nonlocal comment
            for line in islice(self.text.lines(), self.header_line, None):
                comment = split(line, self.delimiter) if _COMMENT.match(line) else None
                yield line if comment is None else ""

        reader = _reader(uncommented(), self.delimiter)
        line = self.header_line
        try:
            for cells in reader:
                cells = comment or _with_whole_pairs(cells, self.delimiter)
                yield Record(line + 1, cells, comment is not None)
                line = self.header_line + reader.line_num
        except csv.Error as error:
            raise ValueError(f"line {line + 1}: {error}; look for a stray quote") from None

    def looks_like_a_row(self, cells: list[str]) -> bool:
        return len(cells) >= len(self.header) and any(is_data(cells[c]) for c in self.gains)


def make_table(
    text: Text, delimiter: str, header: list[str], header_line: int, names: tuple[str, ...]
) -> Table:
    return Table(
        text=text,
        delimiter=delimiter,
        header=header,
        header_line=header_line,
        names=names,
        gains=gain_columns(header, names),
    )


def find_table(text: Text, names: tuple[str, ...]) -> Table | None:
    """A title may name the columns too, so the header is the last such line that a row fits."""
    candidates: list[Table] = []
    for number, line in enumerate(text.first_lines(), 1):
        cells = {delimiter: split(line, delimiter) for delimiter in DELIMITERS}
        for table in reversed(candidates):
            if table.looks_like_a_row(cells[table.delimiter]):
                return table
        for delimiter, header in cells.items():
            # Split at its spaces, a title such as "Channels h1 and h2" would pass for a header.
            if is_header(header, names) and (delimiter != " " or "_" in line):
                while len(header) > 1 and not header[-1].strip():
                    header.pop()
                candidates.append(make_table(text, delimiter, header, number, names))
                break
    return candidates[0] if candidates else None


def is_data(cell: str) -> bool:
    """Whether a cell begins like a number, or is a spreadsheet's error such as #VALUE!."""
    return bool(re.match(r"[\s(+.\u2212-]*\d|#", cell))


def split(line: str, delimiter: str) -> list[str]:
    """One line's cells, without its comment mark; none if its quotes do not pair up."""
    try:
        cells: list[str] = next(_reader([line.strip("\n ").lstrip("#% ")], delimiter), [])
    except csv.Error:
        return []
    return _with_whole_pairs(cells, delimiter)


def trimmed(cells: Sequence[str]) -> list[str]:
    """Without the spaces around each cell, or the empty cells at the end."""
    bare = [cell.strip() for cell in cells]
    while bare and not bare[-1]:
        bare.pop()
    return bare


def _with_whole_pairs(cells: list[str], delimiter: str) -> list[str]:
    """C++ puts no quotes around (1.5,-2), so the delimiter may have cut it."""
    if delimiter not in ", " or "(" not in "".join(cells):
        return cells
    whole: list[str] = []
    for cell in cells:
        whole.append(cell)
        if ")" in cell and "(" not in cell:
            for count in range(2, _MOST_PIECES_OF_A_PAIR + 1):
                if PAIR.fullmatch(pair := delimiter.join(whole[-count:])):
                    whole[-count:] = [pair]
                    break
    return whole


def _reader(lines: Iterable[str], delimiter: str) -> Any:
    return csv.reader(lines, delimiter=delimiter, skipinitialspace=True, strict=True)
