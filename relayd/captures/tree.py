"""A file's variables as a tree that is read on demand, and the names that lead into it.

A name is written as in MATLAB: `run.h1`, `users{2}`, `packets(1:100).csi`. Where it takes in
several elements of a cell or struct array, they are stacked along new leading axes.
"""

import math
import re
from collections.abc import Callable, Collection, Mapping
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from numpy.typing import NDArray

MAX_BYTES = 2**30
# For an array with no name: that of a .npy file, or one whose parts are just "real" and "imag".
UNNAMED = "array"
# References in an HDF5 file can form a loop, so nesting must have an end.
MAX_DEPTH = 16
# An entry's type is not known until it is read, so sizes assume a double or a complex64.
_TYPICAL_ENTRY_BYTES = 8
_SUBSCRIPT = re.compile(r"[({]([^(){}]*)[)}]")
_RANGE = re.compile(r"(\d{1,9})(?::(\d{1,9}))?|:")

Shape = tuple[int, ...]
Slices = tuple[slice, ...]


class LazyArray(NamedTuple):
    """An array of numbers that stays in its file. `read` takes a slice for each axis."""

    shape: Shape
    is_complex: bool
    read: Callable[[Slices], NDArray[Any]]

    def whole(self) -> NDArray[Any]:
        return self.read((slice(None),) * len(self.shape))


class Struct(NamedTuple):
    names: Collection[str]
    field: Callable[[str], "Node"]
    # The fields that are joined from two others, with the names of those.
    parts: Mapping[str, tuple[str, str]] = {}


class Cell(NamedTuple):
    """A cell array, or a struct array as a cell of structs. `item` counts in MATLAB's order."""

    shape: Shape
    item: Callable[[int], "Node"]


class Unsupported(NamedTuple):
    """Anything else. `remark` follows its name in a sentence."""

    remark: str = "is not an array of numbers"


Node: TypeAlias = LazyArray | Struct | Cell | Unsupported


def in_memory(array: NDArray[Any]) -> LazyArray:
    return LazyArray(array.shape, array.dtype.kind == "c", lambda slices: np.asarray(array[slices]))


def check_size(what: str, size: int, limit: int = MAX_BYTES) -> None:
    if size > limit:
        raise ValueError(
            f"{what} takes {-(-size // 2**20)} MiB, and the limit is {limit // 2**20} MiB; "
            "split the capture"
        )


def find(root: Struct, name: str) -> LazyArray | None:
    """The array of that name, whatever its case, or None if nothing has the name."""
    node = descend(root, name)
    return None if node is None else as_array(node, name)


def descend(node: Node, rest: str, depth: int = 0) -> Node | None:
    if not rest:
        return node
    if depth > MAX_DEPTH:
        return None
    if subscript := _SUBSCRIPT.match(rest):
        # To MATLAB, a lone struct is an array of one.
        cell = node if isinstance(node, Cell) else Cell((1, 1), lambda _: node)
        if not isinstance(node, Cell | Struct):
            return None
        return descend(_select(cell, subscript[1]), rest[subscript.end() :], depth + 1)
    if isinstance(node, Cell):
        if not math.prod(node.shape) or descend(node.item(0), rest, depth + 1) is None:
            return None
        lacking = Unsupported("is missing or empty")
        return Cell(node.shape, lambda i: descend(node.item(i), rest, depth + 1) or lacking)
    if not isinstance(node, Struct):
        return None
    rest = rest[1:] if rest[0] in "./" and rest not in node.names else rest
    # A name in an archive may hold a dot itself, so the longest one wins.
    alike = [
        name
        for name in node.names
        if rest[: len(name)].casefold() == name.casefold() and rest[len(name) :][:1] in "./({"
    ]
    alike = [name for name in alike if rest.startswith(name)] or alike
    if not alike:
        return None
    name = max(alike, key=len)
    if len(matches := [other for other in alike if len(other) == len(name)]) > 1:
        raise ValueError(f"{rest!r} could be {' or '.join(matches)}; name one exactly")
    return descend(node.field(name), rest[len(name) :], depth + 1)


def _select(cell: Cell, subscript: str) -> Node:
    ranges = [_RANGE.fullmatch(part) for part in subscript.replace(" ", "").split(",")]
    shape = cell.shape if len(ranges) > 1 else (math.prod(cell.shape),)
    slices = [
        slice(int(match[1] or 1) - 1, int(match[2] or match[1] or size))
        for match, size in zip(ranges, shape, strict=False)
        if match
    ]
    if not len(slices) == len(ranges) == len(shape) or not all(
        0 <= part.start < part.stop <= size for part, size in zip(slices, shape, strict=True)
    ):
        raise ValueError(
            f"the subscript {subscript!r} does not fit an array of shape {cell.shape}; "
            "count from 1, as in {2}, {1,2} or {1:100}"
        )
    numbers = _element_numbers(shape)[tuple(slices)]
    chosen = numbers.ravel(order="F")
    if chosen.size == 1:
        return cell.item(int(chosen[0]))
    return Cell(numbers.shape, lambda i: cell.item(int(chosen[i])))


def _element_numbers(shape: Shape) -> NDArray[np.intp]:
    return np.arange(math.prod(shape)).reshape(shape, order="F")


def as_array(node: Node, name: str, depth: int = 0) -> LazyArray:
    if isinstance(node, LazyArray):
        return node
    if isinstance(node, Struct):
        if UNNAMED in node.parts:
            return as_array(node.field(UNNAMED), name, depth)
        raise ValueError(f"{name} is a struct or a group; name one of its fields")
    if isinstance(node, Unsupported) or depth > MAX_DEPTH or not math.prod(node.shape):
        raise ValueError(
            f"{name} {(node if isinstance(node, Unsupported) else Unsupported()).remark}"
        )
    count = math.prod(node.shape)
    items = list[LazyArray]()
    for i in range(count):
        item = as_array(node.item(i), f"element {i + 1} of {name}", depth + 1)
        items.append(item)
        check_size(f"{name}, unpacked,", count * math.prod(item.shape) * _TYPICAL_ENTRY_BYTES)
        if item.shape != items[0].shape:
            raise ValueError(
                f"{name} has shape {items[0].shape} in element 1 but {item.shape} in element "
                f"{i + 1}; choose elements with a subscript such as {{1:{i}}}"
            )
    numbers = _element_numbers(node.shape).squeeze()

    def read(slices: Slices) -> NDArray[Any]:
        chosen = np.asarray(numbers[slices[: numbers.ndim]])
        parts = np.stack([items[i].read(slices[numbers.ndim :]) for i in chosen.flat])
        return parts.reshape(chosen.shape + parts.shape[1:])

    return LazyArray(numbers.shape + items[0].shape, any(item.is_complex for item in items), read)
