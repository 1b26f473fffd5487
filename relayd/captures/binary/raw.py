"""Arrays that lie in a file as plain bytes, and so can be read and written in pieces."""

import math
from contextlib import ExitStack, suppress
from functools import partial
from pathlib import Path
from tempfile import SpooledTemporaryFile, gettempdir
from typing import IO, Any

import numpy as np
from numpy.typing import NDArray

from relayd.captures.tree import LazyArray, Shape, Slices

PIECE_BYTES = 2**23


def in_file(file: IO[bytes], offset: int, dtype: np.dtype[Any], shape: Shape) -> LazyArray:
    return LazyArray(shape, dtype.kind == "c", partial(_read, file, offset, dtype, shape))


def transposed(array: LazyArray) -> LazyArray:
    return array._replace(shape=array.shape[::-1], read=lambda slices: array.read(slices[::-1]).T)


def _read(
    file: IO[bytes], offset: int, dtype: np.dtype[Any], shape: Shape, slices: Slices
) -> NDArray[Any]:
    # A memory map would be simpler, but all of it counts against a limit on address space.
    if not shape:
        return _read(file, offset, dtype, (1,), (slice(None),)).reshape(())
    ranges = [range(size)[part] for size, part in zip(shape, slices, strict=True)]
    found = np.empty([len(indices) for indices in ranges], dtype)
    if not found.size:
        return found
    stride = math.prod(shape[1:]) * dtype.itemsize
    step = max(1, PIECE_BYTES // stride)
    for done in range(0, len(found), step):
        start = offset + ranges[0][done] * stride
        piece = found[done : done + step]
        if stride > PIECE_BYTES:
            piece[0] = _read(file, start, dtype, shape[1:], slices[1:])
        else:
            file.seek(start)
            numbers = np.frombuffer(file.read(len(piece) * stride), dtype)
            piece[:] = numbers.reshape(len(piece), *shape[1:])[:, *slices[1:]]
    return found


class Spool:
    """Bytes that move from memory to a nameless temporary file once there are many."""

    def __init__(self, stack: ExitStack, folder: Path | None = None) -> None:
        self._folder = str(folder) if folder else None
        self.size = 0
        self.file: IO[bytes] = SpooledTemporaryFile(PIECE_BYTES, dir=self._folder)  # noqa: SIM115
        stack.callback(self._close)

    def append(self, data: bytes) -> None:
        try:
            self.size += self.file.write(data)
            self.file.flush()
        except OSError as error:
            folder = self._folder or gettempdir()
            raise OSError(f"cannot write a temporary file in {folder}: {error.strerror}") from None

    def _close(self) -> None:
        # On a full disk, closing fails again, and would hide the error that names the folder.
        with suppress(OSError):
            self.file.close()
