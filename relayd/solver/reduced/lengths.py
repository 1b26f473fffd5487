"""The eight lengths in the guarantee, with their slopes and curvatures.

The optimum often has a length of zero, where Newton's method would jump to and fro. So each
length keeps a slope of its own, in the unit disc, which follows the true one only as far as the
last step predicts. Chan, Golub and Mulet treat total variation in this way.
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

_FIRST_SLOPE = 0.8


class View(NamedTuple):
    """The directions that matter to terminal i."""

    downlink: Vector  # v_i
    partner: Vector  # u_k
    uplink: Vector  # u_i
    mirror: Vector  # v_i if the channel is reciprocal, and zero if not


class Length(NamedTuple):
    size: Floats
    inverse: Floats
    unit: Vector
    slope: Vector


class Own(NamedTuple):
    """One terminal's lengths, as `Response` names them."""

    heard: Length
    sent: Length
    returned: Length


class Lengths(NamedTuple):
    first: Own
    second: Own
    rotation: Length
    reflection: Length


class Weights(NamedTuple):
    """In the Lagrangian: of one terminal's lengths, of α's norm, and of its total's square."""

    heard: Floats
    sent: Floats
    returned: Floats
    norm: Floats
    total: Floats


@inlined
def _moved(old: Length, vector: Vector, smoothing: Floats, is_first: bool) -> Length:
    square = dot(vector, vector) + smoothing
    size = sqrt(square)
    inverse = size * (1.0 / square)
    unit = scale(inverse, vector)
    if is_first:
        return Length(size, inverse, unit, scale(full(_FIRST_SLOPE), unit))
    # With z = old.size·old.unit, this is unit + (Δz − slope·unitᵀΔz)/size.
    reached = scale(old.inverse, vector)
    slope = add_scaled(reached, dot(old.unit, old.unit) - dot(old.unit, reached), old.slope)
    square = dot(slope, slope)
    return Length(size, inverse, unit, where(square > 1.0, scale(1.0 / sqrt(square), slope), slope))


@inlined
def _own(old: Own, view: View, alpha: Matrix, smoothing: Floats, is_first: bool) -> Own:
    echoed, mirrored = times(alpha, view.uplink), transpose_times(alpha, view.mirror)
    return Own(
        _moved(old.heard, transpose_times(alpha, view.downlink), smoothing, is_first),
        _moved(old.sent, times(alpha, view.partner), smoothing, is_first),
        _moved(old.returned, add_scaled(echoed, full(1.0), mirrored), smoothing, is_first),
    )


@inlined
def no_lengths() -> Lengths:
    zero = full(0.0)
    none = Length(zero, zero, Vector(zero, zero), Vector(zero, zero))
    return Lengths(Own(none, none, none), Own(none, none, none), none, none)


@inlined
def lengths_at(
    old: Lengths, views: tuple[View, View], alpha: Matrix, smoothing: Floats, is_first: bool
) -> Lengths:
    """Each is the root of its square plus `smoothing`."""
    rotation, reflection = rotation_and_reflection(alpha)
    return Lengths(
        _own(old.first, views[0], alpha, smoothing, is_first),
        _own(old.second, views[1], alpha, smoothing, is_first),
        _moved(old.rotation, rotation, smoothing, is_first),
        _moved(old.reflection, reflection, smoothing, is_first),
    )


@inlined
def returned_gradient(view: View, direction: Vector) -> Matrix:
    return add_outer(outer(direction, view.uplink), view.mirror, direction)


@inlined
def norm_gradient(lengths: Lengths) -> Matrix:
    turn, flip = scale(full(0.5), lengths.rotation.unit), scale(full(0.5), lengths.reflection.unit)
    return Matrix(
        Vector(turn.x + flip.x, turn.y + flip.y), Vector(flip.y - turn.y, turn.x - flip.x)
    )


@inlined
def _bend(length: Length, weight: Floats) -> Symmetric:
    weight, unit = weight * length.inverse, length.unit
    slope = scale(weight, length.slope)
    across = -0.5 * (slope.x * unit.y + slope.y * unit.x)
    return Symmetric(weight - slope.x * unit.x, across, weight - slope.y * unit.y)


@inlined
def norm_curvature(lengths: Lengths, weight: Floats) -> Form:
    return of_rotation_and_reflection(
        _bend(lengths.rotation, 0.25 * weight), _bend(lengths.reflection, 0.25 * weight)
    )


@inlined
def plus_own_curvature(form: Form, view: View, own: Own, weights: Weights) -> Form:
    v, u, one, zero = view.downlink, view.partner, full(1.0), full(0.0)
    rows, columns = (
        Symmetric(v.x * v.x, v.x * v.y, v.y * v.y),
        Symmetric(u.x * u.x, u.x * u.y, u.y * u.y),
    )
    form = plus_kronecker(form, rows, _bend(own.heard, weights.heard))
    form = plus_kronecker(form, _bend(own.sent, weights.sent), columns)
    along, across = (
        returned_gradient(view, Vector(one, zero)),
        returned_gradient(view, Vector(zero, one)),
    )
    return plus_pair(form, _bend(own.returned, weights.returned), along, across)
