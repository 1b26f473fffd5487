"""Write a solution's arrays, under their own names, as .npz, .mat or CSV."""

from dataclasses import fields
from pathlib import Path
from types import ModuleType
from typing import Any, BinaryIO

import numpy as np
from numpy.typing import NDArray

from relayd.captures.atomic import check_destination, replacing
from relayd.captures.extras import require
from relayd.captures.source import OnProgress
from relayd.model import Solution, Status

_CELLS_AT_ONCE = 2**16


def check_results_path(path: Path) -> None:
    check_destination(path, (".npz", ".mat", ".csv"))
    if path.suffix.casefold() == ".mat":
        _scipy_io()


def named_arrays(solution: Solution) -> dict[str, Any]:
    values = {field.name: getattr(solution, field.name) for field in fields(solution)}
    return {name: value for name, value in values.items() if value is not None}


def write_results(path: Path, solution: Solution, on_progress: OnProgress = lambda _: None) -> None:
    arrays, suffix = named_arrays(solution), path.suffix.casefold()
    with replacing(path) as file:
        if suffix == ".npz":
            np.savez(file, **arrays)
        elif suffix == ".mat":
            _scipy_io().savemat(file, arrays, oned_as="column")
        else:
            _write_csv(file, arrays, on_progress)


def _scipy_io() -> ModuleType:
    return require("scipy.io", "mat", "writing a .mat file")


def _write_csv(file: BinaryIO, arrays: dict[str, NDArray[Any]], on_progress: OnProgress) -> None:
    status = arrays.pop("status")
    header, blocks = ["status"], []
    # The figures go first, where a spreadsheet shows them.
    for name, array in sorted(arrays.items(), key=lambda item: item[1].ndim > 1):
        if array.ndim == 1:
            header.append(name)
        else:
            entries = np.ndindex(array.shape[1:3])
            header += [f"{name}_{i}_{k}_{part}" for i, k in entries for part in ("re", "im")]
        blocks.append(np.ascontiguousarray(array).view(array.real.dtype).reshape(len(status), -1))
    file.write((",".join(header) + "\n").encode())

    step = max(1, _CELLS_AT_ONCE // len(header))
    for start in range(0, len(status), step):
        on_progress(start / len(status))
        names = (Status(code).name for code in status[start : start + step].tolist())
        # Python prints the shortest digits that read back as exactly the same number.
        texts = (
            (",".join(map(str, row)) for row in b[start : start + step].tolist()) for b in blocks
        )
        file.write(
            "".join(",".join(row) + "\n" for row in zip(names, *texts, strict=True)).encode()
        )
