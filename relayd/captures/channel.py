"""One terminal's channel as rows of antennas, read from its file a block at a time."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from relayd.captures.axes.layout import AxisLayout
from relayd.captures.source import Source, errors_with_path
from relayd.captures.tree import LazyArray

# 32 MiB of complex128, which bounds the memory that a channel takes.
BLOCK_ENTRIES = 2**21


class Channel:
    """Like a complex array of shape (rows, antennas), with one frame after another."""

    def __init__(
        self, source: Source, array: LazyArray, layout: AxisLayout, terminal_index: int
    ) -> None:
        """`terminal_index` is its position on the terminals axis, if there is one."""
        if "iq" in layout.roles and (layout.size("iq") != 2 or array.is_complex):
            raise ValueError("the iq axis of --axes must hold two real numbers")
        self.source = source
        self.array = array
        self.layout = layout
        self.terminal_index = terminal_index
        # Blocks are cut along the slowest axis of the rows.
        self._outer = layout.row_axes[:1]
        inner_rows = layout.rows // (layout.shape[self._outer[0]] if self._outer else 1)
        self._step = max(1, BLOCK_ENTRIES // (inner_rows * layout.antennas))
        self._block_rows = self._step * inner_rows
        self._kept: dict[int, NDArray[Any]] = {}

    def __getitem__(self, rows: slice | NDArray[np.intp]) -> NDArray[Any]:
        """Some rows, at least one, in ascending order."""
        if isinstance(rows, slice):
            rows = np.arange(*rows.indices(self.layout.rows))
        blocks, offsets = np.divmod(rows, self._block_rows)
        return np.concatenate([self._block(n)[offsets[blocks == n]] for n in np.unique(blocks)])

    def has_imaginary_part(self) -> bool:
        blocks = map(self._block, range(-(-self.layout.rows // self._block_rows)))
        # Unlike != 0, this does not count NaN.
        return any((np.abs(block.imag) > 0).any() for block in blocks)

    def _block(self, number: int) -> NDArray[Any]:
        if number not in self._kept:
            self._kept.clear()
            slices = [
                slice(self.terminal_index, self.terminal_index + 1)
                if role == "terminals"
                else slice(None)
                for role in self.layout.roles
            ]
            for axis in self._outer:
                slices[axis] = slice(number * self._step, (number + 1) * self._step)
            with errors_with_path(self.source.path):
                self._kept[number] = _to_rows(self.array.read(tuple(slices)), self.layout)
        return self._kept[number]


def real_gain_warnings(what: str, *channels: Channel | None) -> list[str]:
    """A radio's gains are complex, so real ones have most likely lost a part on the way."""
    return [
        f"{channel.source.path}: terminal {terminal}'s {what} has no imaginary part; if it holds "
        "only magnitudes or real parts, the results do not apply to the true gains"
        for terminal, channel in enumerate(channels, 1)
        if channel and not channel.has_imaginary_part()
    ]


def _to_rows(block: NDArray[Any], layout: AxisLayout) -> NDArray[Any]:
    unnamed = [axis for axis, role in enumerate(layout.roles) if role is None]
    block = block.transpose(unnamed + layout.order)
    if "iq" in layout.roles:
        parts = np.ascontiguousarray(block, np.result_type(block.dtype, np.float32))
        block = parts.view(np.result_type(parts.dtype, np.complex64))
    single = block.dtype.char in "fF"
    rows = np.ascontiguousarray(block, np.complex64 if single else np.complex128)
    return rows.reshape(-1, layout.antennas)
