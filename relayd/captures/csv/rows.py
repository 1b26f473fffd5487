"""Tell the rows of a CSV file from its other lines, and read each as numbers."""

import math
import re
from collections.abc import Iterator

from relayd.captures.csv.cells import AmbiguousNumberError, CellReader, is_number_with_either_mark
from relayd.captures.csv.columns import Columns, GainColumns, is_header, simplify
from relayd.captures.csv.table import Record, Table, is_data, trimmed
from relayd.captures.source import OnProgress
from relayd.common.text import MAX_QUOTED, quoted

_MAX_WARNINGS = 10
_SUMMARY = re.compile(
    r"\s*(grand |sub)?(totals?|sum|mean|average|median|m(in|ax)(imum)?|std|stdev)\W*", re.IGNORECASE
)
_WORDS = re.compile(r"\s*[^\W\d_]{3}[^\d]*")


class Warnings:
    """The first few, and a count of the rest."""

    def __init__(self) -> None:
        self._first: list[str] = []
        self._count = 0

    def append(self, warning: str) -> None:
        self._count += 1
        if self._count <= _MAX_WARNINGS:
            self._first.append(warning)

    def all(self) -> tuple[str, ...]:
        more = self._count - len(self._first)
        return (*self._first, *[f"and {more} more such lines"] * (more > 0))


def read_rows(
    table: Table, columns: Columns, reader: CellReader, warnings: Warnings, on_progress: OnProgress
) -> Iterator[list[float]]:
    """Each row's gains as (real, imaginary), then `occupied` and `n_subcarriers`."""
    antennas = [antenna for channel in columns.channels.values() for antenna in channel]
    # A line that cannot be read keeps its place, so that the rows after it keep theirs.
    invalid = [math.nan] * (2 * len(antennas)) + [1.0, math.nan]
    started = readable = False
    above_labels = bool(table.labels)
    first_fault = None
    # Below numbered rows, a word in place of the number marks a summary, in any language.
    numbered = 0 in columns.unused
    for record in table.records():
        line, cells, is_comment = record
        on_progress(line / table.text.line_count)
        if is_comment:
            # Above a table that --columns describes, a comment may name the channels freely.
            repeated = table.header_line and _repeats_header(record, table)
            if not repeated and table.looks_like_a_row(cells):
                warnings.append(f"line {line} is left out: it begins with #")
            continue
        first = next((cell for cell in cells if cell.strip()), None)
        if first is None:
            # Some programs write a row of NaN like this, so the later rows may have moved up.
            if len(cells) > 1 and not above_labels:
                warnings.append(f"line {line} is left out: all its cells are empty")
            continue
        if table.labels and first.strip() in table.labels and trimmed(cells) == table.labels:
            if not _repeats_header(record, table) and all(map(is_data, table.labels)):
                warnings.append(f"line {line} is left out: it numbers the columns")
            above_labels = False
            continue
        # A spreadsheet pads a title with empty cells, which must not pass for missing gains.
        above_labels = above_labels and (
            len(trimmed(cells)) < len(table.labels) or not any(map(is_data, cells))
        )
        if above_labels:
            if not _repeats_header(record, table) and table.looks_like_a_row(cells):
                warnings.append(f"line {line} is left out: it is above the header")
            continue
        labelled = numbered and started and _WORDS.fullmatch(cells[0])
        if labelled or _SUMMARY.fullmatch(first):
            if not _repeats_header(record, table):
                warnings.append(f"line {line} is left out: it begins {quoted(first.strip())}")
            continue
        try:
            row = _read_row(cells, table.header, antennas, columns, reader)
            readable = True
        except AmbiguousNumberError as error:
            raise ValueError(f"line {line}: {error}") from None
        except ValueError as error:
            if _repeats_header(record, table):
                continue
            # Units below the header, or a remark on a line of its own.
            if (not started or len(cells) == 1) and not any(map(is_data, cells)):
                warnings.append(f"line {line} is left out: it holds no numbers")
                continue
            row = invalid
            warnings.append(fault := f"line {line} is INVALID: {error}")
            first_fault = first_fault or fault
        numbered = numbered and is_number_with_either_mark(cells[0])
        started = True
        yield row
    if not readable:
        cause = first_fault or next(iter(warnings.all()), None)
        raise ValueError(f"no row can be read; {cause}" if cause else "it has no rows")


def _repeats_header(record: Record, table: Table) -> bool:
    """A header with other columns is an error, because it would change every later row."""
    if not is_header(record.cells, table.names):
        return False
    names = zip(record.cells, table.header, strict=False)
    if len(record.cells) < len(table.header) or any(simplify(a) != simplify(b) for a, b in names):
        if not table.header_line:
            raise ValueError(f"line {record.line} is a header that contradicts --columns")
        raise ValueError(
            f"line {record.line} is a second header, with other columns than line "
            f"{table.header_line}; give both parts the same columns, or split the file"
        )
    return True


def _read_row(
    cells: list[str],
    header: list[str],
    antennas: list[GainColumns],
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
        raise type(error)(f"in {header[column].strip()[:MAX_QUOTED]}, {error}") from None
    return row
