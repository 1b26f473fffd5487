"""The guarantee as two constraints on the shape of α, with their slopes.

Size follows from shape in closed form. The shapes that reach `factor` times both targets with a
power of 1/`price` form a convex cone:

    √factor·total_i + lost_i ≤ gain_i        total_i² = relayed_i + own_i·price·power

where `relayed` and `own` are the two kinds of noise, times γ_i/S_k. Least power is the highest
price at factor 1, and best effort is the highest factor at a given price.
"""

from typing import NamedTuple

from relayd.jit.llvm import inlined
from relayd.jit.vectors import Lanes, full, maximum, minimum, sqrt, where
from relayd.solver.plane.algebra import (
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
from relayd.solver.plane.guarantee import (
    Amplitudes,
    Exposure,
    Response,
    relayed_interference,
    worst_amplitudes,
)
from relayd.solver.plane.lengths import (
    Lengths,
    Own,
    View,
    norm_gradient,
    returned_gradient,
)
from relayd.solver.plane.problem import Geometry, metric, power_of

TOLERANCE = 7e-4  # 0.003 dB
# A row that needs this many times the power of its first shape has no guarantee.
DEAREST = 1e8
_SMOOTHING = 1e-9


class Cone(NamedTuple):
    """Terminal i's constraint."""

    directions: View
    exposure: Exposure
    weight: Lanes  # γ_i/S_k


class Side(NamedTuple):
    """That constraint at one shape."""

    gain: Lanes
    worst: Amplitudes
    relayed: Lanes
    own: Lanes  # times the power


class Level(NamedTuple):
    price: Lanes
    root: Lanes  # √factor
    # While no shape has a guarantee, `lost` shrinks as the root does, so that one always exists.
    trust: Lanes


class Tangent(NamedTuple):
    side: Side
    inverse_total: Lanes
    noise: Matrix  # these five are gradients
    echo: Matrix
    total: Matrix
    unpriced: Matrix  # the excess's, less the part that is due to the power
    slope: Matrix
    excess: Lanes  # of the constraint's left side over its right
    effect: Lanes  # of the level on the excess


class Shape(NamedTuple):
    """α, as both constraints see it."""

    lengths: Lengths
    first: Side
    second: Side
    inverse_power: Lanes
    norm_gradient: Matrix
    power_gradient: Matrix  # halved, and over the power


@inlined
def gain_of(view: View, alpha: Matrix) -> Lanes:
    return dot(view.downlink, times(alpha, view.partner))


@inlined
def _side(cone: Cone, own: Own, alpha: Matrix, norm: Lanes, power: Lanes) -> Side:
    gain, heard = gain_of(cone.directions, alpha), own.heard.size
    response = Response(gain, own.sent.size, heard, heard, own.returned.size)
    worst = worst_amplitudes(cone.exposure, response, norm)
    relayed = cone.weight * relayed_interference(cone.exposure, worst)
    return Side(gain, worst, relayed, cone.weight * cone.exposure.demand.noise * power)


@inlined
def _reach(side: Side, price: Lanes, spend: bool) -> Lanes:
    """The highest factor, or else price, at which this shape serves this terminal."""
    signal = side.worst.signal * abs(side.worst.signal)
    if spend:
        return signal / (side.relayed + side.own * price)
    return (signal - side.relayed) / side.own


@inlined
def totals_at(first: Side, second: Side, price: Lanes) -> Vector:
    return Vector(
        sqrt(first.relayed + first.own * price), sqrt(second.relayed + second.own * price)
    )


@inlined
def _tangent(
    cone: Cone, own: Own, side: Side, total: Lanes, shape: Shape, level: Level, spend: bool
) -> Tangent:
    (view, exposure, weight), (price, root, trust) = cone, level
    per_norm, inverse, norm = exposure.per_norm, 1.0 / total, shape.norm_gradient
    heard = outer(view.downlink, own.heard.unit)
    noise = add_scaled_matrix(heard, per_norm.noise, norm)
    echo = returned_gradient(view, scale(exposure.error, own.returned.unit))
    echo = add_scaled_matrix(echo, exposure.echo_per_heard, heard)
    echo = add_scaled_matrix(echo, per_norm.echo, norm)
    per_echo = weight * inverse * exposure.echo_snr * side.worst.echo
    relayed = mix(Vector(weight * inverse * side.worst.noise, per_echo), noise, echo)

    left = add_scaled(scale(trust * exposure.error, own.sent.unit), full(-1.0), view.downlink)
    unpriced = add_outer(scale_matrix(root, relayed), left, view.partner)
    unpriced = add_scaled_matrix(unpriced, trust * exposure.partner_error, heard)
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
def smoothing_for(cones: tuple[Cone, Cone], alpha: Matrix) -> Lanes:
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
def reach_of(shape: Shape, price: Lanes, spend: bool) -> Lanes:
    return minimum(_reach(shape.first, price, spend), _reach(shape.second, price, spend))


@inlined
def tangents_at(
    cones: tuple[Cone, Cone], shape: Shape, totals: Vector, level: Level, spend: bool
) -> tuple[Tangent, Tangent]:
    return (
        _tangent(cones[0], shape.lengths.first, shape.first, totals.x, shape, level, spend),
        _tangent(cones[1], shape.lengths.second, shape.second, totals.y, shape, level, spend),
    )
