"""The downlinks' subspace when antenna m's power counts W_m times, and each antenna's load."""

from typing import NamedTuple

from relayd.jit.llvm import inlined, not_inlined
from relayd.jit.pointers import Pointer
from relayd.jit.vectors import Floats, Mask, any_row, full, maximum
from relayd.solver.antennas.scratch import Scratch
from relayd.solver.antennas.subspace import Subspace, span, with_basis_norm
from relayd.solver.reduced.algebra import (
    Matrix,
    Symmetric,
    apply,
    conjugate,
    dot,
    product,
    squared,
    stretch,
)
from relayd.solver.reduced.problem import Geometry, metric


class Weights(NamedTuple):
    """For each row, a weight of 1 or more on each antenna's power."""

    inverse_roots: Pointer[Floats]  # W^(−1/2), or zero for an antenna that is off
    are_one: Mask
    any_differs: bool  # from 1. If none does, `inverse_roots` is not read


@inlined
def weights_from(inverse_roots: Pointer[Floats], antennas: int) -> Weights:
    are_one = full(1.0) > 0.0
    for m in range(antennas):
        are_one = are_one & (inverse_roots[m] == 1.0)
    return Weights(inverse_roots, are_one, any_row(~are_one))


@not_inlined
def weighted_subspace(
    weights: Weights, scratch: Scratch, scales: tuple[Floats, Floats]
) -> Subspace:
    """Fill the scratch's send beams."""
    n = scratch.antennas
    for j in range(n):
        root = weights.inverse_roots[j] if weights.any_differs else full(1.0)
        scratch.send1[j] = stretch(root, scratch.downlink1[j])
        scratch.row[j] = stretch(root, scratch.downlink2[j])
    subspace = span(scratch.send1, scratch.row, scratch.send2, n, scales)
    if not weights.any_differs:
        return subspace
    for j in range(n):
        scratch.send1[j] = stretch(weights.inverse_roots[j], scratch.send1[j])
        scratch.send2[j] = stretch(weights.inverse_roots[j], scratch.send2[j])
    return with_basis_norm(subspace, scratch.send1, scratch.send2, n)


@inlined
def antenna_loads(
    loads: Pointer[Floats], scratch: Scratch, down: Subspace, geometry: Geometry, alpha: Matrix
) -> Symmetric:
    """Fill `loads` with α's power at each antenna, from the send beams in the scratch.

    Return the Gram matrix of those beams, over its largest eigenvalue.
    """
    m = metric(geometry)
    pushed = apply(m, alpha.top)
    top, mixed = dot(alpha.top, pushed), 2.0 * dot(alpha.bottom, pushed)
    bottom = dot(alpha.bottom, apply(m, alpha.bottom))
    rotation = stretch(down.inverse1 * down.inverse_rest, down.phase)
    gram = Symmetric(full(0.0), full(0.0), full(0.0))
    for j in range(scratch.antennas):
        p, q = scratch.send1[j], scratch.send2[j]
        first = squared(p) * (down.inverse1 * down.inverse1)
        second = squared(q) * (down.inverse_rest * down.inverse_rest)
        cross = product(product(p, conjugate(q)), rotation).re
        loads[j] = maximum(first * top + second * bottom + cross * mixed, 0.0)
        gram = Symmetric(gram.xx + first, gram.xy + cross, gram.yy + second)
    per_largest = 1.0 / (down.basis_norm * down.basis_norm)
    return Symmetric(gram.xx * per_largest, gram.xy * per_largest, gram.yy * per_largest)
