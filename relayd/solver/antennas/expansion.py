"""From α to the M×M matrix as it is delivered: its rounded entries, and what they really do.

With p and q the conjugates of a subspace's two unit beams, φ the uplinks' phase and ψ the
downlinks':

    A = (p', e^(jψ)·q')·α·(e^(−jφ)·p, q)ᵀ

So g1ᵀA·h2 is real and positive, and g2ᵀA·h1 has the phase ψ − φ. Entries are built only from
explicit multiply-adds, so that they have the same bits whether or not they are measured.
"""

import math
from typing import NamedTuple

from relayd.jit.llvm import inlined
from relayd.jit.pointers import Pointer
from relayd.jit.vectors import (
    Floats,
    Mask,
    full,
    maximum,
    nearest_float32,
    nearest_integer,
    sqrt,
    where,
)
from relayd.model import Q15_ONE
from relayd.model.fields import CF32, Q15
from relayd.model.slot import sample_bytes
from relayd.solver.antennas.reduction import Basis
from relayd.solver.antennas.scratch import Antennas, Rows, Scratch, store_samples
from relayd.solver.antennas.subspace import energy_of
from relayd.solver.antennas.whitening import CHOLESKY_ERROR, Cholesky, noise_through
from relayd.solver.inputs import Block
from relayd.solver.reduced.algebra import (
    Complex,
    Matrix,
    add_product,
    add_squared,
    add_stretched,
    complex_zero,
    conjugate,
    product,
    squared,
    stretch,
)
from relayd.solver.reduced.guarantee import Response
from relayd.solver.reduced.problem import Geometry

# Makes the largest component 32767, with room for the scale's own rounding to float32.
_Q15_HEADROOM = Q15_ONE / (Q15_ONE - 1)
# Over this share of the scale, 32767.25 steps, a component is near to rounding out of range.
_Q15_LARGEST = 1.0 - 0.75 / Q15_ONE


class MatrixOutput(NamedTuple):
    """Where, and in what format, a block's matrices are built."""

    scratch: Scratch
    matrix_format: int  # CF32, CF64 or Q15
    matrices: int  # the address of the slot's first matrix
    block: Block
    coloured: bool  # the request gives a covariance
    cholesky: Cholesky  # its factor L
    trace: Floats  # ‖L‖²_F
    loads: Pointer[Floats]  # each antenna's power, in the reduced problem's units


class Gains(NamedTuple):
    """v_iᵀα·u_k, with its phase."""

    echo1: Complex  # from terminal 1 back to itself
    link1: Complex  # from terminal 2 to terminal 1
    link2: Complex
    echo2: Complex


class Measurement(NamedTuple):
    """What a rounded matrix does, in the reduced problem's units."""

    response1: Response
    response2: Response
    power: Floats
    gains: Gains
    q15_scale: Floats  # the entry of A that 32768 stands for


class _Signals(NamedTuple):
    """The vectors that decide terminal i's SINR, as the scratch holds them."""

    heard: Antennas  # Aᵀg_i
    sent: Antennas  # A·h_k
    echoed: Antennas  # A·h_i


class _Units(NamedTuple):
    """What turns the lengths of those vectors into the fields of a `Response`."""

    heard: Floats
    sent: Floats
    returned: Floats
    noise: Floats


@inlined
def _mix_receive_beams(scratch: Scratch, basis: Basis, alpha: Matrix) -> None:
    """Fill `scratch.along` and `scratch.across`."""
    up, down = basis.up, basis.down
    per_top = basis.unit * down.inverse1
    per_bottom = basis.unit * down.inverse_rest
    both_phases = product(down.phase, conjugate(up.phase))
    pp = stretch(alpha.top.x * per_top * up.inverse1, conjugate(up.phase))
    pq = alpha.top.y * per_top * up.inverse_rest
    qp = stretch(alpha.bottom.x * per_bottom * up.inverse1, both_phases)
    qq = stretch(alpha.bottom.y * per_bottom * up.inverse_rest, down.phase)
    for j in range(scratch.antennas):
        p, q = conjugate(scratch.receive1[j]), conjugate(scratch.receive2[j])
        scratch.along[j] = add_stretched(product(pp, p), pq, q)
        scratch.across[j] = add_product(product(qq, q), qp, p)


@inlined
def _entry(scratch: Scratch, i: int, j: int) -> Complex:
    p, q = conjugate(scratch.send1[i]), conjugate(scratch.send2[i])
    return add_product(product(p, scratch.along[j]), q, scratch.across[j])


@inlined
def _store_row(output: MatrixOutput, i: int) -> None:
    n = output.scratch.antennas
    row_bytes = n * sample_bytes(output.matrix_format)
    address = output.matrices + (output.block.start * n + i) * row_bytes
    rows = Rows(address, n * row_bytes, output.block.size)
    store_samples(output.matrix_format, rows, n, output.scratch.row)


@inlined
def write_matrices(output: MatrixOutput, basis: Basis, alpha: Matrix, served: Mask) -> None:
    """In floating point. Rows that are not served get zeros, whatever they hold."""
    scratch = output.scratch
    _mix_receive_beams(scratch, basis, alpha)
    for i in range(scratch.antennas):
        for j in range(scratch.antennas):
            scratch.row[j] = where(served, _entry(scratch, i, j), complex_zero())
        _store_row(output, i)


@inlined
def _q15_scale(scratch: Scratch) -> Floats:
    peak = full(0.0)
    for i in range(scratch.antennas):
        for j in range(scratch.antennas):
            entry = _entry(scratch, i, j)
            peak = maximum(peak, maximum(abs(entry.re), abs(entry.im)))
    scale = nearest_float32(peak * _Q15_HEADROOM)
    # A scale too small for float32 has lost digits, and would let the integers overflow.
    return where(scale * _Q15_LARGEST < peak, math.nan, scale)


@inlined
def _rounded(entry: Complex, matrix_format: int, per_step: Floats) -> Complex:
    if matrix_format == Q15:
        return Complex(nearest_integer(entry.re * per_step), nearest_integer(entry.im * per_step))
    if matrix_format == CF32:
        return Complex(nearest_float32(entry.re), nearest_float32(entry.im))
    return entry


@inlined
def _gain(heard: Antennas, channel: Antennas, n: int, factor: Floats) -> Complex:
    total = complex_zero()
    for j in range(n):
        total = add_product(total, heard[j], channel[j])
    return stretch(factor, total)


@inlined
def _noise(output: MatrixOutput, beam: Antennas, energy: Floats) -> Floats:
    """The relay's noise through `beam`, whose squared length is `energy`."""
    if not output.coloured:
        return energy
    through = noise_through(output.cholesky, output.scratch.antennas, beam)
    return through + CHOLESKY_ERROR * output.trace * energy


@inlined
def _response(
    output: MatrixOutput,
    signals: _Signals,
    units: _Units,
    gain: Complex,
    uncertain: bool,
    reciprocal: Floats,
) -> Response:
    n = output.scratch.antennas
    zero = full(0.0)
    energy = energy_of(signals.heard, n)
    magnitude = sqrt(squared(gain))
    noise = sqrt(_noise(output, signals.heard, energy)) * units.noise
    if not uncertain:
        return Response(gain=magnitude, sent=zero, heard=zero, noise=noise, returned=zero)
    returned = zero
    for j in range(n):
        entry = add_stretched(signals.echoed[j], reciprocal, signals.heard[j])
        returned = add_squared(returned, entry)
    return Response(
        gain=magnitude,
        sent=sqrt(energy_of(signals.sent, n)) * units.sent,
        heard=sqrt(energy) * units.heard,
        noise=noise,
        returned=sqrt(returned) * units.returned,
    )


@inlined
def _apply_row(
    output: MatrixOutput, basis: Basis, geometry: Geometry, i: int, step: Floats
) -> Floats:
    """Add row i of the rounded matrix to Aᵀg and A·h, and return antenna i's power."""
    scratch = output.scratch
    sent1, sent2 = complex_zero(), complex_zero()
    energy = full(0.0)
    for j in range(scratch.antennas):
        entry = stretch(step, scratch.row[j])
        scratch.row[j] = entry
        energy = add_squared(energy, entry)
        sent1 = add_product(sent1, entry, scratch.channel1[j])
        sent2 = add_product(sent2, entry, scratch.channel2[j])
        scratch.heard1[j] = add_product(scratch.heard1[j], entry, scratch.downlink1[i])
        scratch.heard2[j] = add_product(scratch.heard2[j], entry, scratch.downlink2[i])
    scratch.sent1[i] = sent1
    scratch.sent2[i] = sent2
    load = geometry.snr1 * squared(stretch(basis.up.inverse1, sent1))
    load += geometry.snr2 * squared(stretch(basis.up.inverse2, sent2))
    return load + _noise(output, scratch.row, energy)


@inlined
def quantise_and_measure(
    output: MatrixOutput,
    basis: Basis,
    geometry: Geometry,
    alpha: Matrix,
    served: Mask,
    uncertain: bool,
    reciprocal: Floats,
) -> Measurement:
    """Write the matrices in any format, apply them to the channels, and fill `output.loads`."""
    scratch = output.scratch
    n = scratch.antennas
    up, down = basis.up, basis.down
    _mix_receive_beams(scratch, basis, alpha)
    scale = _q15_scale(scratch) if output.matrix_format == Q15 else full(float(Q15_ONE))
    per_step = Q15_ONE / scale
    step = scale / (Q15_ONE * basis.unit)
    power = full(0.0)
    for j in range(n):
        scratch.heard1[j] = complex_zero()
        scratch.heard2[j] = complex_zero()
    for i in range(n):
        for j in range(n):
            entry = _rounded(_entry(scratch, i, j), output.matrix_format, per_step)
            scratch.row[j] = where(served, entry, complex_zero())
        _store_row(output, i)
        output.loads[i] = _apply_row(output, basis, geometry, i, step)
        power += output.loads[i]

    gains = Gains(
        echo1=_gain(scratch.heard1, scratch.channel1, n, down.inverse1 * up.inverse1),
        link1=_gain(scratch.heard1, scratch.channel2, n, down.inverse1 * up.inverse2),
        link2=_gain(scratch.heard2, scratch.channel1, n, down.inverse2 * up.inverse1),
        echo2=_gain(scratch.heard2, scratch.channel2, n, down.inverse2 * up.inverse2),
    )
    # Exact channels use only the noise's unit, and so can do without the divisions.
    per_in = 1.0 / up.basis_norm if uncertain else up.basis_norm
    per_out = 1.0 / down.basis_norm if uncertain else down.basis_norm
    per_sent1, per_sent2 = up.inverse1 * per_out, up.inverse2 * per_out
    signals1 = _Signals(heard=scratch.heard1, sent=scratch.sent2, echoed=scratch.sent1)
    signals2 = _Signals(heard=scratch.heard2, sent=scratch.sent1, echoed=scratch.sent2)
    units1 = _Units(
        heard=down.inverse1 * per_in, sent=per_sent2, returned=per_sent1, noise=down.inverse1
    )
    units2 = _Units(
        heard=down.inverse2 * per_in, sent=per_sent1, returned=per_sent2, noise=down.inverse2
    )
    return Measurement(
        response1=_response(output, signals1, units1, gains.link1, uncertain, reciprocal),
        response2=_response(output, signals2, units2, gains.link2, uncertain, reciprocal),
        power=power,
        gains=gains,
        q15_scale=scale,
    )
