"""Read a CSV capture: a header, then one line for each row."""

from contextlib import ExitStack
from itertools import islice
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from relayd.captures.binary.raw import Spool, in_file
from relayd.captures.csv.cells import CellReader, detect_decimal
from relayd.captures.csv.columns import find_columns, is_header
from relayd.captures.csv.headerless import described_table, missing_header
from relayd.captures.csv.rows import Warnings, read_rows
from relayd.captures.csv.table import Table, find_table, make_table
from relayd.captures.source import FRAME_LENGTH, MASK, Choices, OnProgress, Source
from relayd.captures.tree import Box, Stored, Struct, in_memory
from relayd.common.text import Text

_ROWS_AT_ONCE = 4096


def read_csv(
    path: Path, choices: Choices, terminal: int | None, stack: ExitStack, on_progress: OnProgress
) -> Source:
    table = _find_table(Text(lambda: path.open("rb")), choices, terminal)
    root, warnings = _read(table, choices, stack, on_progress)

    def read_more(name: str) -> Struct | None:
        if not is_header(table.header, [name]):
            return None
        wider = make_table(*table[:4], (*table.names, name))
        return _read(wider, choices, stack, on_progress)[0]

    return Source(path, root, "table", warnings, read_more)


def _find_table(text: Text, choices: Choices, terminal: int | None) -> Table:
    options: list[tuple[str, ...]] = [(choices.h1, choices.h2)]
    if terminal is not None:
        stated = choices.stated_name(terminal)
        usual = f"h{terminal + 1}", "h", f"h{2 - terminal}"
        options = [(name,) for name in ([stated] if stated else usual)]
    if choices.columns:
        names = next((n for n in options if is_header(choices.columns, n)), options[0])
        return described_table(text, choices, names, terminal)
    for names in options:
        if table := find_table(text, names):
            return table
    raise missing_header(text, options[0])


def _read(
    table: Table, choices: Choices, stack: ExitStack, on_progress: OnProgress
) -> tuple[Struct, tuple[str, ...]]:
    columns = find_columns(table.header, table.names, choices)
    records = (record for record in table.records() if not record.is_comment)
    cells = ((r.line, r.cells[c]) for r in records for c in table.gains if c < len(r.cells))
    reader = CellReader(
        choices.decimal or detect_decimal(cells, table.delimiter), stated=bool(choices.decimal)
    )
    warnings, spool, masks, lengths = Warnings(), Spool(stack), [], set()
    antennas = [antenna for channel in columns.channels.values() for antenna in channel]
    # Plain numbers might be magnitudes or interleaved parts, so they do not pass as complex.
    is_complex = any(antenna.imaginary is not None for antenna in antennas)
    rows = read_rows(table, columns, reader, warnings, on_progress)
    while piece := list(islice(rows, _ROWS_AT_ONCE)):
        values = np.array(piece)
        spool.append(values[:, :-2].tobytes())
        is_complex = is_complex or bool(values[:, 1:-2:2].any())
        masks.append(values[:, -2] != 0)
        lengths.update(values[~np.isnan(values[:, -1]), -1].tolist())

    mask = np.concatenate(masks)
    gains = in_file(spool.file, 0, np.dtype(np.complex128), (len(mask), len(antennas)))
    arrays, first = {}, 0
    for name, channel in columns.channels.items():
        arrays[name] = _some_columns(gains, slice(first, first + len(channel)), is_complex)
        first += len(channel)
    if columns.occupied is not None:
        arrays[choices.occupied or MASK] = in_memory(mask)
    if lengths:
        arrays[FRAME_LENGTH] = in_memory(np.array(list(lengths)))
    return Struct(arrays, arrays.__getitem__), warnings.all()


def _some_columns(gains: Stored, columns: slice, is_complex: bool) -> Stored:
    def read(box: Box) -> NDArray[Any]:
        return gains.read((box[0], columns))[:, box[1]]

    return Stored((gains.shape[0], columns.stop - columns.start), is_complex, read)
