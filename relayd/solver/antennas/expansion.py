"""From α to the M×M matrix as it is delivered: its rounded entries, and what they really do.

With p = conj(u1), and q the conjugate of the unit residual:

    A = p·(α11·e^(−jφ)·p + α12·q)ᵀ + q·(α21·p + α22·e^(jφ)·q)ᵀ

This phase makes h1ᵀA·h2 and h2ᵀA·h1 real and positive. Entries are built only from explicit
multiply-adds, so that measuring a matrix and writing it give the same bits.
"""

from typing import Any, NamedTuple

import numpy as np

from relayd.jit.llvm import compiled, inlined
from relayd.jit.memory import store_tile
from relayd.jit.vectors import (
    Lanes,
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
from relayd.solver.antennas.reduction import Antennas, Basis, Scratch
from relayd.solver.inputs import CF32, CF64, Q15, Block
from relayd.solver.plane.algebra import (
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
from relayd.solver.plane.guarantee import Response

# Makes the largest component 32767, with room for the scale's own rounding to float32.
_Q15_HEADROOM = Q15_ONE / (Q15_ONE - 1)


class Canvas(NamedTuple):
    """Where, and in what format, a block's matrices take shape."""

    scratch: Scratch
    antennas: int
    matrix_format: int


class Gains(NamedTuple):
    """u_iᵀA·u_k, in units of α."""

    echo1: Complex
    link1: Complex
    link2: Complex
    echo2: Complex


class Measurement(NamedTuple):
    response1: Response
    response2: Response
    energy: Lanes  # ‖A‖²_F
    gains: Gains
    q15_scale: Lanes


@inlined
def _factorise(canvas: Canvas, basis: Basis, alpha: Matrix) -> None:
    scratch = canvas.scratch
    per_p, per_q = basis.unit * basis.inverse1, basis.unit * basis.inverse_residual
    pp = stretch(alpha.top.x * per_p * basis.inverse1, conjugate(basis.phase))
    qq = stretch(alpha.bottom.y * per_q * basis.inverse_residual, basis.phase)
    pq, qp = alpha.top.y * per_q * basis.inverse1, alpha.bottom.x * per_q * basis.inverse1
    for j in range(canvas.antennas):
        p, q = conjugate(scratch.channel1[j]), conjugate(scratch.residual[j])
        scratch.along[j] = add_stretched(product(pp, p), pq, q)
        scratch.across[j] = add_stretched(product(qq, q), qp, p)


@inlined
def _entry(scratch: Scratch, p: Complex, q: Complex, j: int) -> Complex:
    return add_product(product(p, scratch.along[j]), q, scratch.across[j])


@inlined
def _row_weights(scratch: Scratch, i: int) -> tuple[Complex, Complex]:
    return conjugate(scratch.channel1[i]), conjugate(scratch.residual[i])


@inlined
def _q15_scale(canvas: Canvas) -> Lanes:
    peak = full(0.0)
    for i in range(canvas.antennas):
        p, q = _row_weights(canvas.scratch, i)
        for j in range(canvas.antennas):
            entry = _entry(canvas.scratch, p, q, j)
            peak = maximum(maximum(peak, abs(entry.re)), abs(entry.im))
    scale = nearest_float32(peak * _Q15_HEADROOM)
    # A scale too small for float32 has lost digits, and would let the integers overflow.
    return where(scale * (1.0 - 0.75 / Q15_ONE) < peak, np.nan, scale)


@inlined
def _integers(entry: Complex, per_step: Lanes) -> Complex:
    return Complex(nearest_integer(entry.re * per_step), nearest_integer(entry.im * per_step))


@inlined
def _total(left: Antennas, right: Antennas, n: int) -> Complex:
    total = complex_zero()
    for j in range(n):
        total = add_product(total, left[j], right[j])
    return total


@inlined
def _lengths(heard: Antennas, sent: Antennas, n: int, inverse: Lanes) -> tuple[Lanes, Lanes, Lanes]:
    """|Aᵀu|, |A·u| and |(A + Aᵀ)u|."""
    of_heard, of_sent, of_sum = full(0.0), full(0.0), full(0.0)
    for j in range(n):
        of_heard, of_sent = add_squared(of_heard, heard[j]), add_squared(of_sent, sent[j])
        of_sum = add_squared(of_sum, add_stretched(heard[j], full(1.0), sent[j]))
    return sqrt(of_heard) * inverse, sqrt(of_sent) * inverse, sqrt(of_sum) * inverse


@compiled
def measure(canvas: Canvas, basis: Basis, alpha: Matrix) -> Measurement:
    """Round every entry as `write_matrices` will, and apply the result to the channels."""
    scratch, n = canvas.scratch, canvas.antennas
    h1, h2 = scratch.channel1, scratch.channel2
    _factorise(canvas, basis, alpha)
    scale = _q15_scale(canvas) if canvas.matrix_format == Q15 else full(float(Q15_ONE))
    per_step, step = Q15_ONE / scale, scale / (Q15_ONE * basis.unit)
    energy = full(0.0)
    for j in range(n):
        scratch.heard1[j] = scratch.heard2[j] = complex_zero()
    for i in range(n):
        p, q = _row_weights(scratch, i)
        sent1 = sent2 = complex_zero()
        for j in range(n):
            entry = _entry(scratch, p, q, j)
            if canvas.matrix_format == CF32:
                entry = Complex(nearest_float32(entry.re), nearest_float32(entry.im))
            elif canvas.matrix_format == Q15:
                entry = _integers(entry, per_step)
            entry = stretch(step, entry)
            energy = add_squared(energy, entry)
            sent1, sent2 = add_product(sent1, entry, h1[j]), add_product(sent2, entry, h2[j])
            scratch.heard1[j] = add_product(scratch.heard1[j], entry, h1[i])
            scratch.heard2[j] = add_product(scratch.heard2[j], entry, h2[i])
        scratch.sent1[i], scratch.sent2[i] = sent1, sent2

    inverse1, inverse2 = basis.inverse1, basis.inverse2
    gains = Gains(
        stretch(inverse1 * inverse1, _total(scratch.heard1, h1, n)),
        stretch(inverse1 * inverse2, _total(scratch.heard1, h2, n)),
        stretch(inverse1 * inverse2, _total(scratch.heard2, h1, n)),
        stretch(inverse2 * inverse2, _total(scratch.heard2, h2, n)),
    )
    heard1, relayed1, returned1 = _lengths(scratch.heard1, scratch.sent1, n, inverse1)
    heard2, relayed2, returned2 = _lengths(scratch.heard2, scratch.sent2, n, inverse2)
    return Measurement(
        Response(sqrt(squared(gains.link1)), relayed2, heard1, returned1),
        Response(sqrt(squared(gains.link2)), relayed1, heard2, returned2),
        energy,
        gains,
        scale,
    )


@inlined
def store_row(dtype: Any, rows: tuple[int, int, int], n: int, row: Antennas) -> None:
    for first in range(0, n - 3, 4):
        store_tile(dtype, 4, rows, first, row)
    for first in range(n - n % 4, n):
        store_tile(dtype, 1, rows, first, row)


@inlined
def write_matrices(
    canvas: Canvas,
    basis: Basis,
    alpha: Matrix,
    q15_scale: Lanes,
    served: Mask,
    address: int,
    block: Block,
) -> None:
    """Rows that are not served get zeros, whatever their α and their channels hold."""
    scratch, n, matrix_format = canvas
    _factorise(canvas, basis, alpha)
    row_bytes = n * sample_bytes(matrix_format)
    for i in range(n):
        p, q = _row_weights(scratch, i)
        for j in range(n):
            scratch.row[j] = where(served, _entry(scratch, p, q, j), complex_zero())
        rows = (address + (block.start * n + i) * row_bytes, n * row_bytes, block.size)
        if matrix_format == CF32:
            store_row(np.float32, rows, n, scratch.row)
        elif matrix_format == CF64:
            store_row(np.float64, rows, n, scratch.row)
        else:
            per_step = where(served, Q15_ONE / q15_scale, full(0.0))
            for j in range(n):
                scratch.row[j] = _integers(scratch.row[j], per_step)
            store_row(np.int16, rows, n, scratch.row)
