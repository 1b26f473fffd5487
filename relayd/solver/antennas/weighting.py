"""The downlinks' subspace when antenna m's power counts W_m times."""

from typing import NamedTuple

from relayd.jit.llvm import inlined, not_inlined
from relayd.jit.pointers import Pointer
from relayd.jit.vectors import Floats, Mask, full, maximum, sqrt, where
from relayd.solver.antennas.scratch import Scratch
from relayd.solver.antennas.subspace import Subspace, span, with_basis_norm
from relayd.solver.reduced.algebra import (
    Complex,
    Matrix,
    Vector,
    add_product,
    add_scaled,
    conjugate,
    product,
    scale,
    stretch,
    transpose_times,
)

# Downlinks nearer to parallel than this sine are one beam. Dividing by it would magnify rounding.
_ONE_BEAM = 1e-8


class Weights(NamedTuple):
    """A weight of 1 or more on each antenna's power."""

    inverse_roots: Pointer[float]  # W^(−1/2), or zero for an antenna that is off
    any_differs: bool  # from 1
    any_is_off: bool


@inlined
def weights_from(inverse_roots: Pointer[float], antennas: int) -> Weights:
    any_differs = False
    any_is_off = False
    for m in range(antennas):
        any_differs |= inverse_roots[m] != 1.0
        any_is_off |= inverse_roots[m] == 0.0
    return Weights(inverse_roots, any_differs, any_is_off)


@inlined
def leave_unchanged(weights: Weights, least_root: Floats) -> Mask:
    """The rows whose downlinks these weights leave as they are."""
    return ((least_root >= 1.0) & (not weights.any_is_off)) | (not weights.any_differs)


@inlined
def _inverse_root(weights: Weights, least_root: Floats, antenna: int) -> Floats:
    root = weights.inverse_roots[antenna] if weights.any_differs else 1.0
    return maximum(least_root, root) if root > 0.0 else full(0.0)


@not_inlined
def weighted_subspace(
    weights: Weights, least_root: Floats, scratch: Scratch, scales: tuple[Floats, Floats]
) -> Subspace:
    """Fill the scratch's send beams. A row raises each live antenna's W^(−1/2) to `least_root`."""
    n = scratch.antennas
    for j in range(n):
        root = _inverse_root(weights, least_root, j)
        scratch.send1[j] = stretch(root, scratch.downlink1[j])
        scratch.row[j] = stretch(root, scratch.downlink2[j])
    subspace = span(scratch.send1, scratch.row, scratch.send2, n, scales)
    if not weights.any_differs:
        return subspace
    for j in range(n):
        root = _inverse_root(weights, least_root, j)
        scratch.send1[j] = stretch(root, scratch.send1[j])
        scratch.send2[j] = stretch(root, scratch.send2[j])
    return with_basis_norm(subspace, scratch.send1, scratch.send2, n)


@inlined
def _with_phase(down: Subspace, phase: Complex, scratch: Scratch) -> Subspace:
    """Beams with which a real α gives terminal 2 this phase, where `down`'s is δ from it.

    The first beam takes in enough of the second to turn terminal 2's gain by δ. The downlinks then
    seem to have a cosine of c'·cos δ, and to be shorter by s' over the new sine.
    """
    turn = product(down.phase, conjugate(phase))
    across = down.cos * turn.im
    sin = sqrt(down.sin * down.sin + across * across)
    shrink = down.sin / sin
    mix = across / down.sin * down.inverse_rest / down.inverse1
    mixed = product(Complex(full(0.0), mix), conjugate(phase))
    can_turn = down.sin > _ONE_BEAM
    for j in range(scratch.antennas):
        beam = stretch(shrink * shrink, add_product(scratch.send1[j], mixed, scratch.send2[j]))
        scratch.send1[j] = where(can_turn, beam, scratch.send1[j])
    turned = Subspace(
        cos=down.cos * turn.re,
        sin=sin,
        phase=phase,
        inverse1=down.inverse1 / shrink,
        inverse2=down.inverse2 / shrink,
        inverse_rest=down.inverse_rest,
        norm1=down.norm1 * shrink,
        norm2=down.norm2 * shrink,
        basis_norm=down.basis_norm,
        finite=down.finite,
    )
    turned = where(can_turn, turned, down)
    return with_basis_norm(turned, scratch.send1, scratch.send2, scratch.antennas)


@not_inlined
def rebalanced(
    planned: Subspace, alpha: Matrix, weights: Weights, least_root: Floats, scratch: Scratch
) -> tuple[Subspace, Matrix]:
    """The subspace and the direction of α for other weights, with both terminals' Aᵀg held."""
    scales = planned.norm1 * planned.inverse1, planned.norm2 * planned.inverse2
    down = weighted_subspace(weights, least_root, scratch, scales)
    down = _with_phase(down, planned.phase, scratch)
    top = scale(planned.norm1 / down.norm1, alpha.top)
    heard2 = transpose_times(alpha, Vector(planned.cos, planned.sin))
    rest = add_scaled(scale(planned.norm2 / down.norm2, heard2), -down.cos, top)
    return down, where(down.sin > _ONE_BEAM, Matrix(top, scale(1.0 / down.sin, rest)), alpha)
