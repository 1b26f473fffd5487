"""Room for the vectors of one block, and the way between it and the caller's arrays."""

from typing import Any, NamedTuple

import numpy as np

from relayd.jit.llvm import compiled, inlined
from relayd.jit.memory import advance, load_tile, store_tile
from relayd.model.slot import MAX_ANTENNAS
from relayd.solver.inputs import CF32, CF64, CI16, Q15, Job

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
def has_two_planes(job: Job, priced: bool) -> bool:
    return priced or job.buffers.downlink1 | job.buffers.downlink2 | job.buffers.covariance != 0


@inlined
def scratch_in(room: Antennas, job: Job, priced: bool) -> Scratch:
    """Vectors that are equal share their room."""
    n, buffers, apart = job.antennas, job.buffers, has_two_planes(job, priced)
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


@inlined
def _load(dtype: Any, rows: Rows, n: int, into: Antennas) -> None:
    for first in range(0, n - 3, 4):
        load_tile(dtype, 4, rows, first, into)
    for first in range(n - n % 4, n):
        load_tile(dtype, 1, rows, first, into)


@compiled
def _load_any(sample_format: int, rows: Rows, n: int, into: Antennas) -> None:
    if sample_format == CF32:
        _load(np.float32, rows, n, into)
    elif sample_format == CF64:
        _load(np.float64, rows, n, into)
    else:
        _load(np.int16, rows, n, into)


@inlined
def load_samples(sample_format: int, rows: Rows, n: int, into: Antennas) -> None:
    if sample_format == CF32 and n == 4:
        load_tile(np.float32, 4, rows, 0, into)
    elif sample_format == CI16 and n == 4:
        load_tile(np.int16, 4, rows, 0, into)
    else:
        _load_any(sample_format, rows, n, into)


@inlined
def _store(dtype: Any, rows: Rows, n: int, samples: Antennas) -> None:
    for first in range(0, n - 3, 4):
        store_tile(dtype, 4, rows, first, samples)
    for first in range(n - n % 4, n):
        store_tile(dtype, 1, rows, first, samples)


@compiled
def _store_any(sample_format: int, rows: Rows, n: int, samples: Antennas) -> None:
    if sample_format == CF32:
        _store(np.float32, rows, n, samples)
    elif sample_format == CF64:
        _store(np.float64, rows, n, samples)
    else:
        _store(np.int16, rows, n, samples)


@inlined
def store_samples(sample_format: int, rows: Rows, n: int, samples: Antennas) -> None:
    if sample_format == CF32 and n == 4:
        store_tile(np.float32, 4, rows, 0, samples)
    elif sample_format == Q15 and n == 4:
        store_tile(np.int16, 4, rows, 0, samples)
    else:
        _store_any(sample_format, rows, n, samples)
