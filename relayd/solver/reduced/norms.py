"""The eight Euclidean norms in the guarantee, with their gradients and curvatures.

The optimum often has a norm of zero, where Newton's method would oscillate. So each norm keeps a
dual variable in the unit disc, which follows the true gradient only as far as the last step
predicts. Chan, Golub and Mulet treat total variation in this way.
"""

from typing import NamedTuple

from relayd.jit.llvm import inlined
from relayd.jit.vectors import Floats, full, sqrt, where
from relayd.solver.reduced.algebra import (
    Matrix,
    Symmetric,
    Vector,
    add_outer,
    add_scaled,
    dot,
    outer,
    rotation_and_reflection,
    scale,
    times,
    transpose_times,
)
from relayd.solver.reduced.curvature import (
    Form,
    of_rotation_and_reflection,
    plus_kronecker,
    plus_pair,
)

# A dual variable starts inside the disc. On its edge, a norm has no curvature along its own
# vector, and nothing would damp the first step.
_FIRST_DUAL_LENGTH = 0.8


class SteeringVectors(NamedTuple):
    """The unit vectors on which terminal i's SINR depends."""

    downlink: Vector  # v_i
    partner_uplink: Vector  # u_k
    uplink: Vector  # u_i
    reciprocal_downlink: Vector  # v_i if the channel is reciprocal, and zero if not


class Norm(NamedTuple):
    """The smoothed norm of a vector z that is linear in α."""

    value: Floats  # √(|z|² + smoothing), an amplitude gain
    inverse: Floats  # 1/value
    gradient: Vector  # z/value
    dual: Vector  # the estimate of the gradient at the optimum


class TerminalNorms(NamedTuple):
    """Terminal i's norms, as `Response` names them."""

    heard: Norm  # |αᵀv_i|
    sent: Norm  # |α u_k|
    returned: Norm  # |α u_i + reciprocal·αᵀv_i|


class Norms(NamedTuple):
    terminal1: TerminalNorms
    terminal2: TerminalNorms
    rotation: Norm  # of α's part that is a scaled rotation
    reflection: Norm  # of the rest. The two sum to ‖α‖₂.


class LagrangianWeights(NamedTuple):
    """The coefficients that one terminal's constraint puts on each term of the Lagrangian."""

    heard: Floats  # on each of its `TerminalNorms`
    sent: Floats
    returned: Floats
    spectral_norm: Floats  # on ‖α‖₂
    interference: Floats  # on half the square of its interference amplitude


@inlined
def _updated(old: Norm, z: Vector, smoothing: Floats, is_first: bool) -> Norm:
    square = dot(z, z) + smoothing
    value = sqrt(square)
    inverse = value * (1.0 / square)
    gradient = scale(inverse, z)
    if is_first:
        return Norm(value, inverse, gradient, scale(full(_FIRST_DUAL_LENGTH), gradient))
    # In the old norm's terms, the new dual is gradient + (Δz − dual·gradientᵀΔz)/value.
    relative = scale(old.inverse, z)
    shrinkage = dot(old.gradient, old.gradient) - dot(old.gradient, relative)
    dual = add_scaled(relative, shrinkage, old.dual)
    dual_square = dot(dual, dual)
    in_disc = where(dual_square > 1.0, scale(1.0 / sqrt(dual_square), dual), dual)
    return Norm(value, inverse, gradient, in_disc)


@inlined
def _terminal_norms(
    old: TerminalNorms, steering: SteeringVectors, alpha: Matrix, smoothing: Floats, is_first: bool
) -> TerminalNorms:
    heard = transpose_times(alpha, steering.downlink)
    sent = times(alpha, steering.partner_uplink)
    reciprocal_part = transpose_times(alpha, steering.reciprocal_downlink)
    returned = add_scaled(times(alpha, steering.uplink), full(1.0), reciprocal_part)
    return TerminalNorms(
        _updated(old.heard, heard, smoothing, is_first),
        _updated(old.sent, sent, smoothing, is_first),
        _updated(old.returned, returned, smoothing, is_first),
    )


@inlined
def zero_norms() -> Norms:
    zero = full(0.0)
    norm = Norm(zero, zero, Vector(zero, zero), Vector(zero, zero))
    terminal = TerminalNorms(norm, norm, norm)
    return Norms(terminal, terminal, norm, norm)


@inlined
def norms_at(
    old: Norms,
    steering: tuple[SteeringVectors, SteeringVectors],
    alpha: Matrix,
    smoothing: Floats,
    is_first: bool,
) -> Norms:
    """The norms at α. Their dual variables move on from `old`, unless this `is_first`."""
    rotation, reflection = rotation_and_reflection(alpha)
    return Norms(
        terminal1=_terminal_norms(old.terminal1, steering[0], alpha, smoothing, is_first),
        terminal2=_terminal_norms(old.terminal2, steering[1], alpha, smoothing, is_first),
        rotation=_updated(old.rotation, rotation, smoothing, is_first),
        reflection=_updated(old.reflection, reflection, smoothing, is_first),
    )


@inlined
def returned_gradient(steering: SteeringVectors, along: Vector) -> Matrix:
    """The gradient in α of alongᵀ(α u_i + reciprocal·αᵀv_i)."""
    return add_outer(outer(along, steering.uplink), steering.reciprocal_downlink, along)


@inlined
def spectral_norm_gradient(norms: Norms) -> Matrix:
    rotation = scale(full(0.5), norms.rotation.gradient)
    reflection = scale(full(0.5), norms.reflection.gradient)
    return Matrix(
        Vector(rotation.x + reflection.x, rotation.y + reflection.y),
        Vector(reflection.y - rotation.y, rotation.x - reflection.x),
    )


@inlined
def _curvature(norm: Norm, weight: Floats) -> Symmetric:
    """weight·(I − dual·gradientᵀ)/value, made symmetric: the primal-dual Hessian in z."""
    diagonal = weight * norm.inverse
    gradient = norm.gradient
    dual = scale(diagonal, norm.dual)
    off_diagonal = -0.5 * (dual.x * gradient.y + dual.y * gradient.x)
    return Symmetric(diagonal - dual.x * gradient.x, off_diagonal, diagonal - dual.y * gradient.y)


@inlined
def spectral_norm_curvature(norms: Norms, weight: Floats) -> Form:
    return of_rotation_and_reflection(
        _curvature(norms.rotation, 0.25 * weight), _curvature(norms.reflection, 0.25 * weight)
    )


@inlined
def plus_terminal_curvature(
    form: Form, steering: SteeringVectors, norms: TerminalNorms, weights: LagrangianWeights
) -> Form:
    v, u = steering.downlink, steering.partner_uplink
    v_outer = Symmetric(v.x * v.x, v.x * v.y, v.y * v.y)
    u_outer = Symmetric(u.x * u.x, u.x * u.y, u.y * u.y)
    form = plus_kronecker(form, v_outer, _curvature(norms.heard, weights.heard))
    form = plus_kronecker(form, _curvature(norms.sent, weights.sent), u_outer)
    returned_x = returned_gradient(steering, Vector(full(1.0), full(0.0)))
    returned_y = returned_gradient(steering, Vector(full(0.0), full(1.0)))
    return plus_pair(form, _curvature(norms.returned, weights.returned), returned_x, returned_y)
