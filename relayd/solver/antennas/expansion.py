"""From α to the M×M matrix as it is delivered: its rounded entries, and what they really do.

With p and q the conjugates of a plane's two unit beams, φ the uplinks' phase and ψ the downlinks':

    A = (p', e^(jψ)·q')·α·(e^(−jφ)·p, q)ᵀ

So g1ᵀA·h2 is real and positive, and g2ᵀA·h1 has the phase ψ − φ. Entries are built only from
explicit multiply-adds, so that they have the same bits whether or not they are measured.
"""

import math
from typing import Any, NamedTuple

from relayd.jit.llvm import inlined, not_inlined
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
from relayd.model.slot import sample_bytes
from relayd.solver.antennas.reduction import Basis, energy_of
from relayd.solver.antennas.scratch import Antennas, Scratch, store_samples
from relayd.solver.antennas.whitening import noise_through
from relayd.solver.inputs import CF32, Q15, Block
from relayd.solver.reduced.algebra import (
    Complex,
    Matrix,
    add_product,
    add_squared,
    add_stretched,
    apply,
    complex_zero,
    conjugate,
    dot,
    product,
    squared,
    stretch,
)
from relayd.solver.reduced.guarantee import Response
from relayd.solver.reduced.problem import Geometry, metric

# Makes the largest component 32767, with room for the scale's own rounding to float32.
_Q15_HEADROOM = Q15_ONE / (Q15_ONE - 1)
# Bounds what factorising R loses of xᴴRx, as a share of |x|² times R's trace.
FACTORISING = 5e-16


class MatrixOutput(NamedTuple):
    """Where, and in what format, a block's matrices take shape."""

    scratch: Scratch
    matrix_format: int
    matrices: int  # the slot's
    block: Block
    coloured: bool
    cholesky: Antennas
    trace: Floats
    loads: Any  # each antenna's power, in the reduced problem's units


class Gains(NamedTuple):
    """v_iᵀα·u_k, with its phase."""

    echo1: Complex
    link1: Complex
    link2: Complex
    echo2: Complex


class Measurement(NamedTuple):
    response1: Response
    response2: Response
    power: Floats
    gains: Gains
    q15_scale: Floats


@inlined
def _factorise(scratch: Scratch, basis: Basis, alpha: Matrix) -> None:
    up, down = basis.up, basis.down
    per_top, per_bottom = basis.unit * down.inverse1, basis.unit * down.inverse_rest
    pp = stretch(alpha.top.x * per_top * up.inverse1, conjugate(up.phase))
    pq = alpha.top.y * per_top * up.inverse_rest
    qp = stretch(
        alpha.bottom.x * per_bottom * up.inverse1, product(down.phase, conjugate(up.phase))
    )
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
    n, (start, size) = output.scratch.antennas, output.block
    row_bytes = n * sample_bytes(output.matrix_format)
    rows = (output.matrices + (start * n + i) * row_bytes, n * row_bytes, size)
    store_samples(output.matrix_format, rows, n, output.scratch.row)


@inlined
def write_matrices(output: MatrixOutput, basis: Basis, alpha: Matrix, served: Mask) -> None:
    """In floating point. Rows that are not served get zeros, whatever they hold."""
    scratch = output.scratch
    _factorise(scratch, basis, alpha)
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
    return where(scale * (1.0 - 0.75 / Q15_ONE) < peak, math.nan, scale)


@inlined
def _rounded(entry: Complex, matrix_format: int, per_step: Floats) -> Complex:
    if matrix_format == Q15:
        return Complex(nearest_integer(entry.re * per_step), nearest_integer(entry.im * per_step))
    if matrix_format == CF32:
        return Complex(nearest_float32(entry.re), nearest_float32(entry.im))
    return entry


@inlined
def _total(left: Antennas, right: Antennas, n: int, factor: Floats) -> Complex:
    total = complex_zero()
    for j in range(n):
        total = add_product(total, left[j], right[j])
    return stretch(factor, total)


@inlined
def _noise(output: MatrixOutput, weights: Antennas, energy: Floats) -> Floats:
    """The relay's noise through `weights`, whose squared length is `energy`."""
    if not output.coloured:
        return energy
    through = noise_through(output.cholesky, output.scratch.antennas, weights)
    return through + FACTORISING * output.trace * energy


@inlined
def _response(
    output: MatrixOutput,
    vectors: tuple[Antennas, Antennas, Antennas],
    factors: tuple[Floats, Floats, Floats, Floats],
    gain: Complex,
    uncertain: bool,
    reciprocal: Floats,
) -> Response:
    """From Aᵀg_i, A·h_k and A·h_i, and what makes them `heard`, `sent`, `returned` and `noise`."""
    (heard, sent, echoed), n, zero = vectors, output.scratch.antennas, full(0.0)
    energy = energy_of(heard, n)
    size, noise = sqrt(squared(gain)), sqrt(_noise(output, heard, energy)) * factors[3]
    if not uncertain:
        return Response(size, zero, zero, noise, zero)
    returned = zero
    for j in range(n):
        returned = add_squared(returned, add_stretched(echoed[j], reciprocal, heard[j]))
    lengths = sqrt(energy_of(sent, n)) * factors[1], sqrt(energy) * factors[0]
    return Response(size, lengths[0], lengths[1], noise, sqrt(returned) * factors[2])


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
    scratch, n, up, down = output.scratch, output.scratch.antennas, basis.up, basis.down
    h1, h2, heard1, heard2 = scratch.channel1, scratch.channel2, scratch.heard1, scratch.heard2
    _factorise(scratch, basis, alpha)
    scale = _q15_scale(scratch) if output.matrix_format == Q15 else full(float(Q15_ONE))
    per_step, step, power = Q15_ONE / scale, scale / (Q15_ONE * basis.unit), full(0.0)
    for j in range(n):
        heard1[j] = heard2[j] = complex_zero()
    for i in range(n):
        for j in range(n):
            entry = _rounded(_entry(scratch, i, j), output.matrix_format, per_step)
            scratch.row[j] = where(served, entry, complex_zero())
        _store_row(output, i)
        sent1, sent2, energy = complex_zero(), complex_zero(), full(0.0)
        for j in range(n):
            entry = scratch.row[j] = stretch(step, scratch.row[j])
            energy = add_squared(energy, entry)
            sent1, sent2 = add_product(sent1, entry, h1[j]), add_product(sent2, entry, h2[j])
            heard1[j] = add_product(heard1[j], entry, scratch.downlink1[i])
            heard2[j] = add_product(heard2[j], entry, scratch.downlink2[i])
        scratch.sent1[i], scratch.sent2[i] = sent1, sent2
        load = geometry.snr1 * squared(stretch(up.inverse1, sent1))
        load += geometry.snr2 * squared(stretch(up.inverse2, sent2))
        output.loads[i] = load + _noise(output, scratch.row, energy)
        power += output.loads[i]

    gains = Gains(
        _total(heard1, h1, n, down.inverse1 * up.inverse1),
        _total(heard1, h2, n, down.inverse1 * up.inverse2),
        _total(heard2, h1, n, down.inverse2 * up.inverse1),
        _total(heard2, h2, n, down.inverse2 * up.inverse2),
    )
    per_in, per_out = (
        (1.0 / up.basis_norm, 1.0 / down.basis_norm)
        if uncertain
        else (up.basis_norm, down.basis_norm)
    )
    per_sent1, per_sent2 = up.inverse1 * per_out, up.inverse2 * per_out
    first = (
        (heard1, scratch.sent2, scratch.sent1),
        (down.inverse1 * per_in, per_sent2, per_sent1, down.inverse1),
    )
    second = (
        (heard2, scratch.sent1, scratch.sent2),
        (down.inverse2 * per_in, per_sent1, per_sent2, down.inverse2),
    )
    return Measurement(
        _response(output, first[0], first[1], gains.link1, uncertain, reciprocal),
        _response(output, second[0], second[1], gains.link2, uncertain, reciprocal),
        power,
        gains,
        scale,
    )


@not_inlined
def plan_loads(
    scratch: Scratch, basis: Basis, geometry: Geometry, alpha: Matrix, loads: Any
) -> Floats:
    """Fill `loads` with each antenna's power before rounding, and return their sum."""
    down, m, power = basis.down, metric(geometry), full(0.0)
    pushed = apply(m, alpha.top)
    first = dot(alpha.top, pushed) * down.inverse1 * down.inverse1
    second = dot(alpha.bottom, apply(m, alpha.bottom)) * down.inverse_rest * down.inverse_rest
    both = stretch(2.0 * dot(alpha.bottom, pushed) * down.inverse1 * down.inverse_rest, down.phase)
    for i in range(scratch.antennas):
        p, q = scratch.send1[i], scratch.send2[i]
        mixed = product(product(p, conjugate(q)), both).re
        loads[i] = maximum(first * squared(p) + second * squared(q) + mixed, 0.0)
        power += loads[i]
    return power
