"""The relay's noise covariance as R = R11·L·Lᴴ, and the changes of basis that L gives."""

import math
from typing import NamedTuple

from relayd.jit.llvm import inlined, not_inlined
from relayd.jit.memory import advance
from relayd.jit.pointers import Pointer
from relayd.jit.vectors import Floats, Mask, full, sqrt
from relayd.model.fields import CF64
from relayd.solver.antennas.scratch import Antennas, Rows, load_samples
from relayd.solver.reduced.algebra import (
    Complex,
    add_product,
    add_squared,
    add_stretched,
    conjugate,
    squared,
    stretch,
    subtract_product,
)

# L, as n×n entries by rows. Its diagonal holds L_ii, and 1/L_ii as the imaginary part.
Cholesky = Pointer[Complex]

# Bounds what factorising R loses of xᴴRx, as a share of |x|² times R's trace.
CHOLESKY_ERROR = 5e-16
# How far R may be from Rᴴ, as a share of its diagonal: a long sum in single precision.
_ASYMMETRY = 1e-4
# Below this share of its diagonal entry, a pivot has too few digits left to promise an SINR.
_LEAST_PIVOT = 1e-8


class NoiseFactor(NamedTuple):
    """What is left to know of R beside L."""

    watts: Floats  # R11
    trace: Floats  # ‖L‖²_F, which is R's trace over R11
    usable: Mask  # R is Hermitian and positive definite
    white: Mask  # R is a multiple of the identity


@inlined
def white_noise(watts: Floats) -> NoiseFactor:
    every_row = full(1.0) > 0.0
    return NoiseFactor(watts=watts, trace=full(1.0), usable=every_row, white=every_row)


@inlined
def _hermitian_part(matrix: Cholesky, n: int, per_watt: Floats) -> tuple[Mask, Mask]:
    """Put it, over R11, in the lower triangle. Return where it is all of R, and where white."""
    hermitian = full(1.0) > 0.0
    distance_from_white = full(0.0)
    first = matrix[0].re
    for i in range(n):
        distance_from_white += abs(matrix[i * n + i].re - first)
        for j in range(i, -1, -1):
            half = stretch(0.5 * per_watt, matrix[i * n + j])
            mirror = conjugate(matrix[j * n + i])
            matrix[i * n + j] = add_stretched(half, 0.5 * per_watt, mirror)
            skew = squared(add_stretched(half, -0.5 * per_watt, mirror))
            allowed = _ASYMMETRY * _ASYMMETRY * matrix[i * n + i].re * matrix[j * n + j].re
            hermitian = hermitian & (skew <= allowed)
            if j < i:
                distance_from_white = add_squared(distance_from_white, matrix[i * n + j])
    return hermitian, distance_from_white == 0.0


@not_inlined
def factorise(covariances: Rows, n: int, cholesky: Cholesky) -> NoiseFactor:
    """Fill `cholesky` with L."""
    load_samples(CF64, covariances, n * n, cholesky)
    watts = cholesky[0].re
    trace = full(0.0)
    usable, white = _hermitian_part(cholesky, n, 1.0 / watts)
    for i in range(n):
        row = advance(cholesky, i * n)
        diagonal = row[i].re
        pivot = diagonal
        for j in range(i):
            entry = row[j]
            above = advance(cholesky, j * n)
            for k in range(j):
                entry = subtract_product(entry, row[k], conjugate(above[k]))
            row[j] = stretch(above[j].im, entry)
            pivot = pivot - squared(row[j])
        usable = usable & (pivot > _LEAST_PIVOT * diagonal)
        trace = trace + diagonal
        root = sqrt(pivot)
        row[i] = Complex(root, root * (1.0 / pivot))
    usable = usable & (watts > 0.0) & (trace < math.inf)
    return NoiseFactor(watts=watts, trace=trace, usable=usable, white=white)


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
