"""Text and numbers as people, editors and spreadsheets write them."""

import codecs
import io
import re
import unicodedata
from collections.abc import Callable, Iterator
from itertools import islice
from typing import BinaryIO

# UTF-32 comes first: its little-endian mark begins with that of UTF-16.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
# A word processor's minus signs, and an East Asian keyboard's full-width forms.
_TO_ASCII = {0x2212: "-", 0x2013: "-"} | {0xFEE0 + code: chr(code) for code in range(0x21, 0x7F)}
# No pattern may match the same characters in two ways: a long cell would take quadratic time.
UNSIGNED = r"(?:(?:\d+(?:\.\d*)?|\.\d+)(?:e[+-]?\d+)?|inf(?:inity)?|nan)"
_REAL = re.compile(rf"[+-]?{UNSIGNED}", re.IGNORECASE)
_TIMES = r"(?:\*\s*)?"
_COMPLEX = re.compile(
    rf"(?:(?P<real>[+-]?{UNSIGNED})\s*(?=[+-]))?(?P<sign>\+\s*-|[+-]?)\s*"
    rf"(?:(?:(?P<before>{UNSIGNED})\s*)?{_TIMES}[ij]|[ij]\s*{_TIMES}(?P<after>{UNSIGNED}))",
    re.IGNORECASE,
)
# A header, and up to 100 lines of titles and notes above it.
_FIRST_LINES = 101
_CHARACTERS_AT_ONCE = 2**20
MAX_QUOTED = 60


class Text:
    """A file in any Unicode encoding or Western code page, read a line at a time."""

    def __init__(self, open_file: Callable[[], BinaryIO]) -> None:
        self._open = open_file
        with open_file() as file:
            head = file.read(4)
        marked = next((name for mark, name in _MARKS if head.startswith(mark)), None)
        if marked is None and b"\0" in head[:2]:
            marked = "utf-16-be" if head[0] == 0 else "utf-16-le"
        self._codec = marked or "utf-8", "strict"
        try:
            self.line_count = self._count_lines()
        except UnicodeDecodeError as error:
            if marked:
                raise ValueError(f"it is damaged {marked.upper()} text: {error.reason}") from None
            # Numbers are ASCII in every code page, so the choice can only affect a title or a note.
            self._codec = "cp1252", "replace"
            self.line_count = self._count_lines()

    def lines(self) -> Iterator[str]:
        """With "\\n" for every line end."""
        with io.TextIOWrapper(self._open(), *self._codec) as file:
            for line in file:
                yield line.replace("\ufeff", "").removesuffix("\x1a")

    def first_lines(self, skip: str | tuple[()] = ()) -> Iterator[str]:
        """As far as a header is looked for, not counting lines that begin with `skip`."""
        return islice((line for line in self.lines() if not line.startswith(skip)), _FIRST_LINES)

    def _count_lines(self) -> int:
        count = 1
        with io.TextIOWrapper(self._open(), *self._codec) as file:
            while piece := file.read(_CHARACTERS_AT_ONCE):
                if "\0" in piece:
                    raise ValueError("it is not text: it holds NUL bytes")
                count += piece.count("\n")
        return count


def decode(data: bytes) -> str:
    return "".join(Text(lambda: io.BytesIO(data)).lines())


def printable(text: str) -> str:
    """`text` with an escape for each character that a terminal or an SVG file would not show."""
    return "".join(
        c if c.isprintable() or unicodedata.category(c) == "Zs" else escaped(c) for c in text
    )


def escaped(character: str) -> str:
    # Python keeps each byte of a file's name that is not UTF-8 as a surrogate.
    if "\udc80" <= character <= "\udcff":
        return f"\\x{ord(character) & 0xFF:02x}"
    return ascii(character)[1:-1]


def quoted(text: str) -> str:
    """A user's value, short enough for an error message."""
    return repr(text if len(text) <= MAX_QUOTED else text[:MAX_QUOTED] + "...")


def tidy(text: str) -> str:
    return text.strip().translate(_TO_ASCII)


def parse_real(text: str) -> float:
    if not _REAL.fullmatch(tidy(text)):
        raise ValueError(f"{quoted(text.strip())} is not a number")
    return float(tidy(text))


def parse_complex(text: str) -> complex:
    """Read 1+2j, 1 + 2i, (1+2j), 1+j2, -i, 3, or 1+-2j as old NumPy wrote it."""
    number = tidy(text)
    bracketed = number.startswith("(") and number.endswith(")")
    if _REAL.fullmatch(number):
        return complex(float(number))
    # Brackets only count around an imaginary part: a spreadsheet's (3) means -3.
    match = _COMPLEX.fullmatch(number[1:-1].strip() if bracketed else number)
    if not match:
        raise ValueError(f"{quoted(text.strip())} is not a number such as 0.5, 1-2j or 1-2i")
    imaginary = match["sign"][-1:] + (match["before"] or match["after"] or "1")
    return complex(float(match["real"] or 0), float(imaginary))
