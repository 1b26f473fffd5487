"""Small captures in each format."""

import h5py
import numpy as np
import scipy.io

from relayd.captures.capture import open_capture
from relayd.captures.source import ReadOptions
from relayd.study.channels import rayleigh


def channels(*shape):
    return rayleigh(np.random.default_rng(5), 2, *shape)


def read(*paths, **options):
    """The capture, with its channels as whole arrays."""
    with open_capture(paths, ReadOptions(**options)) as capture:
        rows = slice(capture.shape[0])
        warnings = tuple(text.removeprefix(f"{paths[0]}: ") for text in capture.warnings)
        return capture._replace(h1=capture.h1[rows], h2=capture.h2[rows], warnings=warnings)


def save_npz(folder, **variables):
    np.savez(folder / "capture.npz", **variables)
    return folder / "capture.npz"


def save_mat(folder, **variables):
    scipy.io.savemat(folder / "capture.mat", variables, do_compression=True)
    return folder / "capture.mat"


def save_mat73(folder, **variables):
    """As MATLAB does: a 512-byte header, reversed axes, and (real, imag) records."""
    path = folder / "capture.mat"
    with h5py.File(path, "w", userblock_size=512) as file:
        _store(file, variables)
    with path.open("r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file".ljust(116) + bytes(8) + b"\0\2IM")
    return path


def _store(group, variables):
    for name, value in variables.items():
        if isinstance(value, dict):
            _store(group.create_group(name), value)
            continue
        kind = "char" if isinstance(value, str) else "double"
        array = np.atleast_2d(list(value.encode()) if kind == "char" else value).T
        if array.dtype.kind == "c":
            array = np.rec.fromarrays([array.real, array.imag], names="real,imag")
        elif array.dtype.kind == "b":
            array = array.astype(np.uint8)
            kind = "logical"
        group.create_dataset(name, data=array).attrs["MATLAB_class"] = np.bytes_(kind)


SAVERS = (save_npz, save_mat, save_mat73)
