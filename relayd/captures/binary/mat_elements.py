"""Find the variables in a MATLAB file of v5 to v7, and correct what Octave writes wrongly.

The numbers are from MathWorks' "MAT-File Format". SciPy's own listing fails on a string, datetime
or table, and omits what is complex.
"""

import re
import struct
import zlib
from collections.abc import Iterator
from contextlib import suppress
from itertools import islice
from typing import IO, NamedTuple

from relayd.captures.tree import Shape

# Types of element.
_INT32 = 5
_UINT32 = 6
_MATRIX = 14
_COMPRESSED = 15
# Classes of array, in the low byte of its flags, and two of the other flags.
CELL = 1
STRUCT = 2
_TEXT = 4
SPARSE = 5
DOUBLE = 6
_UINT8 = 9
NUMERIC = range(6, 16)
_OPAQUE = 17
_CLASS_BITS = 0xFF
_LOGICAL = 0x200
_COMPLEX = 0x800

_FILE_HEADER_BYTES = 128
# An element begins with a tag of its type and length, and is padded to a multiple of the tag.
_TAG_BYTES = 8
# An array's flags follow two tags, and its dimensions follow the flags and one more word.
_FLAGS_OFFSET = 16
_DIMENSIONS_OFFSET = 24
# Enough for an array's flags, dimensions and name, even if they are compressed.
_HEAD_BYTES = 4096
# Octave counts 4 bytes too many for each text of 3 or 4 characters, which takes 56 bytes or more.
_BYTES_FOR_EACH_EXCESS_BYTE = 12


class Variable(NamedTuple):
    name: str
    shape: Shape
    array_class: int
    is_complex: bool
    unpacked_bytes: int
    start: int = 0  # in the file
    end: int = 0


class MatFile:
    def __init__(self, file: IO[bytes], size: int) -> None:
        self._file = file
        self._size = size
        self._header = self._read(0, _FILE_HEADER_BYTES)
        self._order = "<" if self._header.endswith(b"IM") else ">"
        self._from_octave = b"Octave" in self._header

    def variables(self) -> Iterator[Variable]:
        """In the file's order. After Octave's -append, a name comes more than once."""
        start = _FILE_HEADER_BYTES
        while start < self._size:
            head = self._read(start, start + _HEAD_BYTES)
            kind, length = struct.unpack_from(f"{self._order}II", head)
            variable = self._describe(self._unpacked(head, _HEAD_BYTES))
            end = start + _TAG_BYTES + length
            may_hold_text = variable.array_class in (CELL, STRUCT, _TEXT)
            if self._from_octave and kind == _MATRIX and may_hold_text:
                end = self._true_end(start, end)
            if end > self._size:
                raise ValueError("it ends in the middle of a variable")
            # The one variable without a name holds the insides of the objects.
            if variable.name:
                yield variable._replace(start=start, end=end)
            start = end

    def with_only(self, variable: Variable) -> bytes:
        """A file of that variable alone. In the whole file, SciPy would stop at its first copy."""
        data = self._read(variable.start, variable.end)
        if self._from_octave and variable.array_class in (CELL, STRUCT):
            data = self._with_sparse_marked(
                self._unpacked(data, _TAG_BYTES + variable.unpacked_bytes)
            )
        return self._header + data

    def _read(self, start: int, end: int) -> bytes:
        self._file.seek(start)
        return self._file.read(end - start)

    def _words(self, *words: int) -> bytes:
        return struct.pack(f"{self._order}{len(words)}I", *words)

    def _unpacked(self, data: bytes, most_bytes: int) -> bytes:
        if not data.startswith(self._words(_COMPRESSED)):
            return data
        return zlib.decompressobj().decompress(data[_TAG_BYTES:], most_bytes)

    def _describe(self, head: bytes) -> Variable:
        unpacked_bytes, flags = struct.unpack_from(f"{self._order}4xI8xI", head)
        elements = (data for _, data in self._elements(head))
        sizes = b"" if flags & _CLASS_BITS == _OPAQUE else next(elements)
        return Variable(
            name=next(elements).decode("latin-1"),
            shape=struct.unpack(f"{self._order}{len(sizes) // 4}I", sizes),
            array_class=SPARSE if self._is_unmarked_sparse(head) else flags & _CLASS_BITS,
            is_complex=bool(flags & _COMPLEX),
            unpacked_bytes=unpacked_bytes,
        )

    def _elements(self, array: bytes) -> Iterator[tuple[int, bytes]]:
        """The type and the data of each element of an array, after its flags."""
        position = _DIMENSIONS_OFFSET
        while True:
            kind, length = struct.unpack_from(f"{self._order}II", array, position)
            start = position + _TAG_BYTES
            # Up to four bytes share eight with their tag, whose first word then has the length too.
            if kind >> 16:
                length, kind = divmod(kind, 1 << 16)
                start = position + _TAG_BYTES // 2
            yield kind, array[start : start + length]
            position = -(-(start + length) // _TAG_BYTES) * _TAG_BYTES

    def _array_starts(self, data: bytes, flags: bytes = b"") -> Iterator[int]:
        """Where the tags of an array, and of its flags, stand in `data`."""
        tags = re.escape(self._words(_MATRIX)), re.escape(self._words(_UINT32, _TAG_BYTES) + flags)
        return (match.start() for match in re.finditer(b"....".join(tags), data, re.DOTALL))

    def _true_end(self, start: int, stated_end: int) -> int:
        """Of a variable whose length Octave may have overstated, as it does for short texts."""
        earliest = stated_end - (stated_end - start) // _BYTES_FOR_EACH_EXCESS_BYTE
        window = self._read(earliest, stated_end + _HEAD_BYTES)
        for offset in self._array_starts(window):
            # The arrays inside a variable have no name, so a name begins the next one.
            with suppress(struct.error):
                is_named = self._describe(window[offset : offset + _HEAD_BYTES]).name
                if is_named and earliest + offset <= stated_end:
                    return earliest + offset
        return min(stated_end, self._size) if earliest <= self._size else stated_end

    def _is_unmarked_sparse(self, head: bytes) -> bool:
        """Octave gives a sparse logical matrix a full one's class. Its row indices betray it."""
        if not head.startswith(self._words(_UINT8 | _LOGICAL), _FLAGS_OFFSET):
            return False
        _dimensions, _name, (kind, _) = islice(self._elements(head), 3)
        return kind == _INT32

    def _with_sparse_marked(self, data: bytes) -> bytes:
        marked = bytearray(data)
        flags = self._words(SPARSE)
        for start in self._array_starts(data, self._words(_UINT8 | _LOGICAL)):
            if self._is_unmarked_sparse(data[start : start + _HEAD_BYTES]):
                marked[start + _FLAGS_OFFSET : start + _FLAGS_OFFSET + len(flags)] = flags
        return bytes(marked)
