"""List a file's variables, with those inside its structs and cells."""

import math
from collections.abc import Callable, Iterator
from functools import partial
from itertools import islice

from relayd.captures.tree import (
    MAX_DEPTH,
    UNNAMED,
    Cell,
    LazyArray,
    Node,
    Struct,
    Unsupported,
    as_array,
    descend,
)

_MAX_LISTED = 1000
_ELEMENTS_LISTED = 4
_Entries = Iterator[tuple[str, LazyArray | Unsupported]]


def contents(root: Struct) -> dict[str, LazyArray | Unsupported]:
    """What a file holds, under names that `find` takes."""
    return dict(islice(_walk(lambda: root, "", 0), _MAX_LISTED))


def _walk(get: Callable[[], Node], name: str, depth: int, end: int = 0) -> _Entries:
    """`end` is where in `name` a subscript belongs, if not at its end."""
    try:
        node = get()
        if isinstance(node, Unsupported) or (depth > MAX_DEPTH and not isinstance(node, LazyArray)):
            yield (
                name,
                node if isinstance(node, Unsupported) else Unsupported("is nested too deeply"),
            )
        elif isinstance(node, LazyArray):
            yield name, node
        elif isinstance(node, Struct):
            for field in _listed_fields(node):
                path = f"{name}.{field}" if name else field
                if name and field == UNNAMED and field in node.parts:
                    path = name
                yield from _walk(partial(node.field, field), path, depth + 1, end)
        else:
            yield from _walk_cell(node, name, depth, end or len(name))
    except ValueError as error:
        yield name, Unsupported(f"cannot be read: {error}")


def _listed_fields(struct: Struct) -> list[str]:
    """A joined array stands for its parts, so that neither is offered as a channel."""
    hidden = set[str]()
    for name, parts in islice(struct.parts.items(), _MAX_LISTED):
        hidden.update(parts if isinstance(struct.field(name), LazyArray) else [name])
    return [name for name in struct.names if name not in hidden]


def _walk_cell(cell: Cell, name: str, depth: int, end: int) -> _Entries:
    count = math.prod(cell.shape)
    first = cell.item(0) if count else Unsupported()
    if isinstance(first, Unsupported):
        yield name, first
        return
    if isinstance(first, Struct):
        fields = _listed_fields(first)
        every = Struct(fields, lambda field: descend(cell, f".{field}") or Unsupported())
        yield from _walk(lambda: every, name, depth + 1, end)
        return
    try:
        yield name, as_array(cell, name, depth)
    except ValueError as error:
        yield name, Unsupported(f"is not one array: {error}")
        for i in range(min(count, _ELEMENTS_LISTED)):
            element = f"{name[:end]}{{{i + 1}}}{name[end:]}"
            yield from _walk(partial(cell.item, i), element, depth + 1)
