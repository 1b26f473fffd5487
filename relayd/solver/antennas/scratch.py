"""Room for the vectors of one block, and the way between it and the caller's arrays."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from relayd.jit.llvm import inlined, not_inlined
from relayd.jit.memory import advance, load_tile, store_tile
from relayd.jit.pointers import Pointer
from relayd.model.fields import CF32, CF64, CI16, Q15
from relayd.solver.inputs import KernelArguments, has_two_subspaces
from relayd.solver.reduced.algebra import Complex

# One complex number for each antenna, in each row of a block.
Antennas = Pointer[Complex]
# Samples are moved four at a time, which fills a register.
_TILE = 4


class Rows(NamedTuple):
    """A block's part of one of the caller's arrays."""

    address: int  # of the first row
    stride: int  # the bytes from one row to the next
    size: int  # how many rows


class Scratch(NamedTuple):
    """A = conj(send1)·alongᵀ + conj(send2)·acrossᵀ, where those two mix the conjugate receives."""

    antennas: int
    channel1: Antennas  # h_i, times a power of two that keeps its squares in range
    channel2: Antennas
    along: Antennas
    across: Antennas
    row: Antennas  # one row of A
    heard1: Antennas  # Aᵀg_i
    heard2: Antennas
    sent1: Antennas  # A·h_i
    sent2: Antennas
    downlink1: Antennas  # g_i, scaled like h_i
    downlink2: Antennas
    send1: Antennas  # with no weights on the antennas, g1
    send2: Antennas  # and the part of g2 at right angles to it
    receive1: Antennas  # with white noise, h1
    receive2: Antennas  # and the part of h2 at right angles to it


# A Scratch takes this many complex numbers for each antenna, beside its receive beams.
SCRATCH_VECTORS = len(Scratch._fields) - 3
_POSITION: Any = Scratch._make(range(-1, SCRATCH_VECTORS + 2))


@inlined
def beam_length(args: KernelArguments) -> int:
    """How many complex numbers a block's receive beams take."""
    return args.antennas * (2 if args.buffers.covariance else 1)


@inlined
def scratch_in(
    room: Antennas, receive_beams: Antennas, args: KernelArguments, is_weighted: bool
) -> Scratch:
    """Vectors that are equal share their room. The receive beams may outlast the rest."""
    n = args.antennas
    buffers = args.buffers
    has_two = has_two_subspaces(args, is_weighted)
    channel1 = advance(room, _POSITION.channel1 * n)
    channel2 = advance(room, _POSITION.channel2 * n)
    receive2 = receive_beams
    downlink1 = advance(room, _POSITION.downlink1 * n) if buffers.downlink1 else channel1
    downlink2 = advance(room, _POSITION.downlink2 * n) if buffers.downlink2 else channel2
    receive1 = advance(receive_beams, n) if buffers.covariance else channel1
    send1 = advance(room, _POSITION.send1 * n) if has_two else channel1
    send2 = advance(room, _POSITION.send2 * n) if has_two else receive2
    return Scratch(
        antennas=n,
        channel1=channel1,
        channel2=channel2,
        receive2=receive2,
        along=advance(room, _POSITION.along * n),
        across=advance(room, _POSITION.across * n),
        row=advance(room, _POSITION.row * n),
        heard1=advance(room, _POSITION.heard1 * n),
        heard2=advance(room, _POSITION.heard2 * n),
        sent1=advance(room, _POSITION.sent1 * n),
        sent2=advance(room, _POSITION.sent2 * n),
        downlink1=downlink1,
        downlink2=downlink2,
        receive1=receive1,
        send1=send1,
        send2=send2,
    )


def _mover(
    move_tile: Callable[..., None], integer_format: int
) -> Callable[[int, Rows, int, Antennas], None]:
    """Move n samples of each row, in any format, by `load_tile` or `store_tile`."""

    @inlined
    def move_tiles(dtype: type, rows: Rows, n: int, samples: Antennas) -> None:
        for first in range(0, n - _TILE + 1, _TILE):
            move_tile(dtype, _TILE, rows, first, samples)
        for first in range(n - n % _TILE, n):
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
        if sample_format == CF32 and n == _TILE:
            move_tile(np.float32, _TILE, rows, 0, samples)
        elif sample_format == integer_format and n == _TILE:
            move_tile(np.int16, _TILE, rows, 0, samples)
        else:
            move_any(sample_format, rows, n, samples)

    return move


load_samples = _mover(load_tile, CI16)
store_samples = _mover(store_tile, Q15)
