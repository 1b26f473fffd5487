"""Text and numbers as people, editors and spreadsheets write them."""

import codecs
import re

# UTF-32 comes first: its little-endian mark begins with that of UTF-16.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
# A word processor's minus signs, and an East Asian keyboard's full-width forms.
_TO_ASCII = {0x2212: "-", 0x2013: "-"} | {0xFEE0 + code: chr(code) for code in range(0x21, 0x7F)}
UNSIGNED = r"(?:(?:\d+\.?\d*|\.\d+)(?:e[+-]?\d+)?|inf(?:inity)?|nan)"
_REAL = re.compile(rf"[+-]?{UNSIGNED}", re.IGNORECASE)
_COMPLEX = re.compile(
    rf"(?:(?P<real>[+-]?{UNSIGNED})\s*(?=[+-]))?(?P<sign>[+-]?)\s*"
    rf"(?:(?P<before>{UNSIGNED})?\s*\*?\s*[ij]|[ij]\s*\*?\s*(?P<after>{UNSIGNED}))",
    re.IGNORECASE,
)


def decode(data: bytes) -> str:
    """Text in any Unicode encoding or Western code page, with "\\n" for every line end."""
    encoding = next((name for mark, name in _MARKS if data.startswith(mark)), None)
    if encoding is None and b"\0" in data[:2]:
        encoding = "utf-16-be" if data[0] == 0 else "utf-16-le"
    try:
        text = data.decode(encoding or "utf-8")
    except UnicodeDecodeError as error:
        if encoding:
            raise ValueError(f"it is damaged {encoding.upper()} text: {error.reason}") from None
        # Numbers are ASCII in every code page, so the choice can only affect a title or a note.
        text = data.decode("cp1252", errors="replace")
    if "\0" in text:
        raise ValueError("it is not text: it holds NUL bytes")
    text = text.replace("\r\n", "\n").replace("\r", "\n")
    return text.replace("\ufeff", "").removesuffix("\x1a")


def tidy(text: str) -> str:
    return text.strip().translate(_TO_ASCII)


def parse_real(text: str) -> float:
    if not _REAL.fullmatch(tidy(text)):
        raise ValueError(f"{text.strip()!r} is not a number")
    return float(tidy(text))


def parse_complex(text: str) -> complex:
    """Read 1+2j, 1 + 2i, (1+2j), 1+j2, -i or 3."""
    number = tidy(text)
    bracketed = number.startswith("(") and number.endswith(")")
    if _REAL.fullmatch(number):
        return complex(float(number))
    # Brackets only count around an imaginary part: a spreadsheet's (3) means -3.
    match = _COMPLEX.fullmatch(number[1:-1].strip() if bracketed else number)
    if not match:
        raise ValueError(f"{text.strip()!r} is not a number such as 0.5, 1-2j or 1-2i")
    imaginary = match["sign"] + (match["before"] or match["after"] or "1")
    return complex(float(match["real"] or 0), float(imaginary))
