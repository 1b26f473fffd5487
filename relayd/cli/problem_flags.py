"""The values and options that `solve` and `replay` share, as flags and as library arguments."""

import argparse
import re
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple, TypeVar, cast

import numpy as np
from numpy.typing import ArrayLike, NDArray

from relayd.captures.text import parse_real
from relayd.cli.quantities import parse_count, parse_decibels, parse_watts
from relayd.model import Terminal
from relayd.model.arguments import METHODS, ROBUST_METHODS, Options
from relayd.model.slot import MATRIX_FORMATS
from relayd.study.channels import Scenario

_Value = TypeVar("_Value")
TERMINALS = ("terminal1", "terminal2")


class Setting(NamedTuple):
    """`parse` reads the value's text. A setting without it is a switch."""

    help: str
    metavar: str = ""
    parse: Callable[[str], Any] | None = None
    required: bool = False


def _choice(choices: Mapping[str, object], purpose: str) -> Setting:
    def parse(text: str) -> str:
        if text.strip().casefold() not in choices:
            raise ValueError(f"{text!r} is not one of {', '.join(choices)}")
        return text.strip().casefold()

    return Setting(purpose, "{" + ",".join(choices) + "}", parse)


TERMINAL_SETTINGS = {
    "tx_power_watts": Setting("transmit power (required)", "POWER", parse_watts, True),
    "noise_watts": Setting("noise power at its receiver (required)", "POWER", parse_watts, True),
    "sinr_target_db": Setting("the SINR that it must get (required)", "DB", parse_decibels, True),
    "csi_error": Setting("bound on the norm of its channel's error", "NORM", parse_real),
    "channel_scale": Setting("its channel is 16-bit integers, times this", "GAIN", parse_real),
}
RELAY_SETTINGS = {
    "relay_noise_watts": Setting("noise power at each antenna (required)", "POWER", parse_watts),
    "method": _choice(METHODS, "how to minimise the power (default: cg)"),
    "iterations": Setting("conjugate-gradient iterations", "N", parse_count),
    "max_power_watts": Setting("limit on each row's power", "POWER", parse_watts),
    "max_slot_power_watts": Setting("limit on the sum over a frame", "POWER", parse_watts),
    "best_effort": Setting("come as near the targets as --max-power-watts allows"),
    "robust_method": _choice(ROBUST_METHODS, "how to allow for --csi-error (default: optimize)"),
    "ignore_echo": Setting("channel errors leave no echo: the terminals estimate it"),
    "matrix_format": _choice(MATRIX_FORMATS, "the matrix's number format"),
    "return_gains": Setting("also give each gain transpose(h_i) A h_k"),
}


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


def add_settings(parser: argparse.ArgumentParser) -> None:
    # By default argparse takes -90dBm and -1+2j for unknown flags. It has no public switch.
    parser._negative_number_matcher = re.compile(r"-(\.?\d|[ij](?![a-z]))")
    terminals = parser.add_argument_group(
        "terminals",
        "Each flag sets both terminals. For one alone, prefix it: --terminal1-tx-power-watts, "
        "--terminal2-noise-watts. A POWER is in watts, or has a unit: 200mW, 23dBm.",
    )
    for name, setting in TERMINAL_SETTINGS.items():
        _add(terminals, name, setting)
        for terminal in TERMINALS:
            _add(terminals, f"{terminal}.{name}", setting._replace(help=argparse.SUPPRESS))
    relay = parser.add_argument_group("relay")
    for name, setting in RELAY_SETTINGS.items():
        _add(relay, name, setting)


def _add(group: argparse._ArgumentGroup, name: str, setting: Setting) -> None:
    kind: dict[str, Any] = {"action": "store_true"}
    if setting.parse:
        kind = {"type": flag_type(setting.parse), "metavar": setting.metavar}
    group.add_argument(flag(name), dest=name, default=None, help=setting.help, **kind)


class Settings(NamedTuple):
    """Everything that `solve` takes but the channels."""

    terminals: list[dict[str, Any]]
    relay_noise_watts: float
    options: Options

    def scenario(self, h1: ArrayLike, h2: ArrayLike) -> Scenario:
        first, second = (
            Terminal(_pairs(channel) if "channel_scale" in values else channel, **values)
            for channel, values in zip((h1, h2), self.terminals, strict=True)
        )
        return Scenario(first, second, self.relay_noise_watts)


def collect_settings(arguments: argparse.Namespace, from_file: Mapping[str, Any]) -> Settings:
    """A terminal's own flag wins over the shared flag, and any flag over the file."""
    flags = {name: value for name, value in vars(arguments).items() if value is not None}
    terminals: list[dict[str, Any]] = [{}, {}]
    missing = []
    for name, setting in TERMINAL_SETTINGS.items():
        lacking = []
        for terminal, values in zip(TERMINALS, terminals, strict=True):
            own = f"{terminal}.{name}"
            value = flags.get(own, flags.get(name, from_file.get(own)))
            if value is not None:
                values[name] = value
            elif setting.required:
                lacking.append(own)
        missing += [name] if len(lacking) == len(TERMINALS) else lacking
    given = {**from_file, **flags}
    options = {name: given[name] for name in RELAY_SETTINGS if name in given}
    if "relay_noise_watts" not in options:
        missing.append("relay_noise_watts")
    if missing:
        raise ValueError(f"missing {', '.join(map(flag, missing))}")
    return Settings(terminals, options.pop("relay_noise_watts"), cast(Options, options))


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
