"""The relay's noise covariance as R = σ²·L·Lᴴ, and the changes of basis that L gives.

σ² is the first diagonal entry that is not zero. An antenna whose row and column are zeros is dead:
it has zeros in L too, and no beam uses it.
"""

import math
from typing import NamedTuple

from relayd.jit.llvm import inlined, not_inlined
from relayd.jit.memory import advance
from relayd.jit.pointers import Pointer
from relayd.jit.vectors import Floats, Mask, any_row, full, sqrt, where
from relayd.model.covariance import LEAST_PIVOT, MAX_ASYMMETRY
from relayd.model.fields import CF64
from relayd.solver.antennas.scratch import Antennas, Rows, load_samples
from relayd.solver.reduced.algebra import (
    Complex,
    add_product,
    add_squared,
    add_stretched,
    complex_zero,
    conjugate,
    squared,
    stretch,
    subtract_product,
)

# L, as n×n entries by rows. Its diagonal holds L_ii, and 1/L_ii as the imaginary part.
Cholesky = Pointer[Complex]

# Bounds what factorising R loses of xᴴRx, as a share of |x|² times R's trace.
CHOLESKY_ERROR = 5e-16


class NoiseFactor(NamedTuple):
    """What is left to know of R beside L."""

    watts: Floats  # σ²
    trace: Floats  # ‖L‖²_F, which is R's trace over σ²
    usable: Mask  # without its dead antennas, R is Hermitian and positive definite
    white: Mask  # and a multiple of the identity
    has_dead_antenna: Mask


@inlined
def white_noise(watts: Floats) -> NoiseFactor:
    every_row = full(1.0) > 0.0
    return NoiseFactor(
        watts=watts,
        trace=full(1.0),
        usable=every_row,
        white=every_row,
        has_dead_antenna=~every_row,
    )


@inlined
def _hermitian_part(matrix: Cholesky, n: int, watts: Floats) -> tuple[Mask, Mask]:
    """Put it, over σ², in the lower triangle. Return where it is all of R, and where white."""
    per_watt = 1.0 / watts
    hermitian = full(1.0) > 0.0
    distance_from_white = full(0.0)
    for i in range(n):
        diagonal = matrix[i * n + i].re
        distance_from_white += where(diagonal == 0.0, 0.0, abs(diagonal - watts))
        for j in range(i, -1, -1):
            half = stretch(0.5 * per_watt, matrix[i * n + j])
            mirror = conjugate(matrix[j * n + i])
            matrix[i * n + j] = add_stretched(half, 0.5 * per_watt, mirror)
            skew = squared(add_stretched(half, -0.5 * per_watt, mirror))
            allowed = MAX_ASYMMETRY * MAX_ASYMMETRY * matrix[i * n + i].re * matrix[j * n + j].re
            hermitian = hermitian & (skew <= allowed)
            if j < i:
                distance_from_white = add_squared(distance_from_white, matrix[i * n + j])
    return hermitian, distance_from_white == 0.0


@not_inlined
def _dead_antennas_are_zero(matrix: Cholesky, n: int) -> Mask:
    """Where each zero on the diagonal has only zeros in its row and its column."""
    are_zero = full(1.0) > 0.0
    for i in range(n):
        size = full(0.0)
        for j in range(n):
            size += abs(matrix[i * n + j].re) + abs(matrix[i * n + j].im)
            size += abs(matrix[j * n + i].re) + abs(matrix[j * n + i].im)
        are_zero = are_zero & (~(matrix[i * n + i].re == 0.0) | (size == 0.0))
    return are_zero


@not_inlined
def factorise(covariances: Rows, n: int, loading: Floats, cholesky: Cholesky) -> NoiseFactor:
    """Fill `cholesky` with L, after adding `loading`·σ² to the noise of every live antenna."""
    load_samples(CF64, covariances, n * n, cholesky)
    watts = full(0.0)
    has_dead_antenna = watts > 0.0
    for i in range(n - 1, -1, -1):
        is_dead = cholesky[i * n + i].re == 0.0
        watts = where(is_dead, watts, cholesky[i * n + i].re)
        has_dead_antenna = has_dead_antenna | is_dead
    usable = watts > 0.0
    if any_row(has_dead_antenna):
        usable = usable & _dead_antennas_are_zero(cholesky, n)
    hermitian, white = _hermitian_part(cholesky, n, watts)
    trace = full(0.0)
    for i in range(n):
        row = advance(cholesky, i * n)
        is_dead = row[i].re == 0.0
        diagonal = where(is_dead, 0.0, row[i].re + loading)
        pivot = diagonal
        for j in range(i):
            entry = row[j]
            above = advance(cholesky, j * n)
            for k in range(j):
                entry = subtract_product(entry, row[k], conjugate(above[k]))
            row[j] = stretch(above[j].im, entry)
            pivot = pivot - squared(row[j])
        usable = usable & (is_dead | (pivot > LEAST_PIVOT * diagonal))
        trace = trace + diagonal
        root = sqrt(pivot)
        row[i] = where(is_dead, complex_zero(), Complex(root, root * (1.0 / pivot)))
    return NoiseFactor(
        watts=watts,
        trace=trace,
        usable=usable & hermitian & (trace < math.inf),
        white=white,
        has_dead_antenna=has_dead_antenna,
    )


@inlined
def make_white(cholesky: Cholesky, n: int, level: Floats, rows: Mask) -> None:
    """Replace these rows' L by that of white noise, with `level`·σ² on every live antenna."""
    root = sqrt(level)
    diagonal = Complex(root, 1.0 / root)
    for i in range(n):
        for j in range(i):
            cholesky[i * n + j] = where(rows, complex_zero(), cholesky[i * n + j])
        is_live = cholesky[i * n + i].re > 0.0
        cholesky[i * n + i] = where(rows & is_live, diagonal, cholesky[i * n + i])


@not_inlined
def dead_antennas_are_silent(cholesky: Cholesky, n: int, channel: Antennas) -> Mask:
    """Where the channel is zero at every dead antenna. A signal with no noise is a mistake."""
    are_silent = full(1.0) > 0.0
    for i in range(n):
        is_silent = (channel[i].re == 0.0) & (channel[i].im == 0.0)
        are_silent = are_silent & (is_silent | ~(cholesky[i * n + i].re == 0.0))
    return are_silent


@inlined
def whiten(cholesky: Cholesky, n: int, channel: Antennas, into: Antennas) -> None:
    """L⁻¹·channel."""
    for i in range(n):
        entry = channel[i]
        for j in range(i):
            entry = subtract_product(entry, cholesky[i * n + j], into[j])
        into[i] = stretch(cholesky[i * n + i].im, entry)


@inlined
def to_antennas(cholesky: Cholesky, n: int, beam: Antennas) -> None:
    """L⁻ᴴ·beam, in place: what does to the antennas' signals what `beam` does to whitened ones."""
    for i in range(n - 1, -1, -1):
        entry = beam[i]
        for j in range(i + 1, n):
            entry = subtract_product(entry, conjugate(cholesky[j * n + i]), beam[j])
        beam[i] = stretch(cholesky[i * n + i].im, entry)


@not_inlined
def noise_through(cholesky: Cholesky, n: int, beam: Antennas) -> Floats:
    """|Lᵀ·beam|²."""
    total = full(0.0)
    for j in range(n):
        entry = stretch(cholesky[j * n + j].re, beam[j])
        for i in range(j + 1, n):
            entry = add_product(entry, cholesky[i * n + j], beam[i])
        total = add_squared(total, entry)
    return total
