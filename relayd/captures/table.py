"""Read a CSV capture: a header, then one line for each row."""

import csv
import math
import re
from array import array
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from relayd.captures.cells import AmbiguousNumberError, CellReader, detect_decimal
from relayd.captures.columns import Antenna, Columns, find_columns, is_header, simplify
from relayd.captures.source import Choices, OnProgress, Variables
from relayd.captures.text import decode

_DELIMITERS = ",;\t| "
_MAX_TITLE_LINES = 100
_MAX_WARNINGS = 10
_LINE = re.compile(r".*\n|.+")
# A spreadsheet's #N/A or #DIV/0! at the start of a line is a cell, not a comment.
_COMMENT = re.compile(r"#(?![A-Z/0]+[!?,;\t|]|#+[,;\t|])")
_SUMMARY = re.compile(r"\s*(grand |sub)?(totals?|sum|mean|average)\W*", re.IGNORECASE)


class _Table(NamedTuple):
    text: str
    delimiter: str
    header: list[str]
    header_line: int
    body_start: int

    def records(self) -> Iterator[tuple[int, list[str]]]:
        """The line number and cells of everything below the header, but comments."""
        lines = (match[0] for match in _LINE.finditer(self.text, self.body_start))
        reader = _reader(("" if _COMMENT.match(line) else line for line in lines), self.delimiter)
        line = self.header_line
        try:
            for cells in reader:
                yield line + 1, cells
                line = self.header_line + reader.line_num
        except csv.Error as error:
            raise ValueError(f"line {line + 1}: {error}; look for a stray quote") from None


def read_csv(path: Path, choices: Choices, on_progress: OnProgress) -> Variables:
    table = _find_header(decode(path.read_bytes()), choices)
    columns = find_columns(table.header, choices)
    gains = [
        column for antenna in columns.h1 + columns.h2 for column in antenna if column is not None
    ]
    cells = ((line, row[c]) for line, row in table.records() for c in gains if c < len(row))
    reader = CellReader(
        choices.decimal or detect_decimal(cells, table.delimiter), stated=bool(choices.decimal)
    )
    values, warnings = _read_rows(table, columns, reader, on_progress)

    samples = np.ascontiguousarray(values[:, :-2]).view(np.complex128)
    whole = all(antenna.imaginary is None for antenna in columns.h1 + columns.h2)
    # Plain numbers might be magnitudes or interleaved parts, so they do not pass as complex.
    channels = samples.real if whole and not samples.imag.any() else samples
    h1, h2 = np.hsplit(channels, [len(columns.h1)])
    lengths = values[~np.isnan(values[:, -1]), -1]
    return Variables(h1, h2, values[:, -2], lengths if lengths.size else None, warnings)


def _reader(lines: Any, delimiter: str) -> Any:
    return csv.reader(lines, delimiter=delimiter, skipinitialspace=True, strict=True)


def _find_header(text: str, choices: Choices) -> _Table:
    for number, line in zip(range(1, _MAX_TITLE_LINES + 2), _LINE.finditer(text), strict=False):
        for delimiter in _DELIMITERS:
            try:
                header: list[str] = next(
                    _reader([line[0].strip("\n ").lstrip("#% ")], delimiter), []
                )
            except csv.Error:
                continue
            # Split at its spaces, a title such as "Channels h1 and h2" would pass for a header.
            if is_header(header, choices) and (delimiter != " " or "_" in line[0]):
                while not header[-1].strip():
                    header.pop()
                return _Table(text, delimiter, header, number, line.end())
    raise ValueError(
        f"no header names columns such as {choices.h1}_0_re, {choices.h1}_0_im and "
        f"{choices.h2}_0_re; --h1 and --h2 choose other names. It begins {text[:60]!r}"
    )


def _read_rows(
    table: _Table, columns: Columns, reader: CellReader, on_progress: OnProgress
) -> tuple[NDArray[np.float64], tuple[str, ...]]:
    """Each row's gains as (real, imaginary), then `occupied` and `n_subcarriers`."""
    antennas, names = columns.h1 + columns.h2, [simplify(name) for name in table.header]
    # A line that cannot be read keeps its place, so that the rows after it keep theirs.
    invalid = [math.nan] * (2 * len(antennas)) + [1.0, math.nan]
    values, warnings, unreadable, lines = array("d"), [], 0, table.text.count("\n") + 1
    for line, cells in table.records():
        on_progress(line / lines)
        first = next((cell for cell in cells if cell.strip()), None)
        if first is None:
            # Some programs write a row of NaN like this, so the later rows may have moved up.
            if len(cells) > 1:
                warnings.append(f"line {line} is left out: all its cells are empty")
            continue
        if _SUMMARY.fullmatch(first):
            warnings.append(f"line {line} is left out: it begins {first.strip()!r}")
            continue
        try:
            values.extend(_read_row(cells, table.header, antennas, columns, reader))
        except AmbiguousNumberError as error:
            raise ValueError(f"line {line}: {error}") from None
        except ValueError as error:
            if [simplify(cell) for cell in cells[: len(names)]] == names:
                continue
            # Units below the header, or a remark on a line of its own.
            if (not values or len(cells) == 1) and not any(map(_is_data, cells)):
                warnings.append(f"line {line} is left out: it holds no numbers")
            else:
                values.extend(invalid)
                unreadable += 1
                warnings.append(f"line {line} is INVALID: {error}")
    if len(values) == unreadable * len(invalid):
        raise ValueError(f"no row can be read; {warnings[0]}" if warnings else "it has no rows")
    if len(warnings) > _MAX_WARNINGS:
        warnings[_MAX_WARNINGS:] = [f"and {len(warnings) - _MAX_WARNINGS} more such lines"]
    return np.frombuffer(values).reshape(-1, len(invalid)), tuple(warnings)


def _is_data(cell: str) -> bool:
    """Whether a cell begins like a number, or is a spreadsheet's error such as #VALUE!."""
    return bool(re.match(r"[\s(+.-]*\d|#", cell))


def _read_row(
    cells: list[str],
    header: list[str],
    antennas: list[Antenna],
    columns: Columns,
    reader: CellReader,
) -> list[float]:
    if len(cells) < len(header) or any(cell.strip() for cell in cells[len(header) :]):
        raise ValueError(f"it has {len(cells)} cells, and the header has {len(header)}")
    row: list[float] = []
    column = 0
    try:
        for column, imaginary in antennas:
            if imaginary is None:
                gain = reader.complex(cells[column])
                row += gain.real, gain.imag
            else:
                row.append(reader.real(cells[column]))
                row.append(reader.real(cells[column := imaginary]))
        for extra, read, default in (
            (columns.occupied, reader.truth, 1.0),
            (columns.n_subcarriers, reader.real, math.nan),
        ):
            row.append(default if extra is None else read(cells[column := extra]))
    except ValueError as error:
        raise type(error)(f"in {header[column].strip()}, {error}") from None
    return row
