"""Read MATLAB files up to v7 with SciPy, which loads a whole variable at a time."""

import io
import math
from functools import cache
from typing import IO, Any

import numpy as np

from relayd.captures.binary.mat_elements import CELL, DOUBLE, NUMERIC, SPARSE, STRUCT, MatFile
from relayd.captures.source import failing_as
from relayd.captures.tree import (
    Cell,
    LazyArray,
    Node,
    Struct,
    Unsupported,
    check_size,
    in_memory,
)
from relayd.common.extras import require

_DAMAGED = "it is a damaged MATLAB file"
_SPARSE = Unsupported("is a sparse matrix; save it as full(...) of itself")


def read_mat(file: IO[bytes], size: int) -> Struct:
    """Of several variables with one name the last counts, as it does in Octave."""
    matlab = require("scipy.io.matlab", "mat", "reading a .mat file")
    with failing_as(_DAMAGED):
        version, _ = matlab.matfile_version(file)
        if not version:
            # A v4 file holds only matrices, and none of them is packed.
            matrices = matlab.loadmat(file)
            return Struct(list(matrices), lambda name: _node(matrices[name]))
        mat_file = MatFile(file, size)
        variables = {variable.name: variable for variable in mat_file.variables()}

    @cache
    def load(name: str) -> Any:
        with failing_as(_DAMAGED):
            alone = io.BytesIO(mat_file.with_only(variables[name]))
            return matlab.loadmat(alone, variable_names=[name])[name]

    def field(name: str) -> Node:
        variable = variables[name]
        if variable.array_class not in (CELL, STRUCT, *NUMERIC):
            return _SPARSE if variable.array_class == SPARSE else Unsupported()
        # MATLAB stores whole numbers in fewer bytes than they take once they are loaded.
        part_bytes = np.dtype(np.float64 if variable.array_class == DOUBLE else np.float32).itemsize
        loaded_bytes = math.prod(variable.shape) * part_bytes * (2 if variable.is_complex else 1)
        check_size(f"{name}, unpacked,", max(variable.unpacked_bytes, loaded_bytes))
        if variable.array_class in NUMERIC:
            return LazyArray(
                variable.shape, variable.is_complex, lambda slices: np.asarray(load(name))[slices]
            )
        return _node(load(name))

    return Struct(list(variables), field)


def _node(value: Any) -> Node:
    # Objects, function handles and sparse matrices have types of their own.
    if type(value) is not np.ndarray:
        return _SPARSE if hasattr(value, "toarray") else Unsupported()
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
