"""The guarantee as two constraints on the shape of α, with their slopes.

Size follows from shape in closed form. The shapes that reach `factor` times both targets with a
power of 1/`price` form a convex cone:

    √factor·total_i + lost_i ≤ gain_i        total_i² = relayed_i + own_i·price·power

where `relayed` and `own` are the two kinds of noise, times γ_i/S_k. Least power is the highest
price at factor 1, and best effort is the highest factor at a given price.
"""

from typing import NamedTuple

from relayd.jit.llvm import inlined
from relayd.jit.vectors import Floats, full, maximum, minimum, sqrt, where
from relayd.solver.reduced.algebra import (
    Matrix,
    Symmetric,
    Vector,
    add_outer,
    add_scaled,
    add_scaled_matrix,
    apply,
    dot,
    mix,
    outer,
    scale,
    scale_matrix,
    times,
)
from relayd.solver.reduced.guarantee import (
    Amplitudes,
    BoundCoefficients,
    Response,
    relayed_interference,
    worst_amplitudes,
)
from relayd.solver.reduced.lengths import (
    Lengths,
    Own,
    View,
    norm_gradient,
    returned_gradient,
)
from relayd.solver.reduced.problem import Geometry, metric, power_of

TOLERANCE = 7e-4  # 0.003 dB
# A row that needs this many times the power of its first shape has no guarantee.
DEAREST = 1e8
_SMOOTHING = 1e-9


class Cone(NamedTuple):
    """Terminal i's constraint."""

    directions: View
    coefficients: BoundCoefficients
    weight: Floats  # γ_i/S_k


class Side(NamedTuple):
    """That constraint at one shape."""

    gain: Floats
    worst: Amplitudes
    relayed: Floats
    own: Floats  # times the power


class Level(NamedTuple):
    price: Floats
    root: Floats  # √factor
    # While no shape has a guarantee, `lost` shrinks as the root does, so that one always exists.
    trust: Floats


class Tangent(NamedTuple):
    side: Side
    inverse_total: Floats
    noise: Matrix  # these five are gradients
    echo: Matrix
    total: Matrix
    unpriced: Matrix  # the excess's, less the part that is due to the power
    slope: Matrix
    excess: Floats  # of the constraint's left side over its right
    effect: Floats  # of the level on the excess


class Shape(NamedTuple):
    """α, as both constraints see it."""

    lengths: Lengths
    first: Side
    second: Side
    inverse_power: Floats
    norm_gradient: Matrix
    power_gradient: Matrix  # halved, and over the power


@inlined
def gain_of(view: View, alpha: Matrix) -> Floats:
    return dot(view.downlink, times(alpha, view.partner))


@inlined
def _side(cone: Cone, own: Own, alpha: Matrix, norm: Floats, power: Floats) -> Side:
    gain, heard = gain_of(cone.directions, alpha), own.heard.size
    response = Response(gain, own.sent.size, heard, heard, own.returned.size)
    worst = worst_amplitudes(cone.coefficients, response, norm)
    relayed = cone.weight * relayed_interference(cone.coefficients, worst)
    return Side(gain, worst, relayed, cone.weight * cone.coefficients.receiver.noise * power)


@inlined
def _reach(side: Side, price: Floats, spend: bool) -> Floats:
    """The highest factor, or else price, at which this shape serves this terminal."""
    signal = side.worst.signal * abs(side.worst.signal)
    if spend:
        return signal / (side.relayed + side.own * price)
    return (signal - side.relayed) / side.own


@inlined
def totals_at(first: Side, second: Side, price: Floats) -> Vector:
    return Vector(
        sqrt(first.relayed + first.own * price), sqrt(second.relayed + second.own * price)
    )


@inlined
def _tangent(
    cone: Cone, own: Own, side: Side, total: Floats, shape: Shape, level: Level, spend: bool
) -> Tangent:
    (view, coefficients, weight), (price, root, trust) = cone, level
    per_norm, inverse, norm = coefficients.per_norm, 1.0 / total, shape.norm_gradient
    heard = outer(view.downlink, own.heard.unit)
    noise = add_scaled_matrix(heard, per_norm.noise, norm)
    echo = returned_gradient(view, scale(coefficients.error, own.returned.unit))
    echo = add_scaled_matrix(echo, coefficients.echo_per_heard, heard)
    echo = add_scaled_matrix(echo, per_norm.echo, norm)
    per_echo = weight * inverse * coefficients.echo_snr * side.worst.echo
    relayed = mix(Vector(weight * inverse * side.worst.noise, per_echo), noise, echo)

    left = add_scaled(scale(trust * coefficients.error, own.sent.unit), full(-1.0), view.downlink)
    unpriced = add_outer(scale_matrix(root, relayed), left, view.partner)
    unpriced = add_scaled_matrix(unpriced, trust * coefficients.partner_error, heard)
    unpriced = add_scaled_matrix(unpriced, trust * per_norm.signal, norm)
    lost, priced = side.gain - side.worst.signal, side.own * price * inverse
    return Tangent(
        side,
        inverse,
        noise,
        echo,
        add_scaled_matrix(relayed, priced, shape.power_gradient),
        unpriced,
        add_scaled_matrix(unpriced, root * priced, shape.power_gradient),
        root * total + trust * lost - side.gain,
        total * maximum(root, 1e-30) if spend else where(root < 1.0, total + lost, priced),
    )


@inlined
def weighted(a: Matrix, m: Symmetric) -> Matrix:
    return Matrix(apply(m, a.top), apply(m, a.bottom))


@inlined
def smoothing_for(cones: tuple[Cone, Cone], alpha: Matrix) -> Floats:
    gain1, gain2 = gain_of(cones[0].directions, alpha), gain_of(cones[1].directions, alpha)
    return _SMOOTHING * _SMOOTHING * minimum(gain1 * gain1, gain2 * gain2)


@inlined
def rate(geometry: Geometry, cones: tuple[Cone, Cone], alpha: Matrix, lengths: Lengths) -> Shape:
    norm, power = lengths.rotation.size + lengths.reflection.size, power_of(geometry, alpha)
    per_power = 1.0 / power
    return Shape(
        lengths,
        _side(cones[0], lengths.first, alpha, norm, power),
        _side(cones[1], lengths.second, alpha, norm, power),
        per_power,
        norm_gradient(lengths),
        scale_matrix(per_power, weighted(alpha, metric(geometry))),
    )


@inlined
def reach_of(shape: Shape, price: Floats, spend: bool) -> Floats:
    return minimum(_reach(shape.first, price, spend), _reach(shape.second, price, spend))


@inlined
def tangents_at(
    cones: tuple[Cone, Cone], shape: Shape, totals: Vector, level: Level, spend: bool
) -> tuple[Tangent, Tangent]:
    return (
        _tangent(cones[0], shape.lengths.first, shape.first, totals.x, shape, level, spend),
        _tangent(cones[1], shape.lengths.second, shape.second, totals.y, shape, level, spend),
    )
