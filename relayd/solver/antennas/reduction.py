"""From M antennas and any units to the subspaces that the uplinks and the downlinks span."""

from typing import NamedTuple

from relayd.jit.llvm import inlined, not_inlined
from relayd.jit.vectors import (
    HALF_EXPONENT,
    Floats,
    Mask,
    exponent,
    full,
    maximum,
    minimum,
    nearest_integer,
    power_of_two,
    sqrt,
)
from relayd.model.fields import CF64
from relayd.model.slot import sample_bytes
from relayd.solver.antennas.scratch import Antennas, Rows, Scratch, load_samples
from relayd.solver.antennas.subspace import Subspace, energy_of, span, with_basis_norm
from relayd.solver.antennas.whitening import Cholesky, noise_through, to_antennas, whiten
from relayd.solver.inputs import Block, KernelArguments, Values
from relayd.solver.reduced.algebra import conjugate, stretch
from relayd.solver.reduced.guarantee import CsiError
from relayd.solver.reduced.problem import Geometry, Link, Receiver

# A power of two up to this, and its inverse, are both normal numbers.
_MOST_OCTAVES = 1000.0


class Uplinks(NamedTuple):
    """What the relay receives. The weights change none of it."""

    subspace: Subspace
    noise_watts: Floats  # the relay's noise, once it is white
    condition: Floats  # as in `Basis`
    is_white: Mask  # the noise is, as the receive beams take it


class Basis(NamedTuple):
    """What turns α back into A."""

    up: Subspace
    down: Subspace
    unit: Floats  # the power of two that α is counted in
    watts: Floats  # the watts that the reduced problem's power is counted in
    noise_watts: Floats  # the relay's noise, once it is white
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
def whitened_subspace(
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
def noise_in_span(cholesky: Cholesky, scratch: Scratch) -> Floats:
    """R's trace over the plane of the uplinks. No unit beam in that plane hears more noise."""
    n = scratch.antennas
    plane = span(scratch.channel1, scratch.channel2, scratch.row, n, (full(1.0), full(1.0)))
    for j in range(n):
        scratch.along[j] = stretch(plane.inverse1, conjugate(scratch.channel1[j]))
        scratch.across[j] = stretch(plane.inverse_rest, conjugate(scratch.row[j]))
    return noise_through(cholesky, n, scratch.along) + noise_through(cholesky, n, scratch.across)


@inlined
def load_uplinks(
    args: KernelArguments, block: Block, values: Values, scratch: Scratch
) -> tuple[Floats, Floats]:
    """Fill the scratch's channels, and return what turns them into the caller's units."""
    scale1 = _load(args, block, args.buffers.channel1, scratch.channel1)
    scale2 = _load(args, block, args.buffers.channel2, scratch.channel2)
    return scale1 * values.terminal1.channel_scale, scale2 * values.terminal2.channel_scale


@inlined
def load_downlinks(
    args: KernelArguments, block: Block, values: Values, scratch: Scratch
) -> tuple[Floats, Floats]:
    """The same for the downlinks."""
    buffers = args.buffers
    scale1 = _load(args, block, buffers.downlink1 or buffers.channel1, scratch.downlink1)
    scale2 = _load(args, block, buffers.downlink2 or buffers.channel2, scratch.downlink2)
    return scale1 * values.terminal1.channel_scale, scale2 * values.terminal2.channel_scale


@inlined
def link_between(uplinks: Uplinks, down: Subspace, values: Values) -> tuple[Link, Floats]:
    """The reduced problem, and the unit that its α is counted in."""
    up = uplinks.subspace
    first, second = values.terminal1, values.terminal2
    # The order of each product keeps it in range, whatever the units.
    per_noise = 1.0 / uplinks.noise_watts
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
    octaves = nearest_integer(HALF_EXPONENT * exponent(maximum(noise1, noise2)))
    per_squared_unit = power_of_two(-2.0 * octaves)
    receiver1 = Receiver(first.target, noise1 * per_squared_unit)
    receiver2 = Receiver(second.target, noise2 * per_squared_unit)
    return Link(geometry, receiver1, receiver2), power_of_two(octaves)


@inlined
def errors_in_subspaces(values: Values, up: Subspace, down: Subspace) -> tuple[CsiError, CsiError]:
    """The most of each error that a matrix between the subspaces can feel, over its channel."""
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
