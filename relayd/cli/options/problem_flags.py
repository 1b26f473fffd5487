"""The values and options that the commands share, as flags and as library arguments."""

import argparse
import re
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple, TypeVar, cast

import numpy as np
from numpy.typing import ArrayLike, NDArray

from relayd.cli.options.quantities import (
    parse_count,
    parse_decibels,
    parse_matrix,
    parse_powers,
    parse_watts,
)
from relayd.common.text import parse_real
from relayd.model import Terminal, fields
from relayd.model.arguments import Options
from relayd.model.fields import FIELDS, Field
from relayd.study.channels import Scenario

_Value = TypeVar("_Value")
TERMINALS = ("terminal1", "terminal2")


class Flag(NamedTuple):
    """`parse` reads the value's text. A flag without it is a switch."""

    help: str
    required: bool
    metavar: str = ""
    parse: Callable[[str], Any] | None = None


def _matrix_or_name(text: str) -> list[list[complex]] | str:
    return text if re.match(r"[^\W\d]|/", text) else parse_matrix(text)


def _flag_for(field: Field) -> Flag:
    def parse_choice(text: str) -> str:
        if text.strip().casefold() not in field.choices:
            raise ValueError(f"{text!r} is not one of {', '.join(field.choices)}")
        return text.strip().casefold()

    by_kind: dict[int, tuple[Any, ...]] = {
        fields.SWITCH: (),
        fields.CHOICE: ("{" + ",".join(field.choices) + "}", parse_choice),
        fields.INTEGER: ("N", parse_count),
        fields.ANTENNA_VALUE: ("POWER[,...]", parse_powers),
        fields.MATRIX: ("MATRIX", _matrix_or_name),
    }
    by_unit = {
        "watts": ("POWER", parse_watts),
        "db": ("DB", parse_decibels),
        "seconds": ("SECONDS", parse_real),
    }
    number = by_unit.get(field.name.rpartition("_")[2], ("NUMBER", parse_real))
    text = field.help + (" (required)" if field.is_required else "")
    return Flag(text, field.is_required, *by_kind.get(field.kind, number))


_FLAGS = {field.name: _flag_for(field) for field in FIELDS if field.help}
TERMINAL_FLAGS = {name.partition(".")[2]: each for name, each in _FLAGS.items() if "." in name}
RELAY_FLAGS = {name: each for name, each in _FLAGS.items() if "." not in name}


def flag(name: str) -> str:
    return "--" + re.sub("[._]", "-", name)


def flag_type(parse: Callable[[str], _Value]) -> Callable[[str], _Value]:
    """`parse` for argparse, which would replace a ValueError's message with its own."""

    def convert(text: str) -> _Value:
        try:
            return parse(text)
        except ValueError as error:
            raise argparse.ArgumentTypeError(str(error)) from None

    return convert


def add_problem_flags(
    parser: argparse.ArgumentParser, defaults: Mapping[str, float] | None = None
) -> None:
    """`defaults` are for the help of required flags, where the command itself supplies a value."""
    entries = TERMINAL_FLAGS | RELAY_FLAGS
    for name, value in (defaults or {}).items():
        text = entries[name].help.replace("(required)", f"(default: {value:g})")
        entries[name] = entries[name]._replace(help=text)
    # By default argparse takes -90dBm and -1+2j for unknown flags. It has no public switch.
    parser._negative_number_matcher = re.compile(r"-(\.?\d|[ij](?![a-z]))")
    terminals = parser.add_argument_group(
        "terminals",
        "Each flag sets both terminals. For one alone, prefix it: --terminal1-tx-power-watts, "
        "--terminal2-noise-watts. A POWER is in watts, or has a unit: 200mW, 23dBm.",
    )
    for name, entry in TERMINAL_FLAGS.items():
        _add(terminals, name, entries[name])
        for terminal in TERMINALS:
            _add(terminals, f"{terminal}.{name}", entry._replace(help=argparse.SUPPRESS))
    relay = parser.add_argument_group("relay")
    for name in RELAY_FLAGS:
        _add(relay, name, entries[name])


def _add(group: argparse._ArgumentGroup, name: str, entry: Flag) -> None:
    kind: dict[str, Any] = {"action": "store_true"}
    if entry.parse:
        kind = {"type": flag_type(entry.parse), "metavar": entry.metavar}
    group.add_argument(flag(name), dest=name, default=None, help=entry.help, **kind)


class SolveParameters(NamedTuple):
    """Everything that `solve` takes but the channels."""

    terminals: list[dict[str, Any]]
    relay_noise_watts: float | None
    options: Options

    def scenario(self, *gains: ArrayLike | None) -> Scenario:
        """From h1, h2, and the two downlinks or None."""
        terminals = []
        for i, values in enumerate(self.terminals):
            own: list[Any] = [*gains[i::2]]
            if "channel_scale" in values:
                own = [None if each is None else _pairs(each) for each in own]
            terminals.append(Terminal(own[0], **values, downlink=own[1]))
        return Scenario(terminals[0], terminals[1], self.relay_noise_watts)


def collect_parameters(
    arguments: argparse.Namespace, from_file: Mapping[str, Any]
) -> SolveParameters:
    """A terminal's own flag wins over the shared flag, and any flag over the file."""
    flags = {name: value for name, value in vars(arguments).items() if value is not None}
    terminals: list[dict[str, Any]] = [{}, {}]
    missing = []
    for name, entry in TERMINAL_FLAGS.items():
        lacking = []
        for terminal, values in zip(TERMINALS, terminals, strict=True):
            own = f"{terminal}.{name}"
            value = flags.get(own, flags.get(name, from_file.get(own)))
            if value is not None:
                values[name] = value
            elif entry.required:
                lacking.append(own)
        missing += [name] if len(lacking) == len(TERMINALS) else lacking
    given = {**from_file, **flags}
    options = {name: given[name] for name in RELAY_FLAGS if name in given}
    noises = {"relay_noise_watts", "relay_noise_covariance"}
    if noises & flags.keys():
        options = {
            name: value for name, value in options.items() if name not in noises - flags.keys()
        }
    if not noises & options.keys():
        missing.append("relay_noise_watts")
    if missing:
        raise ValueError(f"missing {', '.join(map(flag, missing))}")
    return SolveParameters(
        terminals, options.pop("relay_noise_watts", None), cast(Options, options)
    )


def _pairs(channel: ArrayLike) -> NDArray[np.int16]:
    gains = np.asarray(channel)
    parts = np.stack([gains.real, gains.imag], axis=-1)
    limits = np.iinfo(np.int16)
    wrong = (parts != np.round(parts)) | (parts < limits.min) | (parts > limits.max)
    if wrong.any():
        raise ValueError(
            f"with a channel scale the channels must hold 16-bit integers, not {parts[wrong][0]:g}"
        )
    return parts.astype(np.int16)
