"""Room for the vectors of one block, and the way between it and the caller's arrays."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from relayd.jit.llvm import inlined, not_inlined
from relayd.jit.memory import advance, load_tile, store_tile
from relayd.model.fields import MAX_ANTENNAS
from relayd.solver.inputs import CF32, CF64, CI16, Q15, KernelArguments, has_two_subspaces

# One Complex for each antenna.
Antennas = Any
# An address, the bytes from one row to the next, and how many rows.
Rows = tuple[int, int, int]


class Scratch(NamedTuple):
    """A = conj(send1)·alongᵀ + conj(send2)·acrossᵀ, where those two mix the conjugate receives."""

    antennas: int
    channel1: Antennas  # h_i, times a power of two that keeps its squares in range
    channel2: Antennas
    downlink1: Antennas  # g_i, likewise
    downlink2: Antennas
    receive1: Antennas  # with white noise, h1 and the part of h2 at right angles to it
    receive2: Antennas
    send1: Antennas  # with no prices on the antennas, the same of g1 and g2
    send2: Antennas
    along: Antennas
    across: Antennas
    row: Antennas  # one row of A
    heard1: Antennas  # Aᵀg_i
    heard2: Antennas
    sent1: Antennas  # A·h_i
    sent2: Antennas


SCRATCH_LENGTH = (len(Scratch._fields) - 1) * MAX_ANTENNAS


@inlined
def scratch_in(room: Antennas, args: KernelArguments, priced: bool) -> Scratch:
    """Vectors that are equal share their room."""
    n, buffers, apart = args.antennas, args.buffers, has_two_subspaces(args, priced)
    h1, h2, receive2 = room, advance(room, n), advance(room, 2 * n)
    return Scratch(
        n,
        h1,
        h2,
        advance(room, 10 * n) if buffers.downlink1 else h1,
        advance(room, 11 * n) if buffers.downlink2 else h2,
        advance(room, 12 * n) if buffers.covariance else h1,
        receive2,
        advance(room, 13 * n) if apart else h1,
        advance(room, 14 * n) if apart else receive2,
        advance(room, 3 * n),
        advance(room, 4 * n),
        advance(room, 5 * n),
        advance(room, 6 * n),
        advance(room, 7 * n),
        advance(room, 8 * n),
        advance(room, 9 * n),
    )


def _mover(move_tile: Any, short_format: int) -> Callable[[int, Rows, int, Antennas], None]:
    """Move n samples of each row, in any format, by `load_tile` or `store_tile`."""

    @inlined
    def move_tiles(dtype: Any, rows: Rows, n: int, samples: Antennas) -> None:
        for first in range(0, n - 3, 4):
            move_tile(dtype, 4, rows, first, samples)
        for first in range(n - n % 4, n):
            move_tile(dtype, 1, rows, first, samples)

    @not_inlined
    def move_any(sample_format: int, rows: Rows, n: int, samples: Antennas) -> None:
        if sample_format == CF32:
            move_tiles(np.float32, rows, n, samples)
        elif sample_format == CF64:
            move_tiles(np.float64, rows, n, samples)
        else:
            move_tiles(np.int16, rows, n, samples)

    @inlined
    def move(sample_format: int, rows: Rows, n: int, samples: Antennas) -> None:
        if sample_format == CF32 and n == 4:
            move_tile(np.float32, 4, rows, 0, samples)
        elif sample_format == short_format and n == 4:
            move_tile(np.int16, 4, rows, 0, samples)
        else:
            move_any(sample_format, rows, n, samples)

    return move


load_samples, store_samples = _mover(load_tile, CI16), _mover(store_tile, Q15)
