"""The flags of `relayd replay` that say how to read a capture."""

import argparse
from dataclasses import fields
from functools import partial

from relayd.captures.axes.layout import parse_axes
from relayd.captures.csv.headerless import parse_columns
from relayd.captures.source import ReadOptions
from relayd.cli.options.problem_flags import flag_type
from relayd.cli.options.quantities import parse_count, parse_terminals


def add_capture_flags(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group(
        "capture", "A NAME may reach into a variable: run.h1, users{2}, packets(1:100).csi."
    )
    for name in ("h1", "h2"):
        group.add_argument(
            f"--{name}",
            default=name,
            metavar="NAME",
            help=f"the variable with terminal {name[1]}'s channels (default: {name})",
        )
    for i in (1, 2):
        group.add_argument(
            f"--g{i}",
            metavar="NAME",
            help=f"the variable with terminal {i}'s downlinks, laid out as its channels are",
        )
    group.add_argument(
        "--channels",
        metavar="NAME",
        help="the variable with every terminal's channels, or the one to take from each of two "
        "files (default: the only one that could be)",
    )
    group.add_argument(
        "--axes",
        type=flag_type(parse_axes),
        help="the channels' axes in the file's order, from: rows, frames, symbols, subcarriers, "
        "antennas, terminals, and iq for (real, imaginary) pairs; length 1 needs no name",
    )
    group.add_argument(
        "--terminals",
        type=flag_type(parse_terminals),
        metavar="I,K",
        help="which two to take from the terminals axis, counted from 0",
    )
    group.add_argument(
        "--occupied",
        metavar="NAME",
        help="the variable that marks the rows to solve (default: occupied, if there is one)",
    )
    group.add_argument(
        "--n-subcarriers",
        type=flag_type(partial(parse_count, lowest=1)),
        metavar="N",
        help="rows in a frame (default: the variable n_subcarriers, if there is one)",
    )
    group.add_argument(
        "--trim", action="store_true", help="keep only the whole frames that both terminals have"
    )
    group.add_argument(
        "--columns",
        type=flag_type(parse_columns),
        help="for a CSV file with no header: how its columns nest, such as terminals,antennas,iq, "
        "or a name for each, such as time,h1_0,h2_0",
    )
    group.add_argument(
        "--decimal",
        choices=("point", "comma"),
        help="a CSV file's decimal mark, where the file leaves doubt",
    )


def collect_read_options(arguments: argparse.Namespace) -> ReadOptions:
    return ReadOptions(
        **{field.name: getattr(arguments, field.name) for field in fields(ReadOptions)}
    )
