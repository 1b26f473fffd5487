"""Find a CSV file's header and delimiter, and split the lines below it into cells."""

import csv
import re
from collections.abc import Iterable, Iterator
from itertools import islice
from typing import Any, NamedTuple

from relayd.captures.columns import gain_columns, is_header
from relayd.captures.source import Choices

_DELIMITERS = ",;\t| "
_MAX_TITLE_LINES = 100
_LINE = re.compile(r".*\n|.+")
# A spreadsheet's #N/A or #DIV/0! at the start of a line is a cell, not a comment.
_COMMENT = re.compile(r"#(?![A-Z/0]+[!?,;\t|]|#+[,;\t|])")


class Record(NamedTuple):
    line: int
    cells: list[str]
    is_comment: bool


class Table(NamedTuple):
    text: str
    delimiter: str
    header: list[str]
    header_line: int
    body_start: int

    def records(self) -> Iterator[Record]:
        """Everything below the header."""
        comment: list[str] | None = None

        def uncommented() -> Iterator[str]:
            # A comment's stray quote must not swallow the lines after it.
            nonlocal comment
            for match in _LINE.finditer(self.text, self.body_start):
                comment = _split(match[0], self.delimiter) if _COMMENT.match(match[0]) else None
                yield match[0] if comment is None else ""

        reader, line = _reader(uncommented(), self.delimiter), self.header_line
        try:
            for cells in reader:
                yield Record(line + 1, comment or cells, comment is not None)
                line = self.header_line + reader.line_num
        except csv.Error as error:
            raise ValueError(f"line {line + 1}: {error}; look for a stray quote") from None

    def looks_like_a_row(self, cells: list[str], choices: Choices) -> bool:
        return len(cells) >= len(self.header) and any(
            is_data(cells[column]) for column in gain_columns(self.header, choices)
        )


def find_table(text: str, choices: Choices) -> Table:
    """A title may name the columns too, so the header is the last such line that a row fits."""
    candidates: list[Table] = []
    for number, line in enumerate(islice(_LINE.finditer(text), _MAX_TITLE_LINES + 1), 1):
        for table in reversed(candidates):
            if table.looks_like_a_row(_split(line[0], table.delimiter), choices):
                return table
        for delimiter in _DELIMITERS:
            header = _split(line[0], delimiter)
            # Split at its spaces, a title such as "Channels h1 and h2" would pass for a header.
            if is_header(header, choices) and (delimiter != " " or "_" in line[0]):
                while not header[-1].strip():
                    header.pop()
                candidates.append(Table(text, delimiter, header, number, line.end()))
                break
    if candidates:
        return candidates[0]
    raise ValueError(
        f"no header names columns such as {choices.h1}_0_re, {choices.h1}_0_im and "
        f"{choices.h2}_0_re; --h1 and --h2 choose other names. It begins {text[:60]!r}"
    )


def is_data(cell: str) -> bool:
    """Whether a cell begins like a number, or is a spreadsheet's error such as #VALUE!."""
    return bool(re.match(r"[\s(+.\u2212-]*\d|#", cell))


def _split(line: str, delimiter: str) -> list[str]:
    """One line's cells, without its comment mark; none if its quotes do not pair up."""
    try:
        return next(_reader([line.strip("\n ").lstrip("#% ")], delimiter), [])
    except csv.Error:
        return []


def _reader(lines: Iterable[str], delimiter: str) -> Any:
    return csv.reader(lines, delimiter=delimiter, skipinitialspace=True, strict=True)
