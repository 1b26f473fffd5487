"""Read MATLAB files: up to v7 with SciPy, and v7.3, which is HDF5, with h5py.

A field of a struct is named as in MATLAB: `capture.h1`.
"""

import math
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np
from numpy.typing import NDArray

from relayd.captures.extras import require
from relayd.captures.source import Choices, Variables, check_size, pick_variables

_HDF5_VERSION = 2
_SINGLE_BYTES, _DOUBLE_BYTES = 8, 16
_DAMAGE = (OSError, zlib.error, IndexError, KeyError, TypeError, RuntimeError, MemoryError)


def read_mat(path: Path, choices: Choices) -> Variables:
    matlab = require("scipy.io.matlab", "mat", "reading a .mat file")
    with path.open("rb") as file:
        if file.read(1) == b"#":
            raise ValueError("it is in Octave's text format; save it again with: save -v7")
        file.seek(0)
        try:
            version, _ = matlab.matfile_version(file)
        except (ValueError, IndexError, matlab.MatReadError) as error:
            raise ValueError(f"it is not a MATLAB file: {error}") from None
        try:
            if version == _HDF5_VERSION:
                return _read_hdf5(file, choices)
            return _read_classic(matlab, file, choices)
        except (*_DAMAGE, matlab.MatReadError) as error:
            raise ValueError(f"it is a damaged MATLAB file: {error}") from None


def _read_classic(matlab: Any, file: BinaryIO, choices: Choices) -> Variables:
    listed = {name: (shape, kind) for name, shape, kind in matlab.whosmat(file)}
    fields: dict[str, Any] = {}

    def load(name: str) -> NDArray[Any]:
        if name in fields:
            return np.asarray(fields[name])
        # The listing does not say whether an array is complex; a channel is.
        shape, kind = listed[name]
        sample_bytes = _DOUBLE_BYTES if kind == "double" else _SINGLE_BYTES
        check_size(f"{name}, unpacked,", math.prod(shape) * sample_bytes)
        return np.asarray(matlab.loadmat(file, variable_names=[name])[name])

    # A struct's size is unknown until it is loaded, so only one that the user names is opened.
    named = {
        name.split(".")[0].casefold() for name in (choices.h1, choices.h2, choices.occupied or "")
    }
    structs = [name for name, (_, kind) in listed.items() if kind == "struct"]
    for name in structs:
        if name.casefold() in named:
            fields.update(_fields(name, load(name)))
    opened = {field.split(".")[0] for field in fields}
    names = [f"{name}.FIELD" if name in structs else name for name in listed if name not in opened]
    return pick_variables([*names, *fields], load, choices)


def _fields(name: str, value: Any) -> Iterator[tuple[str, Any]]:
    if isinstance(value, np.ndarray) and value.dtype.names and value.size == 1:
        for field in value.dtype.names:
            yield from _fields(f"{name}.{field}", value[field].item())
    else:
        yield name, value


def _read_hdf5(file: BinaryIO, choices: Choices) -> Variables:
    h5py = require("h5py", "mat", "reading a MATLAB v7.3 file")
    datasets: dict[str, Any] = {}

    def note(name: str, item: Any) -> None:
        # MATLAB keeps the contents of cell arrays under "#refs#".
        if isinstance(item, h5py.Dataset) and not name.startswith("#"):
            datasets[name.replace("/", ".")] = item

    with h5py.File(file, "r") as root:
        root.visititems(note)
        return pick_variables(datasets, lambda name: _load_dataset(name, datasets[name]), choices)


def _load_dataset(name: str, dataset: Any) -> NDArray[Any]:
    # Text is stored as integers, an object as its handle, and an empty array as its shape.
    if dataset.attrs.get("MATLAB_class") == b"char" or "MATLAB_object_decode" in dataset.attrs:
        raise ValueError(f"{name} is not an array of numbers")
    if dataset.attrs.get("MATLAB_empty"):
        return np.empty((0, 0))
    check_size(f"{name}, unpacked,", dataset.nbytes)
    stored = np.asarray(dataset[()])
    if stored.dtype.names == ("real", "imag"):
        joined = np.empty(stored.shape, np.result_type(stored.dtype["real"], np.complex64))
        joined.real, joined.imag = stored["real"], stored["imag"]
        stored = joined
    # MATLAB is column-major, so HDF5 shows its axes in reverse.
    return stored.T
