"""The relay's noise covariance as R = R11·L·Lᴴ, and the changes of basis that L gives."""

import math
from typing import NamedTuple

from relayd.jit.llvm import inlined, not_inlined
from relayd.jit.memory import advance
from relayd.jit.vectors import Floats, Mask, full, sqrt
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

# How far R may be from Rᴴ, as a share of its diagonal: a long sum in single precision.
_ASYMMETRY = 1e-4
# Below this share of its diagonal entry, a pivot has too few digits left to promise an SINR.
_LEAST_PIVOT = 1e-8


class NoiseFactor(NamedTuple):
    """What is left to know of R beside L."""

    watts: Floats  # R11
    trace: Floats  # ‖L‖²_F
    usable: Mask  # Hermitian and positive definite
    white: Mask


@inlined
def white_noise(watts: Floats) -> NoiseFactor:
    return NoiseFactor(watts, full(1.0), full(1.0) > 0.0, full(1.0) > 0.0)


@inlined
def _hermitian_part(matrix: Antennas, n: int, per_watt: Floats) -> tuple[Mask, Mask]:
    """Put it, over R11, in the cholesky triangle. Return where it is all of R, and where white."""
    hermitian, spread, first = full(1.0) > 0.0, full(0.0), matrix[0].re
    for i in range(n):
        spread += abs(matrix[i * n + i].re - first)
        for j in range(i, -1, -1):
            half, mirror = stretch(0.5 * per_watt, matrix[i * n + j]), conjugate(matrix[j * n + i])
            matrix[i * n + j] = add_stretched(half, 0.5 * per_watt, mirror)
            skew = squared(add_stretched(half, -0.5 * per_watt, mirror))
            allowed = _ASYMMETRY * _ASYMMETRY * matrix[i * n + i].re * matrix[j * n + j].re
            hermitian = hermitian & (skew <= allowed)
            if j < i:
                spread = add_squared(spread, matrix[i * n + j])
    return hermitian, spread == 0.0


@not_inlined
def factorise(sample_format: int, rows: Rows, n: int, cholesky: Antennas) -> NoiseFactor:
    """Fill the n×n `cholesky` with L. Its diagonal holds L_ii, and 1/L_ii as the imaginary part."""
    load_samples(sample_format, rows, n * n, cholesky)
    watts, trace = cholesky[0].re, full(0.0)
    usable, white = _hermitian_part(cholesky, n, 1.0 / watts)
    for i in range(n):
        row = advance(cholesky, i * n)
        pivot = diagonal = row[i].re
        for j in range(i):
            entry, above = row[j], advance(cholesky, j * n)
            for k in range(j):
                entry = subtract_product(entry, row[k], conjugate(above[k]))
            row[j] = stretch(above[j].im, entry)
            pivot = pivot - squared(row[j])
        usable, trace = usable & (pivot > _LEAST_PIVOT * diagonal), trace + diagonal
        root = sqrt(pivot)
        row[i] = Complex(root, root * (1.0 / pivot))
    return NoiseFactor(watts, trace, usable & (watts > 0.0) & (trace < math.inf), white)


@inlined
def whiten(cholesky: Antennas, n: int, channel: Antennas, into: Antennas) -> None:
    """L⁻¹·channel."""
    for i in range(n):
        entry = channel[i]
        for j in range(i):
            entry = subtract_product(entry, cholesky[i * n + j], into[j])
        into[i] = stretch(cholesky[i * n + i].im, entry)


@inlined
def to_antennas(cholesky: Antennas, n: int, beam: Antennas) -> None:
    """L⁻ᴴ·beam, in place: what does to the antennas' signals what `beam` does to whitened ones."""
    for i in range(n - 1, -1, -1):
        entry = beam[i]
        for j in range(i + 1, n):
            entry = subtract_product(entry, conjugate(cholesky[j * n + i]), beam[j])
        beam[i] = stretch(cholesky[i * n + i].im, entry)


@not_inlined
def noise_through(cholesky: Antennas, n: int, weights: Antennas) -> Floats:
    """|Lᵀ·weights|²."""
    total = full(0.0)
    for j in range(n):
        entry = stretch(cholesky[j * n + j].re, weights[j])
        for i in range(j + 1, n):
            entry = add_product(entry, cholesky[i * n + j], weights[i])
        total = add_squared(total, entry)
    return total
