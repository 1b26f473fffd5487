"""A CSV file with no header that names its gains: what --columns says, or what it might say."""

import math
import shlex
from collections import Counter
from itertools import product

from relayd.captures.csv.cells import PAIR, is_number_with_either_mark
from relayd.captures.csv.columns import gain_stems, is_header
from relayd.captures.csv.labels import Labels, column_numbers, find_labels
from relayd.captures.csv.table import DELIMITERS, Table, make_table, split, trimmed
from relayd.captures.offers import are_named_as_a_pair, offer_lines
from relayd.captures.source import ReadOptions
from relayd.common.text import MAX_QUOTED, Text, quoted
from relayd.model.fields import MAX_ANTENNAS

_NESTED = ("terminals", "antennas", "iq")
# A name is made for every column, so terminals=N must stay small.
_MAX_COUNT_DIGITS = 3


def parse_columns(text: str) -> tuple[str, ...]:
    """Each column's name, or how the columns nest: terminals, terminals=N, antennas and iq."""
    words = tuple(word.strip().casefold() for word in text.split(","))
    roles = [word.partition("=")[0] for word in words]
    if not set(roles) <= set(_NESTED):
        return words
    for word in words:
        count = word.removeprefix("terminals=")
        if word not in _NESTED and not (
            count.isdecimal() and len(count) <= _MAX_COUNT_DIGITS and int(count)
        ):
            raise ValueError(f"{quoted(word)} is not terminals, terminals=N, antennas or iq")
    if len(set(roles)) < len(roles):
        raise ValueError(f"{quoted(text)} must name each of terminals, antennas and iq only once")
    return words


def described_table(
    text: Text, options: ReadOptions, names: tuple[str, ...], terminal: int | None
) -> Table:
    """The whole file, under the header that --columns stands for."""
    words = options.columns or ()
    delimiter, cells, blanks = _typical_row(text)
    if not cells:
        raise ValueError("none of its first lines is a row of numbers")
    labels = _labels(text, delimiter, len(cells))
    width = len(cells) - labels.index_columns
    header = list(words)
    if all(word.partition("=")[0] in _NESTED for word in words):
        terminals = options.terminals or (0, int(terminal is None))
        chosen = terminals if terminal is None else [terminals[terminal]]
        header = _nested_header(words, width, blanks, list(zip(names, chosen, strict=True)))
        if terminal is not None and "" in header and not options.terminals:
            raise ValueError("it holds several terminals; choose with --terminals, from 0")
    elif len(header) not in (width, *range(len(cells), len(cells) + blanks + 1)):
        raise ValueError(f"--columns names {len(header)} columns, but it has {len(cells)}")
    elif not is_header(header, names):
        raise ValueError(
            f"--columns must name gains such as {' and '.join(f'{n}_0_re' for n in names)}, "
            "or say how the columns nest, such as terminals,antennas,iq"
        )
    index = [""] * (len(cells) - len(header))
    table = make_table(text, delimiter, index + header, 0, names)
    return table._replace(labels=labels.line, warnings=labels.warnings if index else ())


def _nested_header(
    words: tuple[str, ...], width: int, blanks: int, chosen: list[tuple[str, int]]
) -> list[str]:
    sizes = {role: int(count or 2) for role, _, count in (word.partition("=") for word in words)}
    group = math.prod(size for role, size in sizes.items() if role != "antennas")
    # One blank is a delimiter that ends the line. More could be an antenna, and shift every gain.
    if "antennas" in sizes and blanks >= max(group, 2):
        raise ValueError(
            f"its last {blanks} columns are empty, so the number of antennas is unclear; "
            "remove them, or name every column, as in --columns h1_0,h1_1,h2_0,h2_1"
        )
    if width % group or ("antennas" not in sizes and width != group):
        raise ValueError(
            f"its {width} columns do not divide into --columns {','.join(words)}"
            + "; an empty column at the end is not counted" * (blanks > 0)
        )
    if width // group > MAX_ANTENNAS:
        raise ValueError(
            f"it has {width // group} antennas, and the most is {MAX_ANTENNAS}; "
            "each line must be one row"
        )
    sizes |= {"antennas": width // group} if "antennas" in sizes else {}
    name_of = {index: name for name, index in chosen}
    if len(name_of) < len(chosen) or max(name_of) >= sizes.get("terminals", 1):
        raise ValueError(
            f"--columns {','.join(words)} does not hold the terminals "
            f"{','.join(str(index) for _, index in chosen)}; write terminals for two of them and "
            "terminals=N for more, or name a file for each"
        )
    header = []
    for indices in product(*map(range, sizes.values())):
        at = dict(zip(sizes, indices, strict=True))
        name = name_of.get(at.get("terminals", 0))
        part = ("_re", "_im")[at["iq"]] if "iq" in at else ""
        header.append(f"{name}_{at.get('antennas', 0)}{part}" if name else "")
    return header


def missing_header(text: Text, names: tuple[str, ...]) -> ValueError:
    """The error for a file with no header for `names`. Its notes give the flags to try."""
    error = ValueError(
        f"no header names columns such as {names[0]}_0_re and {names[-1]}_0_im; "
        f"--h1 and --h2 choose other names, and --columns stands for a header. "
        f"It begins {quoted(next(text.lines(), '').rstrip())}"
    )
    for line, delimiter in product(text.first_lines(), DELIMITERS):
        cells = split(line, delimiter)
        stems = gain_stems(cells)[: len(names)]
        if len(stems) == len(names) and is_header(cells, stems) and len(cells) > 1:
            if max(map(len, stems)) > MAX_QUOTED:
                break
            flags = ("--h1", "--h2") if len(names) == 2 else ("--channels",)
            words = [word for pair in zip(flags, stems, strict=True) for word in pair]
            is_likely = (
                are_named_as_a_pair(*stems) if len(names) == 2 else len(gain_stems(cells)) == 1
            )
            error.add_note(*offer_lines([shlex.join(words)], is_likely))
            return error
    delimiter, cells, _ = _typical_row(text)
    cells = cells[_labels(text, delimiter, len(cells)).index_columns :]
    is_complex = any(
        cell.rstrip(") ").casefold().endswith(("i", "j", "im")) or PAIR.fullmatch(cell)
        for cell in cells
    )
    outer = "terminals," * (len(names) - 1)
    offers = [f"{outer}antennas,iq", f"{outer}iq,antennas", f"iq,{outer}antennas"]
    if is_complex:
        offers = [f"{outer}antennas", f"antennas,{outer}".rstrip(",")]
    if cells:
        error.add_note(f"it holds {len(cells)} {'complex' if is_complex else 'real'} columns")
    group = len(names) * (1 if is_complex else 2)
    if cells and len(cells) % group == 0 and len(cells) <= group * MAX_ANTENNAS:
        readings = [f"--columns {offer}" for offer in dict.fromkeys(offers)]
        for note in offer_lines(readings, is_likely=len(readings) == 1):
            error.add_note(note)
    elif cells:
        error.add_note("each line must be one row; name every column: --columns time,h1_0,h2_0")
    return error


def _labels(text: Text, delimiter: str, width: int) -> Labels:
    lines = (trimmed(split(line, delimiter)) for line in text.first_lines(skip="#"))
    return find_labels([cells for cells in lines if cells], width)


def _typical_row(text: Text) -> tuple[str, list[str], int]:
    """What most of the first lines agree on: the delimiter, a row, and the blank cells after it."""

    def score(cells: list[str]) -> int:
        return sum(1 if is_number_with_either_mark(cell) else -1 for cell in cells if cell.strip())

    rows: dict[tuple[str, int], tuple[list[str], int]] = {}
    votes = Counter[tuple[str, int]]()
    for line in text.first_lines(skip="#"):
        # On a tie a comma is a decimal mark, so it comes after the others.
        readings = ((delimiter, split(line, delimiter)) for delimiter in ";\t|, ")
        delimiter, cells = max(readings, key=lambda reading: score(reading[1]))
        width = len(cells)
        cells = trimmed(cells)
        if score(cells) > 0 and not column_numbers(cells):
            votes[delimiter, len(cells)] += 1
            rows.setdefault((delimiter, len(cells)), (cells, width - len(cells)))
    shape = max(votes, key=lambda shape: (votes[shape], shape[1]), default=(",", 0))
    return shape[0], *rows.get(shape, ([], 0))
