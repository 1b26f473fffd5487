"""Read NumPy's .npy files and .npz archives, without ever unpickling."""

import math
import zipfile
from collections.abc import Callable
from contextlib import ExitStack
from functools import cache
from typing import IO, Any

from numpy.lib import format as npy
from numpy.typing import NDArray

from relayd.captures.binary.raw import PIECE_BYTES, Spool, in_file, transposed
from relayd.captures.parts import as_numbers
from relayd.captures.source import failing_as
from relayd.captures.tree import UNNAMED, LazyArray, Node, Slices, Struct, Unsupported, check_size

_PICKLED = Unsupported(
    "holds pickled Python objects, which could run code and are never loaded; "
    "save it as an array of numbers"
)
_SAVED_AGAIN = (
    "only its {} is read, and {} more bytes are not, as after several calls of numpy.{} on one "
    "open file; join the arrays, and save them once"
)


def read_npy(file: IO[bytes], size: int) -> tuple[Struct, tuple[str, ...]]:
    """The array, and a warning if the file holds more."""
    array, end = _array("it", file, size, lambda: file)
    warnings = (_SAVED_AGAIN.format("first array", size - end, "save"),) if end < size else ()
    return Struct([UNNAMED], lambda _: array), warnings


def read_npz(file: IO[bytes], stack: ExitStack) -> tuple[Struct, tuple[str, ...]]:
    """The arrays, and a warning if the file holds more."""
    with failing_as("it is damaged, or not from numpy.savez"):
        archive = stack.enter_context(zipfile.ZipFile(file))
    members = {item.filename.removesuffix(".npy"): item for item in archive.infolist()}

    @cache
    def field(name: str) -> Node:
        check_size(f"{name}, unpacked,", members[name].file_size)
        with failing_as(f"{name} is damaged"):
            member = stack.enter_context(archive.open(members[name]))
        size = members[name].file_size
        return _array(name, member, size, cache(lambda: _unpack(name, member, Spool(stack))))[0]

    start = min((item.header_offset for item in archive.infolist()), default=0)
    warnings = (_SAVED_AGAIN.format("last archive", start, "savez"),) if start > 0 else ()
    return Struct(members, field), warnings


def _unpack(name: str, member: IO[bytes], spool: Spool) -> IO[bytes]:
    """A member can only be read from its start, and its checksum comes at its end."""
    while True:
        with failing_as(f"{name} is damaged"):
            member.seek(spool.size)
            piece = member.read(PIECE_BYTES)
        if not piece:
            return spool.file
        spool.append(piece)


def _array(
    name: str, head: IO[bytes], size: int, unpacked: Callable[[], IO[bytes]]
) -> tuple[Node, int]:
    """The array, and where it ends."""
    with failing_as(f"{name} is damaged"):
        old = npy.read_magic(head) == (1, 0)
        header = npy.read_array_header_1_0 if old else npy.read_array_header_2_0
        shape, column_major, dtype = header(head)
    if dtype.hasobject:
        return _PICKLED, size
    offset = head.tell()
    end = offset + math.prod(shape) * dtype.itemsize
    if min(shape, default=0) < 0 or end > size:
        raise ValueError(f"{name} is damaged: it is too short for its shape {shape}")
    shape = shape[::-1] if column_major else shape

    def read(slices: Slices) -> NDArray[Any]:
        return in_file(unpacked(), offset, dtype, shape).read(slices)

    array = LazyArray(shape, dtype.kind == "c", read)
    return as_numbers(transposed(array) if column_major else array, dtype), end
