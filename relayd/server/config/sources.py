"""Gather the settings from flags, RELAYD_* variables and a TOML file, in that order."""

import argparse
import codecs
import difflib
import json
import re
import tomllib
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import fields
from pathlib import Path
from typing import Any

from relayd.server.config import parsers
from relayd.server.config.settings import Settings
from relayd.wire.files import read_small_file

_FIELDS = {field.name: field for field in fields(Settings)}
_VARIABLES = {f"RELAYD_{name.upper()}": name for name in _FIELDS}
_CONFIG_VARIABLE = "RELAYD_CONFIG"
# Kubernetes sets all but the first kind for any Service named relayd or relayd-SOMETHING. Its
# RELAYD_PORT holds a URL; one that holds a number is an operator's guess at a setting.
_NOT_SETTINGS = re.compile(
    r"RELAYD_(CONFIG=|CACHE_DIR=|(\w+_)?(SERVICE_(HOST|PORT\w*)=|PORT_\d+_\w+=|PORT=\w+://))"
)
_UNDECODED = re.compile(r"[\udc80-\udcff]")
# UTF-32's little-endian mark starts with UTF-16's, so it is tried first.
_MARKS = (
    ((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE), "utf-32"),
    ((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE), "utf-16"),
)

# How alike a misspelt name must be to be suggested. All variables share RELAYD_, so they need more.
_KEY_SIMILARITY = 0.6
_VARIABLE_SIMILARITY = 0.8

# A setting's name, its value as given, and how to name the place that gave it.
_Given = tuple[str, object, str]


def add_setting_flags(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--config", metavar="FILE", help="a TOML file of settings")
    for name, field in _FIELDS.items():
        about = field.metadata
        default = about["default"]
        text = str(default).lower() if isinstance(default, bool) else default
        shown = "" if default is None else f" (default: {text})"
        how: dict[str, Any] = {"metavar": about["metavar"]}
        if about["parse"] is parsers.boolean:
            how = {"action": argparse.BooleanOptionalAction}
        elif about["parse"] is parsers.addresses:
            how["action"] = "append"
        parser.add_argument(_flag(name), help=about["help"] + shown, **how)


def load_settings(flags: Mapping[str, Any], environment: Mapping[str, str]) -> Settings:
    """Raise a ValueError of one line that names the first thing wrong, even if it is overridden."""
    return Settings(**load_values(flags, environment))


def load_values(flags: Mapping[str, Any], environment: Mapping[str, str]) -> dict[str, Any]:
    """The settings that are given, each checked alone."""
    config = flags.get("config") or environment.get(_CONFIG_VARIABLE)
    given = [
        *(_from_file(Path(config)) if config else ()),
        *_from_environment(environment),
        *((name, flags[name], _flag(name)) for name in _FIELDS if flags.get(name) is not None),
    ]
    values = {}
    for name, value, origin in given:
        try:
            values[name] = _FIELDS[name].metadata["parse"](value)
        except UnicodeError:
            raise ValueError(f"{origin} is not ASCII, which needs a UTF-8 locale") from None
        except ValueError as error:
            shown = value[0] if isinstance(value, list) and len(value) == 1 else value
            raise ValueError(f"{origin} {error}, not {shown!r:.200}") from None
    return values


def as_toml(settings: Settings) -> str:
    """The settings as a file that gives the same settings again."""
    lines = []
    for name, field in _FIELDS.items():
        value = getattr(settings, name)
        if field.metadata["parse"] is parsers.addresses:
            value = [str(address) for address in value]
        elif field.metadata["parse"] is parsers.cpus and value:
            value = list(value)
        elif value is None and field.default is not None:
            value = "off"
        elif not isinstance(value, int | float | None):
            value = str(value)
        text = repr(value) if isinstance(value, float) else json.dumps(value, ensure_ascii=False)
        lines.append(f"# {name} is not set" if value is None else f"{name} = {text}")
    return "\n".join(lines)


def _flag(name: str) -> str:
    return "--" + name.replace("_", "-")


def _from_environment(environment: Mapping[str, str]) -> Iterator[_Given]:
    for variable, value in environment.items():
        if variable in _VARIABLES:
            # Compose and systemd files pass an empty value for one that is not set.
            if value.strip():
                yield _VARIABLES[variable], value, variable
        elif variable.startswith("RELAYD_") and not _NOT_SETTINGS.match(f"{variable}={value}"):
            hint = _suggestion(variable, [*_VARIABLES, _CONFIG_VARIABLE], _VARIABLE_SIMILARITY)
            raise ValueError(f"unknown variable {variable!r}{hint}")


def _from_file(path: Path) -> Iterator[_Given]:
    text = _read_text(path)
    try:
        table = tomllib.loads(text)
    except (ValueError, RecursionError) as error:
        raise ValueError(f"{path} is not valid TOML: {error}{_syntax_hint(text, error)}") from None
    for key, value in table.items():
        if isinstance(value, dict):
            raise ValueError(f"{path}: unknown table {key!r}; every setting is a top-level key")
        if key not in _FIELDS:
            hint = _suggestion(key.lower(), _FIELDS, _KEY_SIMILARITY)
            raise ValueError(f"{path}: unknown key {key!r}{hint}")
        if _UNDECODED.search(json.dumps(value, ensure_ascii=False, default=str)):
            raise ValueError(f"{path}: {key} is not Unicode; save the file as UTF-8")
        yield key, value, f"{path}: {key}"


def _read_text(path: Path) -> str:
    data = read_small_file(path, "a configuration")
    encoding = next((name for marks, name in _MARKS if data.startswith(marks)), "utf-8-sig")
    try:
        # A legacy code page does no harm in a comment. In a value it is refused, not guessed at.
        text = data.decode(encoding, "surrogateescape")
    except UnicodeDecodeError:
        raise ValueError(f"{path} is damaged {encoding.upper()}; save it as UTF-8") from None
    if "\0" in text:
        raise ValueError(f"{path} looks like UTF-16 with no byte-order mark; save it as UTF-8")
    return re.sub(r"\r+\n?", "\n", text)


def _syntax_hint(text: str, error: Exception) -> str:
    match = re.search(r"at line (\d+)", str(error))
    line = text.split("\n")[int(match[1]) - 1 if match else -1]
    if re.search("[‘’“”]", line):
        return "; use straight quotes, not curly ones"
    if "\\" in line:
        return "; put a path with backslashes in single quotes"
    return f": {line.strip()!r:.100}" if line.strip() else ""


def _suggestion(word: str, known: Iterable[str], cutoff: float) -> str:
    close = difflib.get_close_matches(word, known, 1, cutoff)
    return f"; did you mean {close[0]}?" if close else "; `relayd serve --help` lists the settings"
