"""Read the JSON problem of `relayd solve`, whose keys are the library's argument names."""

import json
import sys
from collections.abc import Collection
from pathlib import Path
from typing import Any

from relayd.captures.placeholders import refuse_placeholder
from relayd.cli.options.problem_flags import RELAY_FLAGS, TERMINAL_FLAGS, TERMINALS, Flag
from relayd.cli.options.quantities import parse_channel, parse_powers, parse_watts
from relayd.common.text import decode, parse_complex, parse_real, quoted

_MAX_BYTES = 2**20
# No 64-bit integer is longer.
_MAX_INTEGER_DIGITS = 19


def read_problem(source: str) -> dict[str, Any]:
    """The values in a file, or in standard input for "-", under names like terminal1.channel."""
    if source == "-":
        data = sys.stdin.buffer.read(_MAX_BYTES + 1)
        source = "standard input"
    else:
        with Path(source).open("rb") as file:
            data = file.read(_MAX_BYTES + 1)
    try:
        if len(data) > _MAX_BYTES:
            raise ValueError("it is over 1 MiB; for many rows use relayd replay")
        refuse_placeholder(data)
        text = decode(data)
        if not text.strip():
            raise ValueError("it is empty")
        return _flatten(json.loads(text, parse_int=_integer, object_pairs_hook=_without_repeats))
    except json.JSONDecodeError as error:
        rest = error.doc[error.pos :].strip().partition("\n")[0]
        found = f"it has {quoted(rest)}" if rest else "it ends"
        raise ValueError(f"{source}: it is not valid JSON: {error}, where {found}") from None
    except RecursionError as error:
        raise ValueError(f"{source}: it is not valid JSON: {error}") from None
    except ValueError as error:
        raise ValueError(f"{source}: {error}") from None


def _integer(digits: str) -> float:
    # Python takes quadratic time over a long integer, or refuses it in words of its own.
    return int(digits) if len(digits) <= _MAX_INTEGER_DIGITS else float(digits)


def _without_repeats(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    members: dict[str, Any] = {}
    for key, value in pairs:
        if key in members:
            raise ValueError(f"the key {key!r} appears twice")
        members[key] = value
    return members


def _flatten(document: Any) -> dict[str, Any]:
    values = {}
    for key, value in _members("the problem", document, (*TERMINALS, *RELAY_FLAGS)).items():
        if key in RELAY_FLAGS:
            values[key] = _value(key, value, RELAY_FLAGS[key])
            continue
        for name, own in _members(key, value, ("channel", "downlink", *TERMINAL_FLAGS)).items():
            values[f"{key}.{name}"] = _value(f"{key}.{name}", own, TERMINAL_FLAGS.get(name))
    return values


def _members(name: str, value: Any, known: Collection[str]) -> dict[str, Any]:
    if not isinstance(value, dict):
        raise ValueError(f"{name} must be an object with keys from: {', '.join(known)}")
    for key in value:
        if key not in known:
            raise ValueError(f"{name} has the unknown key {key!r}; it takes: {', '.join(known)}")
    return {key: member for key, member in value.items() if member is not None}


def _value(name: str, value: Any, entry: Flag | None) -> Any:
    try:
        if entry is None:
            return _channel(value)
        if entry.metavar == "MATRIX" and isinstance(value, list):
            return _matrix(value)
        if entry.parse is parse_powers and isinstance(value, list):
            return [parse_watts(_text(each)) for each in value]
        if entry.parse:
            return entry.parse(_text(value))
        if not isinstance(value, bool):
            raise ValueError(f"{_text(value)!r} is not true or false, without quotes")
    except ValueError as error:
        raise ValueError(f"{name}: {error}") from None
    return value


def _channel(value: Any) -> list[complex]:
    if isinstance(value, str):
        return parse_channel(value)
    if not isinstance(value, list) or not value:
        raise ValueError("it must be a list with one gain for each antenna")
    return [_gain(gain) for gain in value]


def _matrix(value: list[Any]) -> list[list[complex]]:
    rows = [_channel(row) for row in value]
    if not rows or any(len(row) != len(rows) for row in rows):
        raise ValueError("it must be a list of rows, with a row and a column for each antenna")
    return rows


def _gain(value: Any) -> complex:
    # As protobuf writes a gain in JSON, where a part that is zero is left out.
    if isinstance(value, dict) and value.keys() <= {"re", "im"}:
        value = [value.get("re", 0), value.get("im", 0)]
    for keys in (("real", "imag"), ("real", "imaginary")):
        if isinstance(value, dict) and value.keys() == set(keys):
            value = [value[key] for key in keys]
    if isinstance(value, list) and len(value) == 2:
        return complex(*(parse_real(_text(part)) for part in value))
    if isinstance(value, list | dict):
        raise ValueError(f'{_text(value)} is not a gain such as 0.5, "1-2j" or [1, -2]')
    return parse_complex(_text(value))


def _text(value: Any) -> str:
    return value if isinstance(value, str) else json.dumps(value)
