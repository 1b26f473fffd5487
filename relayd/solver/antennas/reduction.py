"""From M antennas and any units to the plane that the two channels span."""

from typing import Any, NamedTuple

import numpy as np

from relayd.jit.llvm import compiled, inlined
from relayd.jit.memory import advance, load_tile
from relayd.jit.vectors import (
    Lanes,
    Mask,
    exponent,
    full,
    maximum,
    minimum,
    nearest_integer,
    power_of_two,
    sqrt,
    where,
)
from relayd.model.slot import MAX_ANTENNAS
from relayd.solver.inputs import CF32, CF64, Block, Job, TerminalValues, Values
from relayd.solver.plane.algebra import (
    Complex,
    add_product,
    add_squared,
    complex_zero,
    conjugate,
    squared,
    stretch,
)
from relayd.solver.plane.problem import Demand, Geometry, Link

# One Complex for each antenna, on the stack.
Antennas = Any

# Below this sine, what is left of h2 beside h1 is only rounding.
_PARALLEL = 1e-15
_MOST_OCTAVES = 1000.0


class Scratch(NamedTuple):
    channel1: Antennas  # h_i, times a power of two that keeps its squares in range
    channel2: Antennas
    residual: Antennas  # the part of channel2 at right angles to channel1
    along: Antennas  # A = conj(channel1)·alongᵀ + conj(residual)·acrossᵀ
    across: Antennas
    row: Antennas  # one row of A
    heard1: Antennas  # Aᵀh_i
    heard2: Antennas
    sent1: Antennas  # A·h_i
    sent2: Antennas


SCRATCH_LENGTH = len(Scratch._fields) * MAX_ANTENNAS


class Basis(NamedTuple):
    """What turns α back into A."""

    inverse1: Lanes  # 1/|channel1|
    inverse2: Lanes
    inverse_residual: Lanes  # zero for parallel channels
    phase: Complex  # e^(jφ), the phase of h1ᴴh2
    norm1: Lanes  # |h_i|
    norm2: Lanes
    unit: Lanes  # the power of two that α is counted in
    watts: Lanes  # the watts that the reduced problem's power is counted in


@inlined
def scratch_in(room: Antennas, antennas: int) -> Scratch:
    n = antennas
    return Scratch(
        room,
        advance(room, n),
        advance(room, 2 * n),
        advance(room, 3 * n),
        advance(room, 4 * n),
        advance(room, 5 * n),
        advance(room, 6 * n),
        advance(room, 7 * n),
        advance(room, 8 * n),
        advance(room, 9 * n),
    )


@inlined
def _load(dtype: Any, address: int, row_bytes: int, block: Block, n: int, into: Antennas) -> None:
    rows = (address + block.start * row_bytes, row_bytes, block.size)
    for first in range(0, n - 3, 4):
        load_tile(dtype, 4, rows, first, into)
    for first in range(n - n % 4, n):
        load_tile(dtype, 1, rows, first, into)


@compiled
def _load_channel(sample_format: int, address: int, block: Block, n: int, into: Antennas) -> Lanes:
    """Fill `into`, and return the factor that turns it back into the caller's samples."""
    if sample_format == CF32:
        _load(np.float32, address, 8 * n, block, n, into)
        return full(1.0)
    if sample_format != CF64:
        _load(np.int16, address, 4 * n, block, n, into)
        return full(1.0)
    _load(np.float64, address, 16 * n, block, n, into)
    peak = full(0.0)
    for j in range(n):
        peak = maximum(maximum(peak, abs(into[j].re)), abs(into[j].im))
    octaves = maximum(minimum(exponent(peak), _MOST_OCTAVES), -_MOST_OCTAVES)
    for j in range(n):
        into[j] = stretch(power_of_two(-octaves), into[j])
    return power_of_two(octaves)


@inlined
def _split(scratch: Scratch, n: int) -> tuple[Lanes, Lanes, Lanes, Complex, Lanes]:
    """Fill the residual. Return |h1|², 1/|h1|², |h2|², h1ᴴh2 and |residual|²."""
    h1, h2, residual = scratch.channel1, scratch.channel2, scratch.residual
    energy1, energy2, overlap = full(0.0), full(0.0), complex_zero()
    for j in range(n):
        energy1, energy2 = add_squared(energy1, h1[j]), add_squared(energy2, h2[j])
        overlap = add_product(overlap, conjugate(h1[j]), h2[j])
    inverse = 1.0 / energy1
    # Projecting twice keeps the residual at right angles even when it is tiny.
    share, left_over = stretch(-inverse, overlap), complex_zero()
    for j in range(n):
        residual[j] = add_product(h2[j], share, h1[j])
        left_over = add_product(left_over, conjugate(h1[j]), residual[j])
    share, residual_energy = stretch(-inverse, left_over), full(0.0)
    for j in range(n):
        residual[j] = add_product(residual[j], share, h1[j])
        residual_energy = add_squared(residual_energy, residual[j])
    return energy1, inverse, energy2, overlap, residual_energy


@inlined
def _levels(terminal: TerminalValues, norm: Lanes, per_relay_noise: Lanes) -> tuple[Lanes, Demand]:
    """S_i and the demand, multiplied in an order that stays in range whatever the units."""
    inverse = 1.0 / norm
    snr = (terminal.tx_power_watts * norm) * (norm * per_relay_noise)
    noise = (terminal.noise_watts * inverse) * (inverse * per_relay_noise)
    return snr, Demand(terminal.target, noise, terminal.csi_error * inverse)


@inlined
def reduce_block(
    job: Job, block: Block, values: Values, scratch: Scratch
) -> tuple[Link, Basis, Mask]:
    """The reduced problem, the way back from it, and which rows have finite channels."""
    n, buffers = job.antennas, job.buffers
    scale1 = _load_channel(job.channel_format, buffers.channel1, block, n, scratch.channel1)
    scale2 = _load_channel(job.channel_format, buffers.channel2, block, n, scratch.channel2)
    energy1, inverse_energy1, energy2, overlap, residual_energy = _split(scratch, n)

    length1, length2, rest = sqrt(energy1), sqrt(energy2), sqrt(residual_energy)
    inverse1, inverse2 = length1 * inverse_energy1, 1.0 / length2
    size = sqrt(squared(overlap))
    phase = where(size > 0.0, stretch(1.0 / size, overlap), Complex(full(1.0), full(0.0)))
    parallel = rest * inverse2 < _PARALLEL
    cos = where(parallel, 1.0, size * inverse1 * inverse2)
    sin = where(parallel, 0.0, rest * inverse2)

    norm1 = length1 * scale1 * values.terminal1.channel_scale
    norm2 = length2 * scale2 * values.terminal2.channel_scale
    per_relay_noise = 1.0 / values.relay_noise_watts
    snr1, first = _levels(values.terminal1, norm1, per_relay_noise)
    snr2, second = _levels(values.terminal2, norm2, per_relay_noise)

    # α grows as the root of the terminals' noise, so count it in a unit that brings that near 1.
    octaves = nearest_integer(0.499 * exponent(maximum(first.noise, second.noise)))
    unit, shrink = power_of_two(octaves), power_of_two(-2.0 * octaves)
    link = Link(
        Geometry(cos, sin, snr1, snr2),
        Demand(first.target, first.noise * shrink, first.error),
        Demand(second.target, second.noise * shrink, second.error),
    )
    watts = values.relay_noise_watts * unit * unit
    inverse_rest = where(parallel, 0.0, 1.0 / rest)
    basis = Basis(inverse1, inverse2, inverse_rest, phase, norm1, norm2, unit, watts)
    return link, basis, energy1 + energy2 < np.inf
