"""Powers, decibels and channels as an engineer types them, and as relayd prints them."""

import math
import re

from relayd.common.text import UNSIGNED, parse_complex, parse_real, quoted, tidy

_WATTS = {"": 1.0, "w": 1.0, "kw": 1e3, "mw": 1e-3, "uw": 1e-6, "μw": 1e-6, "nw": 1e-9}
_WATTS |= {"pw": 1e-12, "fw": 1e-15}
_DECIBEL_REFERENCES = {"dbw": 1.0, "dbm": 1e-3}
_QUANTITY = re.compile(rf"(?P<number>[+-]?{UNSIGNED})\s*(?P<unit>[^\W\d]*)", re.IGNORECASE)
# "1 -2j" is two gains to MATLAB, and how NumPy may print one.
_ONE_GAIN_OR_TWO = re.compile(
    rf"(?:^|\s)[+-]?{UNSIGNED}\s+[+-]{UNSIGNED}?[ij](?:\s|$)", re.IGNORECASE
)


def parse_watts(text: str) -> float:
    match = _QUANTITY.fullmatch(tidy(text))
    # "MW" would be megawatts, and is more likely a slip for milliwatts.
    unit = match["unit"].casefold() if match and match["unit"] != "MW" else None
    if match and unit in _DECIBEL_REFERENCES:
        try:
            return _DECIBEL_REFERENCES[unit] * math.pow(10, float(match["number"]) / 10)
        except OverflowError:
            raise ValueError(f"{quoted(text)} is too large") from None
    if match and unit in _WATTS:
        watts = float(match["number"]) * _WATTS[unit]
        if watts < 0:
            number = float(match["number"])
            raise ValueError(f"{quoted(text)} is negative; for decibels write {number:g}dBm")
        return watts
    raise ValueError(f"{quoted(text)} is not a power such as 0.2, 0.2W, 200mW, 23dBm or -7dBW")


def parse_decibels(text: str) -> float:
    match = _QUANTITY.fullmatch(tidy(text))
    if not match or match["unit"].casefold() not in ("", "db"):
        raise ValueError(f"{quoted(text)} is not a ratio in decibels, such as 10, 9.5 or -3dB")
    return float(match["number"])


def parse_count(text: str, lowest: int = 0) -> int:
    number = parse_real(text)
    if not (number >= lowest and number.is_integer()):
        raise ValueError(f"{quoted(text)} is not a whole number of at least {lowest}")
    return int(number)


def parse_terminals(text: str) -> tuple[int, int]:
    indices = text.split(",")
    if len(indices) != 2:
        raise ValueError(f"{quoted(text)} is not two terminals, counted from 0, such as 0,2")
    return parse_count(indices[0]), parse_count(indices[1])


def parse_channel(text: str) -> list[complex]:
    """Gains separated by commas, by semicolons or by spaces, with or without brackets."""
    inner = " ".join(tidy(text).split())
    if inner.startswith("[") and inner.endswith("]"):
        inner = inner[1:-1].strip()
    if "," in inner and ";" in inner:
        raise ValueError(
            f"{quoted(text)} has both commas and semicolons; write decimals with a point"
        )
    if "," in inner or ";" in inner:
        return [parse_complex(gain) for gain in re.split("[,;]", inner)]
    if _ONE_GAIN_OR_TWO.search(inner):
        raise ValueError(f"spaces leave {quoted(text)} ambiguous; separate the gains with commas")
    return [parse_complex(gain) for gain in re.sub(" ?([+-]) ", r"\1", inner).split() or [""]]


def parse_powers(text: str) -> list[float]:
    """One power, or several between commas."""
    return [parse_watts(each) for each in tidy(text).removeprefix("[").removesuffix("]").split(",")]


def parse_matrix(text: str) -> list[list[complex]]:
    """Rows of gains, with semicolons between the rows."""
    inner = tidy(text).removeprefix("[").removesuffix("]")
    rows = [parse_channel(row) for row in inner.split(";")]
    if any(len(row) != len(rows) for row in rows):
        raise ValueError(f"{quoted(text)} is not a square matrix such as '2, 1j; -1j, 3'")
    return rows


def format_watts(watts: float) -> str:
    return f"{watts:.6g} W ({10 * math.log10(watts) + 30:.2f} dBm)" if watts > 0 else "0 W"
