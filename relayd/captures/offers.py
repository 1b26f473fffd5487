"""How surely flags are offered, and what the names in a file say about them."""

import re
from collections.abc import Sequence

_CHANNEL_WORDS = re.compile(r"h|hest|csi|cfr|ch|chan|channels?|uplinks?")


def offer_lines(flags: Sequence[str], is_likely: bool) -> list[str]:
    """`is_likely` says that something in the file speaks for the first offer."""
    first = "most likely" if is_likely else "the file does not tell; it could be"
    return [f"{'or' if i else first}: {each}" for i, each in enumerate(flags)]


def are_named_as_a_pair(first: str, second: str) -> bool:
    """Whether two names differ only in a number or a last letter, as ue1 and ue2 or h_a and h_b."""

    def stem(name: str) -> str:
        return re.sub(r"\d+|(?<=\w)_[a-z]$|(?<=\w)[ab]$", "#", name.casefold())

    return stem(first) == stem(second)


def is_named_as_a_channel(name: str) -> bool:
    field = re.split(r"[./]", name)[-1]
    return any(map(_CHANNEL_WORDS.fullmatch, re.findall("[a-z]+", field.casefold())))
