"""Read a CSV capture: a header, then one line for each row."""

from contextlib import ExitStack
from itertools import islice
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from relayd.captures.binary.raw import Spool, in_file
from relayd.captures.csv.cells import CellReader, detect_decimal
from relayd.captures.csv.columns import find_columns, gain_columns, is_header
from relayd.captures.csv.headerless import described_table, missing_header
from relayd.captures.csv.rows import Warnings, read_rows
from relayd.captures.csv.table import Table, find_table
from relayd.captures.source import FRAME_LENGTH, MASK, OnProgress, ReadOptions, Source
from relayd.captures.tree import LazyArray, Slices, Struct, in_memory
from relayd.common.text import Text

_ROWS_AT_ONCE = 4096


def read_csv(
    path: Path,
    options: ReadOptions,
    terminal: int | None,
    stack: ExitStack,
    on_progress: OnProgress,
) -> Source:
    table = _find_table(Text(lambda: path.open("rb")), options, terminal)
    root, warnings = _read(table, options, stack, on_progress)

    def read_more(name: str) -> Struct | None:
        if not is_header(table.header, [name]):
            return None
        names = (*table.names, name)
        wider = table._replace(names=names, gains=gain_columns(table.header, names))
        return _read(wider, options, stack, on_progress)[0]

    return Source(path, root, kind="table", warnings=warnings, read_more=read_more)


def _find_table(text: Text, options: ReadOptions, terminal: int | None) -> Table:
    name_sets: list[tuple[str, ...]] = [(options.h1, options.h2)]
    if terminal is not None:
        stated = options.stated_name(terminal)
        usual = f"h{terminal + 1}", "h", f"h{2 - terminal}"
        name_sets = [(name,) for name in ([stated] if stated else usual)]
    if options.columns:
        names = next((n for n in name_sets if is_header(options.columns, n)), name_sets[0])
        return described_table(text, options, names, terminal)
    for names in name_sets:
        if table := find_table(text, names):
            return table
    raise missing_header(text, name_sets[0])


def _read(
    table: Table, options: ReadOptions, stack: ExitStack, on_progress: OnProgress
) -> tuple[Struct, tuple[str, ...]]:
    columns = find_columns(table.header, table.names, options)
    records = (record for record in table.records() if not record.is_comment)
    cells = ((r.line, r.cells[c]) for r in records for c in table.gains if c < len(r.cells))
    reader = CellReader(
        options.decimal or detect_decimal(cells, table.delimiter), stated=bool(options.decimal)
    )
    warnings = Warnings()
    spool = Spool(stack)
    masks = []
    lengths = set()
    antennas = [antenna for channel in columns.channels.values() for antenna in channel]
    # Plain numbers might be magnitudes or interleaved parts, so they do not pass as complex.
    is_complex = any(antenna.imaginary is not None for antenna in antennas)
    rows = read_rows(table, columns, reader, warnings, on_progress)
    while piece := list(islice(rows, _ROWS_AT_ONCE)):
        values = np.array(piece)
        parts = values[:, : 2 * len(antennas)]
        occupied, frame_lengths = values[:, 2 * len(antennas) :].T
        spool.append(parts.tobytes())
        is_complex = is_complex or bool(parts[:, 1::2].any())
        masks.append(occupied != 0)
        lengths.update(frame_lengths[~np.isnan(frame_lengths)].tolist())

    mask = np.concatenate(masks)
    gains = in_file(spool.file, 0, np.dtype(np.complex128), (len(mask), len(antennas)))
    arrays = {}
    first = 0
    for name, channel in columns.channels.items():
        arrays[name] = _some_columns(gains, slice(first, first + len(channel)), is_complex)
        first += len(channel)
    if columns.occupied is not None:
        arrays[options.occupied or MASK] = in_memory(mask)
    if lengths:
        arrays[FRAME_LENGTH] = in_memory(np.array(list(lengths)))
    return Struct(arrays, arrays.__getitem__), (*table.warnings, *warnings.all())


def _some_columns(gains: LazyArray, columns: slice, is_complex: bool) -> LazyArray:
    def read(slices: Slices) -> NDArray[Any]:
        return gains.read((slices[0], columns))[:, slices[1]]

    return LazyArray((gains.shape[0], columns.stop - columns.start), is_complex, read)
