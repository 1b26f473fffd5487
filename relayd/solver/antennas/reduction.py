"""From M antennas and any units to the subspaces that the uplinks and the downlinks span."""

from typing import NamedTuple

from relayd.jit.llvm import inlined, not_inlined
from relayd.jit.pointers import Pointer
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
from relayd.model.fields import CF64
from relayd.model.slot import sample_bytes
from relayd.solver.antennas.scratch import Antennas, Rows, Scratch, load_samples
from relayd.solver.antennas.subspace import Subspace, energy_of, span, with_basis_norm
from relayd.solver.antennas.whitening import Cholesky, NoiseFactor, to_antennas, whiten
from relayd.solver.inputs import Block, KernelArguments, Values, has_two_subspaces
from relayd.solver.reduced.algebra import stretch
from relayd.solver.reduced.guarantee import CsiError
from relayd.solver.reduced.problem import Geometry, Link, Receiver

# A power of two up to this, and its inverse, are both normal numbers.
_MOST_OCTAVES = 1000.0
# Halves an exponent. Just under a half, so that twice the rounded result is still in range.
_HALF_EXPONENT = 0.499


class FrontEnd(NamedTuple):
    """How a block departs from the ideal radio."""

    coloured: bool  # the request gives a covariance
    cholesky: Cholesky  # its factor L
    noise_factor: NoiseFactor
    is_weighted: bool  # the antennas' powers have weights W
    inverse_roots: Pointer[float]  # W^(−1/2), for each antenna
    unweighted: Mask  # rows that ignore the weights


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
    row_bytes = args.antennas * sample_bytes(args.channel_format)
    rows = Rows(address + block.start * row_bytes, row_bytes, block.size)
    load_samples(args.channel_format, rows, args.antennas, into)
    return _normalise(into, args.antennas) if args.channel_format == CF64 else full(1.0)


@not_inlined
def _whitened_subspace(
    cholesky: Cholesky, scratch: Scratch, scales: tuple[Floats, Floats]
) -> Subspace:
    n = scratch.antennas
    whiten(cholesky, n, scratch.channel1, scratch.receive1)
    whiten(cholesky, n, scratch.channel2, scratch.row)
    subspace = span(scratch.receive1, scratch.row, scratch.receive2, n, scales)
    to_antennas(cholesky, n, scratch.receive1)
    to_antennas(cholesky, n, scratch.receive2)
    return with_basis_norm(subspace, scratch.receive1, scratch.receive2, n)


@not_inlined
def _downlink_subspace(
    front: FrontEnd, scratch: Scratch, scales: tuple[Floats, Floats]
) -> Subspace:
    n = scratch.antennas
    for j in range(n):
        root = front.inverse_roots[j] if front.is_weighted else 1.0
        factor = where(front.unweighted, 1.0, full(root))
        scratch.send1[j] = stretch(factor, scratch.downlink1[j])
        scratch.row[j] = stretch(factor, scratch.downlink2[j])
    subspace = span(scratch.send1, scratch.row, scratch.send2, n, scales)
    if not front.is_weighted:
        return subspace
    for j in range(n):
        factor = where(front.unweighted, 1.0, full(front.inverse_roots[j]))
        scratch.send1[j] = stretch(factor, scratch.send1[j])
        scratch.send2[j] = stretch(factor, scratch.send2[j])
    return with_basis_norm(subspace, scratch.send1, scratch.send2, n)


@inlined
def link_between(
    up: Subspace, down: Subspace, values: Values, noise_watts: Floats
) -> tuple[Link, Floats]:
    """The reduced problem, and the unit that its α is counted in."""
    first, second = values.terminal1, values.terminal2
    # The order of each product keeps it in range, whatever the units.
    per_noise = 1.0 / noise_watts
    per1, per2 = 1.0 / down.norm1, 1.0 / down.norm2
    geometry = Geometry(
        cos=up.cos,
        sin=up.sin,
        snr1=(first.tx_power_watts * up.norm1) * (up.norm1 * per_noise),
        snr2=(second.tx_power_watts * up.norm2) * (up.norm2 * per_noise),
        down_cos=down.cos,
        down_sin=down.sin,
    )
    noise1 = (first.noise_watts * per1) * (per1 * per_noise)
    noise2 = (second.noise_watts * per2) * (per2 * per_noise)
    # α grows as the root of the terminals' noise, so count it in a unit that brings that near 1.
    octaves = nearest_integer(_HALF_EXPONENT * exponent(maximum(noise1, noise2)))
    per_squared_unit = power_of_two(-2.0 * octaves)
    receiver1 = Receiver(first.target, noise1 * per_squared_unit)
    receiver2 = Receiver(second.target, noise2 * per_squared_unit)
    return Link(geometry, receiver1, receiver2), power_of_two(octaves)


@inlined
def reduce_block(
    args: KernelArguments, block: Block, values: Values, front: FrontEnd, scratch: Scratch
) -> tuple[Link, Basis]:
    """The reduced problem, and the way back from it."""
    buffers = args.buffers
    first, second = values.terminal1, values.terminal2
    scale1 = _load(args, block, buffers.channel1, scratch.channel1) * first.channel_scale
    scale2 = _load(args, block, buffers.channel2, scratch.channel2) * second.channel_scale
    if front.coloured:
        up = _whitened_subspace(front.cholesky, scratch, (scale1, scale2))
        condition = maximum(up.basis_norm * sqrt(front.noise_factor.trace), 1.0)
    else:
        n = args.antennas
        up = span(scratch.channel1, scratch.channel2, scratch.receive2, n, (scale1, scale2))
        condition = full(1.0)
    down = up
    if has_two_subspaces(args, front.is_weighted):
        if buffers.downlink1:
            scale1 = _load(args, block, buffers.downlink1, scratch.downlink1) * first.channel_scale
        if buffers.downlink2:
            scale2 = _load(args, block, buffers.downlink2, scratch.downlink2) * second.channel_scale
        down = _downlink_subspace(front, scratch, (scale1, scale2))
    link, unit = link_between(up, down, values, front.noise_factor.watts)
    watts = front.noise_factor.watts * unit * unit
    return link, Basis(up=up, down=down, unit=unit, watts=watts, condition=condition)


@inlined
def errors_in_subspaces(values: Values, basis: Basis) -> tuple[CsiError, CsiError]:
    """The most of each error that a matrix between the subspaces can feel, over its channel."""
    up, down = basis.up, basis.down
    error1, error2 = values.terminal1.csi_error, values.terminal2.csi_error
    return (
        CsiError(error1 * down.basis_norm / down.norm1, error1 * up.basis_norm / up.norm1),
        CsiError(error2 * down.basis_norm / down.norm2, error2 * up.basis_norm / up.norm2),
    )


@inlined
def errors_at_antennas(
    errors: tuple[CsiError, CsiError], basis: Basis, scratch: Scratch
) -> tuple[CsiError, CsiError]:
    """Each error over its channel's length, before any whitening or weights."""
    first, second = errors
    up, down = basis.up, basis.down
    n = scratch.antennas
    downlink1 = down.basis_norm * down.inverse1 * sqrt(energy_of(scratch.downlink1, n))
    downlink2 = down.basis_norm * down.inverse2 * sqrt(energy_of(scratch.downlink2, n))
    uplink1 = up.basis_norm * up.inverse1 * sqrt(energy_of(scratch.channel1, n))
    uplink2 = up.basis_norm * up.inverse2 * sqrt(energy_of(scratch.channel2, n))
    return (
        CsiError(first.downlink / downlink1, first.uplink / uplink1),
        CsiError(second.downlink / downlink2, second.uplink / uplink2),
    )
