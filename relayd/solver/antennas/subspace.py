"""The two-dimensional subspace that a pair of channels spans."""

import math
from typing import NamedTuple

from relayd.jit.llvm import inlined
from relayd.jit.vectors import Floats, Mask, full, sqrt, where
from relayd.solver.antennas.scratch import Antennas
from relayd.solver.reduced.algebra import (
    Complex,
    add_product,
    add_squared,
    complex_zero,
    conjugate,
    squared,
    stretch,
)

# Below this sine, what is left of one channel beside the other is only rounding.
_PARALLEL = 1e-15


class Subspace(NamedTuple):
    """Two channels, as they are once the noise is white and every antenna's weight is 1."""

    cos: Floats  # of the angle between them
    sin: Floats
    phase: Complex  # of the first's inner product with the second, with magnitude 1
    inverse1: Floats  # 1/length, as the scratch holds them
    inverse2: Floats
    inverse_rest: Floats  # the same for the second's part across the first; zero if parallel
    norm1: Floats  # length, in the caller's units
    norm2: Floats
    basis_norm: Floats  # the longest that a unit vector of the subspace is at the antennas
    finite: Mask  # neither channel holds a NaN or an infinity


@inlined
def energy_of(vector: Antennas, n: int) -> Floats:
    energy = full(0.0)
    for j in range(n):
        energy = add_squared(energy, vector[j])
    return energy


@inlined
def span(
    first: Antennas, second: Antennas, rest: Antennas, n: int, scales: tuple[Floats, Floats]
) -> Subspace:
    """Gram-Schmidt. It fills `rest` with the part of `second` at right angles to `first`."""
    energy1 = full(0.0)
    energy2 = full(0.0)
    overlap = complex_zero()
    for j in range(n):
        energy1 = add_squared(energy1, first[j])
        energy2 = add_squared(energy2, second[j])
        overlap = add_product(overlap, conjugate(first[j]), second[j])
    inverse = 1.0 / energy1

    # Projecting twice keeps the rest at right angles even when it is tiny.
    projection = stretch(-inverse, overlap)
    left_over = complex_zero()
    for j in range(n):
        rest[j] = add_product(second[j], projection, first[j])
        left_over = add_product(left_over, conjugate(first[j]), rest[j])
    projection = stretch(-inverse, left_over)
    rest_energy = full(0.0)
    for j in range(n):
        rest[j] = add_product(rest[j], projection, first[j])
        rest_energy = add_squared(rest_energy, rest[j])

    length1 = sqrt(energy1)
    length2 = sqrt(energy2)
    rest_length = sqrt(rest_energy)
    inverse1 = length1 * inverse
    inverse2 = 1.0 / length2
    magnitude = sqrt(squared(overlap))
    parallel = rest_length * inverse2 < _PARALLEL
    no_phase = Complex(full(1.0), full(0.0))
    return Subspace(
        cos=where(parallel, 1.0, magnitude * inverse1 * inverse2),
        sin=where(parallel, 0.0, rest_length * inverse2),
        phase=where(magnitude > 0.0, stretch(1.0 / magnitude, overlap), no_phase),
        inverse1=inverse1,
        inverse2=inverse2,
        inverse_rest=where(parallel, 0.0, 1.0 / rest_length),
        norm1=length1 * scales[0],
        norm2=length2 * scales[1],
        basis_norm=full(1.0),
        finite=energy1 + energy2 < math.inf,
    )


@inlined
def with_basis_norm(subspace: Subspace, first: Antennas, rest: Antennas, n: int) -> Subspace:
    """That norm is the root of the larger eigenvalue of the two beams' Gram matrix."""
    inverse1 = subspace.inverse1
    inverse_rest = subspace.inverse_rest
    overlap = complex_zero()
    for j in range(n):
        overlap = add_product(overlap, conjugate(first[j]), rest[j])
    xx = 0.5 * energy_of(first, n) * inverse1 * inverse1
    yy = 0.5 * energy_of(rest, n) * inverse_rest * inverse_rest
    discriminant = add_squared((xx - yy) * (xx - yy), stretch(inverse1 * inverse_rest, overlap))
    return Subspace(
        cos=subspace.cos,
        sin=subspace.sin,
        phase=subspace.phase,
        inverse1=inverse1,
        inverse2=subspace.inverse2,
        inverse_rest=inverse_rest,
        norm1=subspace.norm1,
        norm2=subspace.norm2,
        basis_norm=sqrt(xx + yy + sqrt(discriminant)),
        finite=subspace.finite,
    )
