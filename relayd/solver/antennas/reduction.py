"""From M antennas and any units to the two planes that the uplinks and the downlinks span."""

import math
from typing import Any, NamedTuple

from relayd.jit.llvm import inlined, not_inlined
from relayd.jit.vectors import (
    Floats,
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
from relayd.model.slot import sample_bytes
from relayd.solver.antennas.scratch import Antennas, Scratch, load_samples
from relayd.solver.antennas.whitening import NoiseFactor, to_antennas, whiten
from relayd.solver.inputs import CF64, Block, KernelArguments, Values, has_two_subspaces
from relayd.solver.reduced.algebra import (
    Complex,
    add_product,
    add_squared,
    complex_zero,
    conjugate,
    squared,
    stretch,
)
from relayd.solver.reduced.guarantee import CsiError
from relayd.solver.reduced.problem import Geometry, Link, Receiver

# Below this sine, what is left of one channel beside the other is only rounding.
_PARALLEL = 1e-15
_MOST_OCTAVES = 1000.0


class FrontEnd(NamedTuple):
    """How a block departs from the ideal radio."""

    coloured: bool
    cholesky: Antennas  # L, if the noise is coloured
    noise_factor: NoiseFactor
    priced: bool
    discounts: Any  # for each antenna, 1/√(its weight in the power)
    pinned: Mask  # rows that ignore the prices


class Subspace(NamedTuple):
    """Two channels, as they are once the noise is white and every antenna's power costs 1."""

    cos: Floats
    sin: Floats
    phase: Complex  # of the first's inner product with the second
    inverse1: Floats  # 1/length, as the scratch holds them
    inverse2: Floats
    inverse_rest: Floats  # the same for the second's part across the first; zero if parallel
    norm1: Floats  # length, in the caller's units
    norm2: Floats
    basis_norm: Floats  # the longest that a unit vector of the plane is at the antennas
    finite: Mask


class Basis(NamedTuple):
    """What turns α back into A."""

    up: Subspace
    down: Subspace
    unit: Floats  # the power of two that α is counted in
    watts: Floats  # the watts that the reduced problem's power is counted in
    condition: Floats  # how much larger rounding is beside the whitened matrix than beside A


@not_inlined
def _normalise(channel: Antennas, n: int) -> Floats:
    peak = full(0.0)
    for j in range(n):
        peak = maximum(maximum(peak, abs(channel[j].re)), abs(channel[j].im))
    octaves = maximum(minimum(exponent(peak), _MOST_OCTAVES), -_MOST_OCTAVES)
    for j in range(n):
        channel[j] = stretch(power_of_two(-octaves), channel[j])
    return power_of_two(octaves)


@inlined
def _load(args: KernelArguments, block: Block, address: int, into: Antennas) -> Floats:
    """Fill `into`, and return the factor that turns it back into the caller's samples."""
    n, row_bytes = args.antennas, args.antennas * sample_bytes(args.channel_format)
    rows = (address + block.start * row_bytes, row_bytes, block.size)
    load_samples(args.channel_format, rows, n, into)
    return _normalise(into, n) if args.channel_format == CF64 else full(1.0)


@inlined
def energy_of(vector: Antennas, n: int) -> Floats:
    energy = full(0.0)
    for j in range(n):
        energy = add_squared(energy, vector[j])
    return energy


@inlined
def _subspace(
    first: Antennas, second: Antennas, rest: Antennas, n: int, scales: tuple[Floats, Floats]
) -> Subspace:
    """Also fill `rest` with the part of `second` at right angles to `first`."""
    energy1, energy2, overlap = full(0.0), full(0.0), complex_zero()
    for j in range(n):
        energy1, energy2 = add_squared(energy1, first[j]), add_squared(energy2, second[j])
        overlap = add_product(overlap, conjugate(first[j]), second[j])
    inverse = 1.0 / energy1
    # Projecting twice keeps the rest at right angles even when it is tiny.
    share, left_over = stretch(-inverse, overlap), complex_zero()
    for j in range(n):
        rest[j] = add_product(second[j], share, first[j])
        left_over = add_product(left_over, conjugate(first[j]), rest[j])
    share, rest_energy = stretch(-inverse, left_over), full(0.0)
    for j in range(n):
        rest[j] = add_product(rest[j], share, first[j])
        rest_energy = add_squared(rest_energy, rest[j])

    length1, length2, across = sqrt(energy1), sqrt(energy2), sqrt(rest_energy)
    inverse1, inverse2 = length1 * inverse, 1.0 / length2
    size = sqrt(squared(overlap))
    parallel = across * inverse2 < _PARALLEL
    return Subspace(
        where(parallel, 1.0, size * inverse1 * inverse2),
        where(parallel, 0.0, across * inverse2),
        where(size > 0.0, stretch(1.0 / size, overlap), Complex(full(1.0), full(0.0))),
        inverse1,
        inverse2,
        where(parallel, 0.0, 1.0 / across),
        length1 * scales[0],
        length2 * scales[1],
        full(1.0),
        energy1 + energy2 < math.inf,
    )


@inlined
def _with_basis_norm(plane: Subspace, first: Antennas, rest: Antennas, n: int) -> Subspace:
    """The basis_norm is the root of the larger eigenvalue of the two beams' Gram matrix."""
    cos, sin, phase, inverse1, inverse2, inverse_rest, norm1, norm2, _, finite = plane
    overlap = complex_zero()
    for j in range(n):
        overlap = add_product(overlap, conjugate(first[j]), rest[j])
    xx = 0.5 * energy_of(first, n) * inverse1 * inverse1
    yy = 0.5 * energy_of(rest, n) * inverse_rest * inverse_rest
    spread = add_squared((xx - yy) * (xx - yy), stretch(inverse1 * inverse_rest, overlap))
    basis_norm = sqrt(xx + yy + sqrt(spread))
    return Subspace(
        cos, sin, phase, inverse1, inverse2, inverse_rest, norm1, norm2, basis_norm, finite
    )


@not_inlined
def _uplink_subspace(
    cholesky: Antennas, scratch: Scratch, scales: tuple[Floats, Floats]
) -> Subspace:
    n, first, rest = scratch.antennas, scratch.receive1, scratch.receive2
    whiten(cholesky, n, scratch.channel1, first)
    whiten(cholesky, n, scratch.channel2, scratch.row)
    plane = _subspace(first, scratch.row, rest, n, scales)
    to_antennas(cholesky, n, first)
    to_antennas(cholesky, n, rest)
    return _with_basis_norm(plane, first, rest, n)


@not_inlined
def _downlink_subspace(
    front: FrontEnd, scratch: Scratch, scales: tuple[Floats, Floats]
) -> Subspace:
    n, first, rest = scratch.antennas, scratch.send1, scratch.send2
    for j in range(n):
        discount = where(front.pinned, 1.0, full(front.discounts[j] if front.priced else 1.0))
        first[j] = stretch(discount, scratch.downlink1[j])
        scratch.row[j] = stretch(discount, scratch.downlink2[j])
    plane = _subspace(first, scratch.row, rest, n, scales)
    if not front.priced:
        return plane
    for j in range(n):
        discount = where(front.pinned, 1.0, full(front.discounts[j]))
        first[j], rest[j] = stretch(discount, first[j]), stretch(discount, rest[j])
    return _with_basis_norm(plane, first, rest, n)


@inlined
def reduce_block(
    args: KernelArguments, block: Block, values: Values, front: FrontEnd, scratch: Scratch
) -> tuple[Link, Basis]:
    """The reduced problem, and the way back from it."""
    buffers, first, second = args.buffers, values.terminal1, values.terminal2
    scale1 = _load(args, block, buffers.channel1, scratch.channel1) * first.channel_scale
    scale2 = _load(args, block, buffers.channel2, scratch.channel2) * second.channel_scale
    if front.coloured:
        up = _uplink_subspace(front.cholesky, scratch, (scale1, scale2))
        condition = maximum(up.basis_norm * sqrt(front.noise_factor.trace), 1.0)
    else:
        n, scales, condition = args.antennas, (scale1, scale2), full(1.0)
        up = _subspace(scratch.channel1, scratch.channel2, scratch.receive2, n, scales)
    down = up
    if has_two_subspaces(args, front.priced):
        if buffers.downlink1:
            scale1 = _load(args, block, buffers.downlink1, scratch.downlink1) * first.channel_scale
        if buffers.downlink2:
            scale2 = _load(args, block, buffers.downlink2, scratch.downlink2) * second.channel_scale
        down = _downlink_subspace(front, scratch, (scale1, scale2))

    # The order of each product keeps it in range, whatever the units.
    per_noise, per1, per2 = 1.0 / front.noise_factor.watts, 1.0 / down.norm1, 1.0 / down.norm2
    snr1 = (first.tx_power_watts * up.norm1) * (up.norm1 * per_noise)
    snr2 = (second.tx_power_watts * up.norm2) * (up.norm2 * per_noise)
    noise1 = (first.noise_watts * per1) * (per1 * per_noise)
    noise2 = (second.noise_watts * per2) * (per2 * per_noise)
    # α grows as the root of the terminals' noise, so count it in a unit that brings that near 1.
    octaves = nearest_integer(0.499 * exponent(maximum(noise1, noise2)))
    unit, shrink = power_of_two(octaves), power_of_two(-2.0 * octaves)
    link = Link(
        Geometry(up.cos, up.sin, snr1, snr2, down.cos, down.sin),
        Receiver(first.target, noise1 * shrink),
        Receiver(second.target, noise2 * shrink),
    )
    return link, Basis(up, down, unit, front.noise_factor.watts * unit * unit, condition)


@inlined
def errors_in_subspaces(values: Values, basis: Basis) -> tuple[CsiError, CsiError]:
    """The most of each error that a matrix between the planes can feel, over its channel."""
    up, down, first, second = basis.up, basis.down, values.terminal1, values.terminal2
    return (
        CsiError(
            first.csi_error * down.basis_norm / down.norm1,
            first.csi_error * up.basis_norm / up.norm1,
        ),
        CsiError(
            second.csi_error * down.basis_norm / down.norm2,
            second.csi_error * up.basis_norm / up.norm2,
        ),
    )


@inlined
def errors_at_antennas(
    errors: tuple[CsiError, CsiError], basis: Basis, scratch: Scratch
) -> tuple[CsiError, CsiError]:
    """Each error over its channel's length, before any whitening or prices."""
    (first, second), up, down, n = errors, basis.up, basis.down, scratch.antennas
    return (
        CsiError(
            first.downlink
            / (down.basis_norm * down.inverse1 * sqrt(energy_of(scratch.downlink1, n))),
            first.uplink / (up.basis_norm * up.inverse1 * sqrt(energy_of(scratch.channel1, n))),
        ),
        CsiError(
            second.downlink
            / (down.basis_norm * down.inverse2 * sqrt(energy_of(scratch.downlink2, n))),
            second.uplink / (up.basis_norm * up.inverse2 * sqrt(energy_of(scratch.channel2, n))),
        ),
    )
