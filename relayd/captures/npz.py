"""Read NumPy's .npz archives, without ever unpickling."""

import tokenize
import zipfile
import zlib
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from relayd.captures.source import Choices, Variables, check_size, pick_variables

# What zipfile and NumPy raise for damaged data. A header can also ask for absurd memory.
_DAMAGE = (
    zipfile.BadZipFile,
    zlib.error,
    tokenize.TokenError,
    EOFError,
    MemoryError,
    OSError,
    RuntimeError,
    SyntaxError,
)


def read_npz(path: Path, choices: Choices) -> Variables:
    with path.open("rb") as file:
        try:
            with zipfile.ZipFile(file) as archive:
                members = {item.filename.removesuffix(".npy"): item for item in archive.infolist()}
                return pick_variables(members, lambda name: _load(archive, members[name]), choices)
        except _DAMAGE as error:
            raise ValueError(f"it is damaged, or not from numpy.savez: {error}") from None


def _load(archive: zipfile.ZipFile, member: zipfile.ZipInfo) -> NDArray[Any]:
    name = member.filename.removesuffix(".npy")
    check_size(f"{name}, unpacked,", member.file_size)
    with archive.open(member) as file:
        try:
            return np.lib.format.read_array(file, allow_pickle=False)
        except ValueError as error:
            if "allow_pickle" in str(error):
                raise ValueError(
                    f"{name} holds pickled Python objects, which could run code and are never "
                    "loaded; save it as an array of numbers"
                ) from None
            raise ValueError(f"{name} is damaged: {error}") from None
