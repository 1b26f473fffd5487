"""Write a solution's arrays, under their own names, as .npz, .mat or CSV."""

import shutil
import zipfile
from contextlib import ExitStack
from dataclasses import fields
from pathlib import Path
from types import ModuleType
from typing import Any, BinaryIO

import numpy as np
from numpy.typing import NDArray

from relayd.captures.binary.raw import PIECE_BYTES, Spool, in_file
from relayd.captures.source import OnProgress
from relayd.captures.tree import LazyArray
from relayd.common.atomic import check_destination, replacing
from relayd.common.extras import require
from relayd.model import Solution, Status

_CELLS_AT_ONCE = 2**16


def check_results_path(path: Path) -> None:
    check_destination(path, (".npz", ".mat", ".csv"))
    if path.suffix.casefold() == ".mat":
        _scipy_io()


def named_arrays(solution: Solution) -> dict[str, Any]:
    values = {field.name: getattr(solution, field.name) for field in fields(solution)}
    return {name: value for name, value in values.items() if value is not None}


class ResultWriter:
    """Solved rows, which wait in temporary files beside `path` until they are all there."""

    def __init__(self, path: Path, stack: ExitStack, has_time_limit: bool = False) -> None:
        self._path = path
        self._has_time_limit = has_time_limit
        self._stack = stack
        self._rows = 0
        self._spools: dict[str, Spool] = {}
        self._empty: dict[str, NDArray[Any]] = {}

    def append(self, part: Solution) -> None:
        for name, values in named_arrays(part).items():
            if name == "is_time_limited" and not self._has_time_limit:
                continue
            if name in ("antenna_power_watts", "is_time_limited"):
                # Each row carries its frame's values, so that every array is indexed alike.
                values = np.broadcast_to(values, (len(part.status), *np.shape(values)))
            if name not in self._spools:
                self._spools[name] = Spool(self._stack, self._path.resolve().parent)
                self._empty[name] = values[:0].copy()
            self._spools[name].append(values.astype(self._empty[name].dtype, copy=False).tobytes())
        self._rows += len(part.status)

    def write(self, on_progress: OnProgress) -> None:
        arrays = {
            name: in_file(self._spools[name].file, 0, empty.dtype, (self._rows, *empty.shape[1:]))
            for name, empty in self._empty.items()
        }
        suffix = self._path.suffix.casefold()
        with replacing(self._path) as file:
            if suffix == ".npz":
                self._write_npz(file, arrays, on_progress)
            elif suffix == ".mat":
                whole = {name: array.whole() for name, array in arrays.items()}
                _scipy_io().savemat(file, whole, oned_as="column")
            else:
                _write_csv(file, arrays, on_progress)

    def _write_npz(self, file: BinaryIO, arrays: dict[str, LazyArray], report: OnProgress) -> None:
        with zipfile.ZipFile(file, "w") as archive:
            for name, spool in self._spools.items():
                report(file.tell() / sum(each.size for each in self._spools.values()))
                header = np.lib.format.header_data_from_array_1_0(self._empty[name])
                with archive.open(f"{name}.npy", "w", force_zip64=True) as member:
                    shape = arrays[name].shape
                    np.lib.format.write_array_header_1_0(member, header | {"shape": shape})
                    spool.file.seek(0)
                    shutil.copyfileobj(spool.file, member, PIECE_BYTES)


def _scipy_io() -> ModuleType:
    return require("scipy.io", "mat", "writing a .mat file")


def _write_csv(file: BinaryIO, arrays: dict[str, LazyArray], on_progress: OnProgress) -> None:
    status = arrays.pop("status").whole()
    # The figures go first, where a spreadsheet shows them.
    arrays = dict(sorted(arrays.items(), key=lambda item: len(item[1].shape) > 1))
    header = ["status"]
    for name, array in arrays.items():
        if len(array.shape) == 1:
            header.append(name)
        elif len(array.shape) == 2:
            header += [f"{name}_{i}" for i in range(array.shape[1])]
        else:
            entries = np.ndindex(array.shape[1:3])
            header += [f"{name}_{i}_{k}_{part}" for i, k in entries for part in ("re", "im")]
    file.write((",".join(header) + "\n").encode())

    step = max(1, _CELLS_AT_ONCE // len(header))
    for start in range(0, len(status), step):
        on_progress(start / len(status))
        rows = slice(start, start + step)
        names = (Status(code).name for code in status[rows].tolist())
        texts = (_cells(array, rows) for array in arrays.values())
        file.write(
            "".join(",".join(row) + "\n" for row in zip(names, *texts, strict=True)).encode()
        )


def _cells(array: LazyArray, rows: slice) -> list[str]:
    values = array.read((rows, *(slice(None) for _ in array.shape[1:])))
    if values.dtype == bool:
        # Programs that read only numbers would stop at True.
        values = values.astype(np.uint8)
    parts = values.view(values.real.dtype).reshape(len(values), -1)
    # Python prints the shortest digits that read back as exactly the same number.
    return [",".join(map(str, row)) for row in parts.tolist()]
