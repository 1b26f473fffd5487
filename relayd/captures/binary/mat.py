"""Read MATLAB files up to v7 with SciPy, which loads a whole variable at a time."""

import math
import struct
import zlib
from collections.abc import Iterator
from functools import cache
from typing import IO, Any, NamedTuple

import numpy as np

from relayd.captures.source import failing_as
from relayd.captures.tree import (
    Cell,
    LazyArray,
    Node,
    Shape,
    Struct,
    Unsupported,
    check_size,
    in_memory,
)
from relayd.common.extras import require

_DAMAGED = "it is a damaged MATLAB file"
# From MathWorks' "MAT-File Format": an element's type, an array's classes, and its complex flag.
_COMPRESSED = 15
_CELL = 1
_STRUCT = 2
_DOUBLE = 6
_NUMERIC = range(6, 16)
_OPAQUE = 17
_COMPLEX = 0x800
_FILE_HEADER_BYTES = 128
_HEAD_BYTES = 4096


class _VariableHeader(NamedTuple):
    shape: Shape
    flags: int
    unpacked_bytes: int


def read_mat(file: IO[bytes], size: int) -> Struct:
    matlab = require("scipy.io.matlab", "mat", "reading a .mat file")
    with failing_as(_DAMAGED):
        version, _ = matlab.matfile_version(file)
        # A v4 file holds only matrices, and none of them is packed.
        headers = dict(_headers(file, size)) if version else {}
        names = list(headers) if version else [name for name, *_ in matlab.whosmat(file)]

    @cache
    def load(name: str) -> Any:
        with failing_as(_DAMAGED):
            return matlab.loadmat(file, variable_names=[name])[name]

    def field(name: str) -> Node:
        if name not in headers:
            return _node(load(name))
        shape, flags, unpacked_bytes = headers[name]
        kind = flags & 0xFF
        is_complex = bool(flags & _COMPLEX)
        if kind not in (_CELL, _STRUCT, *_NUMERIC):
            return Unsupported()
        # MATLAB stores whole numbers in fewer bytes than they take once they are loaded.
        entry_bytes = (8 if kind == _DOUBLE else 4) * (2 if is_complex else 1)
        check_size(f"{name}, unpacked,", max(unpacked_bytes, math.prod(shape) * entry_bytes))
        if kind in _NUMERIC:
            return LazyArray(shape, is_complex, lambda slices: np.asarray(load(name))[slices])
        return _node(load(name))

    return Struct(names, field)


def _node(value: Any) -> Node:
    # Objects, function handles and sparse matrices have types of their own.
    if type(value) is not np.ndarray:
        return Unsupported()
    if value.dtype.kind in "biufc":
        return in_memory(value)
    items = value.ravel(order="F")
    fields = value.dtype.names
    if fields:
        cell = Cell(value.shape, lambda i: Struct(fields, lambda name: _node(items[i][name])))
        return cell.item(0) if value.size == 1 else cell
    return (
        Cell(value.shape, lambda i: _node(items[i])) if value.dtype.kind == "O" else Unsupported()
    )


def _headers(file: IO[bytes], size: int) -> Iterator[tuple[str, _VariableHeader]]:
    """SciPy's own listing fails on a string, datetime or table, and omits what is complex."""
    file.seek(_FILE_HEADER_BYTES - 2)
    order = "<" if file.read(2) == b"IM" else ">"
    position = _FILE_HEADER_BYTES
    while position < size:
        file.seek(position)
        head = file.read(_HEAD_BYTES)
        kind, length = struct.unpack_from(f"{order}II", head)
        position += 8 + length
        if position > size:
            raise ValueError("it ends in the middle of a variable")
        if kind == _COMPRESSED:
            head = zlib.decompressobj().decompress(head[8:], _HEAD_BYTES)
        unpacked_bytes, flags = struct.unpack_from(f"{order}4xI8xI", head)
        elements = _elements(head[24:], order)
        sizes = b"" if flags & 0xFF == _OPAQUE else next(elements)
        shape = struct.unpack(f"{order}{len(sizes) // 4}I", sizes)
        # The one variable without a name holds the insides of the objects.
        if name := next(elements).decode("latin-1"):
            yield name, _VariableHeader(shape, flags, unpacked_bytes)


def _elements(data: bytes, order: str) -> Iterator[bytes]:
    while True:
        tag, length = struct.unpack_from(f"{order}II", data)
        # Up to four bytes share eight with their tag.
        start, length = (4, tag >> 16) if tag >> 16 else (8, length)
        yield data[start : start + length]
        data = data[-(-(start + length) // 8) * 8 :]
