"""Join real and imaginary parts that were saved apart: in two arrays, or in a record's fields."""

import re
from collections.abc import Collection
from typing import Any

import numpy as np
from numpy.typing import NDArray

from relayd.captures.tree import UNNAMED, Cell, LazyArray, Node, Struct, Unsupported, as_array

_PART_WORDS = (("real", "imag"), ("real", "imaginary"), ("re", "im"), ("r", "i"), ("i", "q"))
_GAP = "[-_./ ]"
# As in h_re or hRe, re_h, and h_re_1.
_PLACES = [
    (re.compile(place, re.IGNORECASE), imaginary)
    for real, imaginary in _PART_WORDS
    for place in (f"{_GAP}?({real})$", f"^({real}){_GAP}?", f"{_GAP}({real})(?={_GAP})")
]


def with_parts_joined(struct: Struct) -> Struct:
    """The same tree, in which h1_re and h1_im also answer to h1, at every depth."""
    parts = _find_parts(struct.names)

    def field(name: str) -> Node:
        return _join_fields(struct, *parts[name]) if name in parts else _inside(struct.field(name))

    return Struct([*struct.names, *parts], field, parts)


def _inside(node: Node) -> Node:
    if isinstance(node, Cell):
        return Cell(node.shape, lambda i: _inside(node.item(i)))
    return with_parts_joined(node) if isinstance(node, Struct) else node


def _find_parts(names: Collection[str]) -> dict[str, tuple[str, str]]:
    """Each pair of parts under the name that they share, unless something else has that name."""
    exact = {name: name for name in names}
    by_lower_case = {name.lower(): name for name in names}
    parts: dict[str, tuple[str, str]] = {}
    for name in names:
        for place, word in _PLACES:
            if match := place.search(name):
                other = name[: match.start(1)] + word + name[match.end(1) :]
                shared = name[: match.start()] + name[match.end() :] or UNNAMED
                # H_re belongs with H_im, even if there is an h_im.
                twin = exact.get(other) or by_lower_case.get(other.lower())
                if twin and shared.lower() not in by_lower_case:
                    parts.setdefault(shared, (name, twin))
    return parts


def _join_fields(struct: Struct, *names: str) -> LazyArray | Unsupported:
    try:
        real, imaginary = (as_array(struct.field(name), name) for name in names)
    except ValueError as error:
        return Unsupported(f"cannot be joined from its parts: {error}")
    if real.is_complex or imaginary.is_complex or real.shape != imaginary.shape:
        return Unsupported(
            f"cannot be joined from {' and '.join(names)}, which are not real arrays of one shape"
        )
    return LazyArray(real.shape, True, lambda at: _join(real.read(at), imaginary.read(at)))


def as_numbers(array: LazyArray, dtype: np.dtype[Any]) -> LazyArray | Unsupported:
    """An array of that type as it is, or as complex numbers if its records hold two parts."""
    if dtype.kind in "biufc":
        return array
    fields = {name.casefold(): name for name in dtype.names or ()}
    names = next(([fields[w] for w in pair] for pair in _PART_WORDS if {*pair} == {*fields}), [])
    if not names or any(dtype[name].kind not in "biuf" for name in names):
        return Unsupported()

    def join(records: NDArray[Any]) -> NDArray[Any]:
        return _join(*(records[name] for name in names))

    return LazyArray(array.shape, True, lambda at: join(array.read(at)))


def _join(real: NDArray[Any], imaginary: NDArray[Any]) -> NDArray[Any]:
    # Multiplying by 1j would turn one infinite part into NaN in the other.
    joined = np.empty(real.shape, np.result_type(real.dtype, imaginary.dtype, np.complex64))
    joined.real, joined.imag = real, imaginary
    return joined
