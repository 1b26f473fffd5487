"""Parsers for settings. Each takes text, or a value of TOML's own types, and states its rule."""

import math
import re
from collections.abc import Callable
from pathlib import Path

from relayd.server.config.addresses import Address, TcpAddress, parse_address, parse_tcp_address
from relayd.wire.limits import MIB

# The clocks' resolution, and longer than any radio would wait.
_MIN_SECONDS = 1e-9
_MAX_SECONDS = 3600
# Any less is too near to underflow to compute with.
_MIN_WATTS = 1e-300
# MB and GB are left out, because tools disagree on whether they are powers of 1000.
_SIZE = re.compile(r"(\d{1,18}) ?(?:([kmg])(?:ib?)?)?", re.ASCII)
_SIZE_UNITS = {None: 1, "k": 2**10, "m": 2**20, "g": 2**30}
_BOOLEANS = {
    **dict.fromkeys(("true", "yes", "on", "1"), True),
    **dict.fromkeys(("false", "no", "off", "0"), False),
}


def boolean(value: object) -> bool:
    try:
        return _BOOLEANS[str(value).strip().lower()]
    except KeyError:
        raise ValueError("must be true or false") from None


def integer(lowest: int, highest: int) -> Callable[[object], int]:
    def parse(value: object) -> int:
        number = _number(value)
        if not (number.is_integer() and lowest <= number <= highest):
            raise ValueError(f"must be an integer from {lowest} to {highest}")
        return int(number)

    return parse


def size(lowest: int, highest: float = math.inf) -> Callable[[object], int]:
    def parse(value: object) -> int:
        match = _SIZE.fullmatch(str(value).strip().lower())
        count = int(match[1]) * _SIZE_UNITS[match[2]] if match else 0
        if not lowest <= count <= highest:
            most = f" and at most {highest // MIB} MiB" if highest < math.inf else ""
            raise ValueError(
                f"must be at least {lowest // MIB} MiB{most}, in bytes or with KiB, MiB or GiB"
            )
        return count

    return parse


def seconds(value: object) -> float:
    number = _number(value)
    if not _MIN_SECONDS <= number <= _MAX_SECONDS:
        raise ValueError(f"must be a positive number of seconds, at most {_MAX_SECONDS}")
    return number


def time_limit(value: object) -> float:
    return math.inf if _number(value) == math.inf else seconds(value)


def watts(value: object) -> float:
    number = _number(value)
    if not number >= _MIN_WATTS:
        raise ValueError("must be a positive number of watts (not dB or dBm)")
    return number


def choice(*choices: str) -> Callable[[object], str]:
    def parse(value: object) -> str:
        word = str(value).strip().lower()
        if word not in choices:
            raise ValueError(f"must be one of {', '.join(choices)}")
        return word

    return parse


def path(value: object) -> Path:
    if not isinstance(value, str) or not value.strip() or not value.isprintable():
        raise ValueError("must be a path")
    return Path(value.strip())


def addresses(value: object) -> tuple[Address, ...]:
    words = _words(value)
    if not words:
        raise ValueError("must hold at least one address")
    return tuple(map(parse_address, words))


def cpus(value: object) -> tuple[int, ...]:
    words = _words(value)
    if not (words and all(word.isdecimal() for word in words)):
        raise ValueError("must be CPU numbers with commas between them")
    return tuple(map(int, words))


def tcp_address_or_off(value: object) -> TcpAddress | None:
    word = str(value).strip()
    return None if word.lower() == "off" else parse_tcp_address(word, "off or HOST:PORT")


def _words(value: object) -> list[str]:
    """From a list, or from text with commas between its items."""
    items = value if isinstance(value, list) else [value]
    return [word.strip() for item in items for word in str(item).split(",")]


def _number(value: object) -> float:
    """NaN, which no range holds, for anything that is not a number."""
    try:
        return float(str(value))
    except ValueError:
        return math.nan
