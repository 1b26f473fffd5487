"""Tell a file's format from its first bytes, and open it with the reader for that."""

import re
import shlex
import stat
import zlib
from contextlib import ExitStack, suppress
from pathlib import Path

from relayd.captures.binary.hdf5 import read_hdf5
from relayd.captures.binary.mat import read_mat
from relayd.captures.binary.npz import read_npy, read_npz
from relayd.captures.csv.reader import read_csv
from relayd.captures.placeholders import refuse_placeholder
from relayd.captures.source import MAX_CSV_BYTES, OnProgress, ReadOptions, Source
from relayd.captures.tree import MAX_BYTES, check_size

_CSV_SUFFIXES = (".csv", ".tsv", ".txt")
_HDF5_SUFFIXES = (".h5", ".hdf5")
_HDF5 = b"\x89HDF\r\n\x1a\n"
_GZIP = b"\x1f\x8b"
# Enough for every format's signature, and for the first lines of a file packed with gzip.
_HEAD_BYTES = 4096
# A MATLAB header ends in its version, and in two letters that tell the byte order.
_MAT_VERSION = slice(124, 128)
_MAT_BYTE_ORDER = slice(126, 128)
# HDF5's signature comes first, or after a user block such as MATLAB's.
_HDF5_OFFSETS = (0, 512)
_OCTAVE = {rb"Octave-1-": "binary", rb"# Created by Octave.*\n# name: ": "text"}


def open_source(
    path: Path,
    options: ReadOptions,
    terminal: int | None,
    stack: ExitStack,
    on_progress: OnProgress,
) -> Source:
    """`terminal` is 0 or 1 if the file holds that one alone. `stack` closes the file."""
    suffix = path.suffix.casefold()
    status = path.stat()
    if not stat.S_ISREG(status.st_mode):
        raise ValueError("it is not a regular file")
    size = status.st_size
    if size == 0:
        raise ValueError("it is empty")
    check_size("it", size, MAX_CSV_BYTES if suffix in _CSV_SUFFIXES else MAX_BYTES)
    file = stack.enter_context(path.open("rb"))
    head = file.read(_HEAD_BYTES)
    file.seek(0)
    refuse_placeholder(head)
    _refuse_what_needs_converting(path, head)
    if suffix in _CSV_SUFFIXES:
        return read_csv(path, options, terminal, stack, on_progress)
    if head.startswith(b"\x93NUMPY"):
        root, warnings = read_npy(file, size)
        return Source(path, root, "array", warnings)
    v73 = head[_MAT_VERSION] in (b"\0\2IM", b"\2\0MI")
    is_hdf5 = any(head.startswith(_HDF5, offset) for offset in _HDF5_OFFSETS)
    if v73 or is_hdf5 or suffix in _HDF5_SUFFIXES:
        root, column_major = read_hdf5(file, stack, from_matlab=v73)
        return Source(path, root, "matlab" if column_major else "array")
    if suffix in (".npz", ".npy"):
        root, warnings = read_npz(file, stack)
        return Source(path, root, "array", warnings)
    # Before v5 there was no header, and the first number is small.
    if head[_MAT_BYTE_ORDER] in (b"IM", b"MI") or (suffix == ".mat" and 0 in head[:4]):
        return Source(path, read_mat(file, size), "matlab")
    if suffix == ".mat":
        raise ValueError(
            "it is not a MATLAB file; if it is text from save -ascii, end its name in .txt"
        )
    suffixes = ", ".join((".npz", ".npy", ".mat", *_HDF5_SUFFIXES, *_CSV_SUFFIXES))
    raise ValueError(f"its format is unknown; a capture's name ends in {suffixes}")


def _refuse_what_needs_converting(path: Path, head: bytes) -> None:
    if packed := head.startswith(_GZIP):
        with suppress(zlib.error):
            head = zlib.decompressobj(wbits=31).decompress(head, _HEAD_BYTES)
    name = path.name.partition(".")[0]
    for mark, form in _OCTAVE.items():
        if re.match(mark, head):
            old, new = (
                "'" + str(file).replace("'", "''") + "'"
                for file in (path, path.with_name(f"{name}-v7.mat"))
            )
            script = f"x = load({old}); save('-v7', {new}, '-struct', 'x')"
            quoted = shlex.quote(script) if set(script) & set('"$`\\!') else f'"{script}"'
            error = ValueError(
                f"it is in Octave's own {form} format{', packed by -zip' * packed}; "
                "write it with save -v7, or convert it:"
            )
            error.add_note(f"octave --eval {quoted}")
            raise error
    if packed:
        unpacked = path.with_name(f"unpacked-{path.name.removesuffix('.gz')}")
        error = ValueError("it is packed with gzip; unpack it:")
        error.add_note(f"gunzip < {shlex.quote(str(path))} > {shlex.quote(str(unpacked))}")
        raise error
