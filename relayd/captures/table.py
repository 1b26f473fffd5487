"""Read a CSV capture: a header, then one line for each row."""

import math
import re
from array import array
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from relayd.captures.cells import AmbiguousNumberError, CellReader, detect_decimal, is_number
from relayd.captures.columns import Columns, find_columns, gain_columns, is_header, simplify
from relayd.captures.layout import Record, Table, find_table, is_data
from relayd.captures.source import Choices, OnProgress, Variables
from relayd.captures.text import decode

_MAX_WARNINGS = 10
_SUMMARY = re.compile(
    r"\s*(grand |sub)?(totals?|sum|mean|average|median|m(in|ax)(imum)?|std|stdev)\W*", re.IGNORECASE
)
_WORDS = re.compile(r"\s*[^\W\d_]{3}[^\d]*")


def read_csv(path: Path, choices: Choices, on_progress: OnProgress) -> Variables:
    table = find_table(decode(path.read_bytes()), choices)
    columns, gains = find_columns(table.header, choices), gain_columns(table.header, choices)
    rows = (record for record in table.records() if not record.is_comment)
    cells = ((row.line, row.cells[c]) for row in rows for c in gains if c < len(row.cells))
    reader = CellReader(
        choices.decimal or detect_decimal(cells, table.delimiter), stated=bool(choices.decimal)
    )
    values, warnings = _read_rows(table, choices, columns, reader, on_progress)

    samples = np.ascontiguousarray(values[:, :-2]).view(np.complex128)
    whole = all(antenna.imaginary is None for antenna in columns.h1 + columns.h2)
    # Plain numbers might be magnitudes or interleaved parts, so they do not pass as complex.
    channels = samples.real if whole and not samples.imag.any() else samples
    h1, h2 = np.hsplit(channels, [len(columns.h1)])
    lengths = values[~np.isnan(values[:, -1]), -1]
    return Variables(h1, h2, values[:, -2], lengths if lengths.size else None, warnings)


def _read_rows(
    table: Table, choices: Choices, columns: Columns, reader: CellReader, on_progress: OnProgress
) -> tuple[NDArray[np.float64], tuple[str, ...]]:
    """Each row's gains as (real, imaginary), then `occupied` and `n_subcarriers`."""
    # A line that cannot be read keeps its place, so that the rows after it keep theirs.
    invalid = [math.nan] * (2 * len(columns.h1 + columns.h2)) + [1.0, math.nan]
    values, warnings, unreadable, lines = array("d"), [], 0, table.text.count("\n") + 1
    # Below numbered rows, a word in place of the number marks a summary, in any language.
    numbered = 0 in columns.unused
    for record in table.records():
        line, cells, is_comment = record
        on_progress(line / lines)
        if is_comment:
            repeated = _repeats_header(record, table, choices)
            if not repeated and table.looks_like_a_row(cells, choices):
                warnings.append(f"line {line} is left out: it begins with #")
            continue
        first = next((cell for cell in cells if cell.strip()), None)
        if first is None:
            # Some programs write a row of NaN like this, so the later rows may have moved up.
            if len(cells) > 1:
                warnings.append(f"line {line} is left out: all its cells are empty")
            continue
        labelled = numbered and len(values) > 0 and _WORDS.fullmatch(cells[0])
        if labelled or _SUMMARY.fullmatch(first):
            if not _repeats_header(record, table, choices):
                warnings.append(f"line {line} is left out: it begins {first.strip()!r}")
            continue
        try:
            values.extend(_read_row(cells, table.header, columns, reader))
        except AmbiguousNumberError as error:
            raise ValueError(f"line {line}: {error}") from None
        except ValueError as error:
            if _repeats_header(record, table, choices):
                continue
            # Units below the header, or a remark on a line of its own.
            if (not values or len(cells) == 1) and not any(map(is_data, cells)):
                warnings.append(f"line {line} is left out: it holds no numbers")
                continue
            values.extend(invalid)
            unreadable += 1
            warnings.append(f"line {line} is INVALID: {error}")
        numbered = numbered and is_number(cells[0].replace(",", "."))
    if len(values) == unreadable * len(invalid):
        raise ValueError(f"no row can be read; {warnings[0]}" if warnings else "it has no rows")
    if len(warnings) > _MAX_WARNINGS:
        warnings[_MAX_WARNINGS:] = [f"and {len(warnings) - _MAX_WARNINGS} more such lines"]
    return np.frombuffer(values).reshape(-1, len(invalid)), tuple(warnings)


def _repeats_header(record: Record, table: Table, choices: Choices) -> bool:
    """A header with other columns is an error, because it would change every later row."""
    if not is_header(record.cells, choices):
        return False
    if list(map(simplify, record.cells[: len(table.header)])) != list(map(simplify, table.header)):
        raise ValueError(
            f"line {record.line} is a second header, with other columns than line "
            f"{table.header_line}; give both parts the same columns, or split the file"
        )
    return True


def _read_row(
    cells: list[str], header: list[str], columns: Columns, reader: CellReader
) -> list[float]:
    if len(cells) < len(header) or any(cell.strip() for cell in cells[len(header) :]):
        raise ValueError(f"it has {len(cells)} cells, and the header has {len(header)}")
    row: list[float] = []
    column = 0
    try:
        for column, imaginary in columns.h1 + columns.h2:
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
