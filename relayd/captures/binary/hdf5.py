"""Read HDF5 with h5py: plain, as MATLAB's v7.3, and as Octave's -hdf5."""

import math
from contextlib import ExitStack
from functools import cache, partial
from typing import IO, Any

import numpy as np
from numpy.typing import NDArray

from relayd.captures.binary.raw import transposed
from relayd.captures.parts import as_numbers
from relayd.captures.source import failing_as
from relayd.captures.tree import (
    Cell,
    LazyArray,
    Node,
    Slices,
    Struct,
    Unsupported,
    check_size,
    in_memory,
)
from relayd.common.extras import require
from relayd.common.text import quoted

_DAMAGED = "it is a damaged HDF5 file"
_EMPTY = in_memory(np.empty((0, 0)))
_EXTERNAL = Unsupported("is kept in another file, which is not opened")


def read_hdf5(file: IO[bytes], stack: ExitStack, from_matlab: bool) -> tuple[Struct, bool]:
    """The file's variables, and whether MATLAB or Octave wrote them."""
    h5py = require("h5py", "mat", "reading an HDF5 or MATLAB v7.3 file")
    with failing_as(_DAMAGED):
        root = stack.enter_context(h5py.File(file, "r"))
        reader = _Reader(h5py, root, from_matlab)
        from_octave = any("OCTAVE_NEW_FORMAT" in item.attrs for item in reader.members(root))
        return reader.struct(root), from_matlab or from_octave


class _Reader:
    def __init__(self, h5py: Any, root: Any, from_matlab: bool) -> None:
        self._h5py = h5py
        self._root = root
        self._from_matlab = from_matlab

    def members(self, group: Any) -> list[Any]:
        return [group[name] for name in group if self._is_internal(group, name)]

    def struct(self, group: Any) -> Struct:
        # MATLAB keeps the contents of cells under "#refs#", and of objects under "#subsystem#".
        names = [name for name in group if isinstance(name, str) and not name.startswith("#")]
        return Struct(names, cache(lambda name: self._open(group, name)))

    def _is_internal(self, group: Any, name: Any) -> bool:
        link = group.get(name, getlink=True)
        return not isinstance(link, self._h5py.ExternalLink) and group.get(name) is not None

    def _open(self, group: Any, key: Any) -> Node:
        with failing_as(_DAMAGED):
            if isinstance(key, str) and not self._is_internal(group, key):
                return _EXTERNAL
            item = group[key]
            node = self._octave(item) if "OCTAVE_NEW_FORMAT" in item.attrs else self._node(item)
            item = item.get("value") if isinstance(item, self._h5py.Group) else item
            size = item.nbytes if isinstance(item, self._h5py.Dataset) else 0
        check_size(f"{key if isinstance(key, str) else 'an element'}, unpacked,", size)
        return node

    def _node(self, item: Any) -> Node:
        attributes = item.attrs
        # Text is stored as integers, an object as its handle, and an empty array as its shape.
        if attributes.get("MATLAB_class") == b"char" or any(
            f"MATLAB_{mark}" in attributes for mark in ("object_decode", "sparse")
        ):
            return Unsupported()
        if attributes.get("MATLAB_empty"):
            return _EMPTY
        if isinstance(item, self._h5py.Group):
            # Each field of a struct array is like a cell array, but has no class.
            fields = self.members(item) if self._from_matlab else []
            if fields and all(self._refers(f) and "MATLAB_class" not in f.attrs for f in fields):
                return _struct_array(self.struct(item))
            return self.struct(item)
        if self._refers(item):
            references = cache(lambda: self._read(item, ()).ravel())
            return Cell(item.shape[::-1], lambda i: self._open(self._root, references()[i]))
        return self._numbers(item, self._from_matlab)

    def _octave(self, variable: Any) -> Node:
        kind = variable["type"][()].decode()
        value = variable["value"]
        if "OCTAVE_EMPTY_MATRIX" in variable.attrs:
            return _EMPTY
        if kind == "cell":
            shape = tuple(value["dims"][()].tolist())[::-1]
            if math.prod(shape) != len(value) - 1:
                raise ValueError("a cell array lacks elements")
            # The elements' names are padded with zeros to one length.
            names = sorted((name for name in value if name != "dims"), key=lambda n: int(n[1:]))
            return Cell(shape, lambda i: self._open(value, names[i]))
        if kind == "scalar struct":
            return self.struct(value)
        if kind == "struct":
            return _struct_array(self.struct(value))
        return Unsupported() if "string" in kind else self._numbers(value, column_major=True)

    def _refers(self, item: Any) -> bool:
        is_dataset = isinstance(item, self._h5py.Dataset)
        return is_dataset and self._h5py.check_ref_dtype(item.dtype) is self._h5py.Reference

    def _numbers(self, item: Any, column_major: bool) -> Node:
        if not isinstance(item, self._h5py.Dataset) or item.shape is None:
            return Unsupported()
        if item.external or item.is_virtual:
            return _EXTERNAL
        array = LazyArray(item.shape, item.dtype.kind == "c", partial(self._read, item))
        # HDF5 shows the axes of a column-major array in reverse.
        return as_numbers(transposed(array) if column_major else array, item.dtype)

    def _read(self, dataset: Any, slices: Slices) -> NDArray[Any]:
        try:
            with failing_as(_DAMAGED):
                return np.asarray(dataset[slices])
        except ValueError:
            # Only now, because a writer may list a filter and then leave it unused.
            if missing := self._missing_filters(dataset):
                raise ValueError(
                    f"{dataset.name} is compressed with HDF5 filter {' and '.join(missing)}, which "
                    "needs a plugin; set HDF5_PLUGIN_PATH to a folder that holds it, such as that "
                    "of the hdf5plugin package, or save the file with gzip"
                ) from None
            raise

    def _missing_filters(self, dataset: Any) -> list[str]:
        with failing_as(_DAMAGED):
            properties = dataset.id.get_create_plist()
            filters = map(properties.get_filter, range(properties.get_nfilters()))
            # A filter's name may go on, after a semicolon, with its home page.
            names = {each[0]: each[-1].partition(b";")[0].decode("latin-1") for each in filters}
            return [
                f"{number} ({quoted(name)})" if name else str(number)
                for number, name in names.items()
                if not self._h5py.h5z.filter_avail(number)
            ]


def _struct_array(fields: Struct) -> Node:
    """Both programs store a struct array as a struct of cell arrays."""
    cells = {name: cell for name in fields.names if isinstance(cell := fields.field(name), Cell)}
    shapes = {cell.shape for cell in cells.values()}
    if len(shapes) != 1:
        return Unsupported()
    return Cell(shapes.pop(), lambda i: Struct(cells, lambda name: cells[name].item(i)))
