"""Turn the cells of a CSV file into numbers, with either decimal mark."""

import math
import re
from collections.abc import Iterable

from relayd.captures.source import Decimal
from relayd.common.text import UNSIGNED, parse_complex, parse_real, quoted, tidy

_MARKS: dict[Decimal, str] = {"point": ".", "comma": ","}
_MISSING = {"", "na", "n/a", "#n/a", "null", "none"}
# A spreadsheet writes these in its own language.
_TRUTH = {
    **dict.fromkeys(("true", "yes", "wahr", "vrai", "verdadero", "vero"), 1.0),
    **dict.fromkeys(("false", "no", "falsch", "faux", "falso"), 0.0),
}
_MARKED_NUMBER = re.compile(r"(?<![\d.,])\d*[.,][\d.,]*(?:[eE][+-]?\d+)?")
_MAY_BE_THOUSANDS = re.compile(r"[1-9]\d{0,2}[.,]\d{3}")
_GROUP_GAP = re.compile(r"(?<=\d)['\u00a0\u2009\u202f\u2019](?=\d{3}(?!\d))")
_GROUPED = {
    "point": re.compile(r"[1-9]\d{0,2}(?:,\d{3})+(?:\.\d*)?"),
    "comma": re.compile(r"[1-9]\d{0,2}(?:\.\d{3})+(?:,\d*)?"),
}
# C++ and Fortran write a complex number as (1.5,-2).
PAIR = re.compile(rf"\s*\(\s*([+-]?{UNSIGNED})\s*,\s*([+-]?{UNSIGNED})\s*\)\s*", re.IGNORECASE)
# Julia writes it as 1.5 - 2im, or in single precision as 1.5f0 - 2.0f0im.
_JULIAS_EXPONENT = re.compile(r"(?<=\d)f(?=-?\d)")


class AmbiguousNumberError(ValueError):
    """A number that has two readings, which puts the whole file in doubt."""


def detect_decimal(cells: Iterable[tuple[int, str]], delimiter: str) -> Decimal:
    """The mark of the first number, among (line, cell) pairs, that has only one reading."""
    ambiguity = None
    for line, cell in cells:
        if "." in cell and PAIR.fullmatch(cell):
            return "point"
        if not is_number(re.sub("[.,]", "", cell)):
            continue
        for number in _MARKED_NUMBER.findall(cell):
            mark: Decimal = "comma" if number.rfind(",") > number.rfind(".") else "point"
            if number.count(_MARKS[mark]) > 1:
                continue
            # Where the comma separates columns, the point is the decimal mark by custom.
            if not _MAY_BE_THOUSANDS.fullmatch(number) or (delimiter, mark) == (",", "point"):
                return mark
            ambiguity = ambiguity or f"line {line}: {number} may be a fraction or thousands"
    if ambiguity:
        raise ValueError(f"{ambiguity}; pass --decimal point or --decimal comma")
    return "point"


def is_number(cell: str) -> bool:
    try:
        _parse_gain(cell)
    except ValueError:
        return False
    return True


def is_number_with_either_mark(cell: str) -> bool:
    return is_number(cell.replace(",", ".")) or bool(PAIR.fullmatch(cell))


def _parse_gain(cell: str) -> complex:
    if cell.rstrip().endswith("im"):
        cell = _JULIAS_EXPONENT.sub("e", cell.rstrip().removesuffix("m"))
    return parse_complex(cell)


class CellReader:
    """Reads cells with one decimal mark. Unless the user `stated` it, a doubt is an error."""

    def __init__(self, decimal: Decimal, stated: bool) -> None:
        self._decimal = decimal
        self._stated = stated
        self._other = _MARKS["comma" if decimal == "point" else "point"]

    def real(self, cell: str) -> float:
        number = self._with_point(cell)
        if "_" not in number:
            try:
                return float(number)
            except ValueError:
                pass
        if cell.strip().casefold() in _MISSING:
            return math.nan
        try:
            return parse_real(number)
        except ValueError:
            raise ValueError(f"{quoted(cell.strip())} is not a number") from None

    def complex(self, cell: str) -> complex:
        if cell.strip().casefold() in _MISSING:
            return math.nan
        # Among decimal commas, (1,5) is a spreadsheet's -1.5.
        if (pair := PAIR.fullmatch(tidy(cell))) and (self._decimal == "point" or "." in cell):
            return complex(float(pair[1]), float(pair[2]))
        number = self._with_point(cell)
        try:
            return _parse_gain(number)
        except ValueError:
            raise ValueError(
                f"{quoted(cell.strip())} is not a number such as 0.5, 1-2j or 1-2i"
            ) from None

    def truth(self, cell: str) -> float:
        value = _TRUTH.get(cell.strip().casefold())
        if value is None and is_number(cell.replace(",", ".")):
            value = self.real(cell)
        if value is None or value not in (0, 1):
            raise ValueError(f"{quoted(cell.strip())} is not 0, 1, false or true")
        return value

    def _with_point(self, cell: str) -> str:
        if not cell.isascii() or "'" in cell:
            cell = _GROUP_GAP.sub("", tidy(cell))
        if self._other in cell and is_number(re.sub("[.,]", "", cell)):
            cell = _MARKED_NUMBER.sub(self._resolve_other_mark, cell)
        return cell.replace(",", ".")

    def _resolve_other_mark(self, match: re.Match[str]) -> str:
        """Deal with the mark that is not the file's decimal one."""
        number = match[0]
        if self._other not in number:
            return number
        if not _GROUPED[self._decimal].fullmatch(number):
            if self._stated:
                raise ValueError(f"{quoted(number)} does not fit --decimal {self._decimal}")
            return number
        if not self._stated and _MAY_BE_THOUSANDS.fullmatch(number):
            raise AmbiguousNumberError(
                f"{number} may be a fraction or thousands; pass --decimal point or --decimal comma"
            )
        return number.replace(self._other, "")
