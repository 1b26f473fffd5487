"""The best shape of α under the guarantee, by a fixed number of ellipsoid steps.

Size follows from shape in closed form, which leaves three dimensions. The shapes that reach
`factor` times both targets with a power of 1/`price` form a convex cone:

    √(factor·(S_i·echo² + noise² + n_i·price·power)) ≤ √(S_k/γ_i)·signal

Least power is the highest price at factor 1; best effort is the highest factor at a given price.
Each step raises that level to what the centre reaches, and cuts along the tighter constraint.
"""

from typing import NamedTuple

from relayd.jit.llvm import compiled, inlined
from relayd.jit.vectors import Lanes, full, maximum, minimum, sqrt, where
from relayd.solver.plane.algebra import (
    Matrix,
    Vector,
    add_outer,
    add_scaled,
    add_scaled_matrix,
    apply,
    dot,
    inner,
    outer,
    rotation_and_reflection,
    scale,
    scale_matrix,
    spectral_norm,
    times,
    transpose_times,
)
from relayd.solver.plane.guarantee import (
    Amplitudes,
    Exposure,
    Response,
    relayed_interference,
    response_of,
    signal_power,
    worst_amplitudes,
)
from relayd.solver.plane.problem import Geometry, directions, metric, metric_determinant, power_of

SEARCH_STEPS = 96
# The tangent of the widest angle from the first shape that the search covers.
_RADIUS = 3.0
_DEEPEST_CUT = 0.9
_TINY = 1e-150


class Level(NamedTuple):
    factor: Lanes
    price: Lanes


class Ellipsoid(NamedTuple):
    centre: Matrix
    axis1: Matrix
    axis2: Matrix
    axis3: Matrix


class Side(NamedTuple):
    """One terminal's constraint at one shape."""

    own: Vector  # u_i
    other: Vector  # u_k
    exposure: Exposure
    response: Response
    worst: Amplitudes


@inlined
def _side(exposure: Exposure, alpha: Matrix, norm: Lanes, own: Vector, other: Vector) -> Side:
    response = response_of(alpha, own, other)
    return Side(own, other, exposure, response, worst_amplitudes(exposure, response, norm))


@inlined
def _reach(side: Side, power: Lanes, level: Level, best_effort: bool) -> Lanes:
    """The highest factor, or else price, at which this shape serves this terminal."""
    demand = side.exposure.demand
    signal = signal_power(side.exposure, side.worst)
    relayed, own_noise = relayed_interference(side.exposure, side.worst), demand.noise * power
    if best_effort:
        return signal / (demand.target * (relayed + own_noise * level.price))
    return (signal - demand.target * relayed) / (demand.target * own_noise)


@inlined
def _norm_gradient(alpha: Matrix) -> Matrix:
    rotation, reflection = rotation_and_reflection(alpha)
    rotation = scale(0.5 / sqrt(dot(rotation, rotation) + _TINY), rotation)
    reflection = scale(0.5 / sqrt(dot(reflection, reflection) + _TINY), reflection)
    return Matrix(
        Vector(rotation.x + reflection.x, rotation.y + reflection.y),
        Vector(reflection.y - rotation.y, rotation.x - reflection.x),
    )


@inlined
def _violation_gradient(
    geometry: Geometry, side: Side, alpha: Matrix, power: Lanes, level: Level
) -> Matrix:
    """The gradient of the cone's left side minus its right, times √(γ_i/S_k)."""
    own, other, exposure, response, worst = side
    demand = exposure.demand
    own_noise = demand.noise * level.price
    total = relayed_interference(exposure, worst) + own_noise * power
    weight = sqrt(level.factor * demand.target / (exposure.partner_snr * total))
    per_noise, per_echo = weight * worst.noise, weight * exposure.echo_snr * worst.echo

    heard = transpose_times(alpha, own)
    returned = add_scaled(heard, full(1.0), times(alpha, own))
    returned = scale(per_echo * demand.error / (response.returned + _TINY), returned)
    per_heard = (per_noise + exposure.partner_error) / (response.heard + _TINY)
    sent = scale(demand.error / (response.sent + _TINY), times(alpha, other))
    per_norm = per_noise * exposure.noise_per_norm + per_echo * exposure.echo_per_norm

    gradient = outer(own, add_scaled(add_scaled(returned, per_heard, heard), full(-1.0), other))
    gradient = add_outer(add_outer(gradient, returned, own), sent, other)
    m = metric(geometry)
    half_power_gradient = Matrix(apply(m, alpha.top), apply(m, alpha.bottom))
    gradient = add_scaled_matrix(gradient, weight * own_noise, half_power_gradient)
    return add_scaled_matrix(gradient, per_norm + exposure.signal_per_norm, _norm_gradient(alpha))


@inlined
def _cut(ellipsoid: Ellipsoid, normal: Matrix) -> Ellipsoid:
    """The smallest ellipsoid around the part of this one where ⟨normal, α⟩ ≤ 0."""
    centre, axis1, axis2, axis3 = ellipsoid
    a1, a2, a3 = inner(normal, axis1), inner(normal, axis2), inner(normal, axis3)
    inverse = 1.0 / sqrt(a1 * a1 + a2 * a2 + a3 * a3)
    a1, a2, a3 = a1 * inverse, a2 * inverse, a3 * inverse
    depth = minimum(maximum(full(0.0), inner(normal, centre) * inverse), _DEEPEST_CUT)
    reach = add_scaled_matrix(add_scaled_matrix(scale_matrix(a1, axis1), a2, axis2), a3, axis3)
    widen = sqrt(1.125 * (1.0 - depth * depth))
    flatten = 0.75 * (1.0 - depth) - widen
    return Ellipsoid(
        add_scaled_matrix(centre, -0.25 - 0.75 * depth, reach),
        add_scaled_matrix(scale_matrix(widen, axis1), flatten * a1, reach),
        add_scaled_matrix(scale_matrix(widen, axis2), flatten * a2, reach),
        add_scaled_matrix(scale_matrix(widen, axis3), flatten * a3, reach),
    )


@inlined
def _ball_around(geometry: Geometry, alpha: Matrix) -> Ellipsoid:
    """Three axes at right angles to α and to each other, with power as the measure of length."""
    m = metric(geometry)
    factor = _RADIUS / sqrt(metric_determinant(geometry))
    pushed_top, pushed_bottom = apply(m, alpha.top), apply(m, alpha.bottom)
    top, bottom = scale(full(_RADIUS), alpha.top), scale(full(_RADIUS), alpha.bottom)
    # Each row turned by a right angle. With these, the four are a quaternion times 1, i, j, k.
    turned_top = scale(factor, Vector(-pushed_top.y, pushed_top.x))
    turned_bottom = scale(factor, Vector(-pushed_bottom.y, pushed_bottom.x))
    return Ellipsoid(
        alpha,
        Matrix(turned_top, scale(full(-1.0), turned_bottom)),
        Matrix(scale(full(-1.0), bottom), top),
        Matrix(turned_bottom, turned_top),
    )


@compiled
def best_shape(
    geometry: Geometry,
    exposures: tuple[Exposure, Exposure],
    start: Matrix,
    level: Level,
    best_effort: bool,
    steps: int,
) -> tuple[Matrix, Level]:
    """The shape that raises `level` most, and that level. With one step, `start` is only rated."""
    u1, u2 = directions(geometry)
    ellipsoid, best = _ball_around(geometry, start), start
    for _ in range(steps):
        alpha = ellipsoid.centre
        norm, power = spectral_norm(alpha), power_of(geometry, alpha)
        first = _side(exposures[0], alpha, norm, u1, u2)
        second = _side(exposures[1], alpha, norm, u2, u1)
        reach1 = _reach(first, power, level, best_effort)
        reach2 = _reach(second, power, level, best_effort)
        reached = minimum(reach1, reach2)
        better = reached > (level.factor if best_effort else level.price)
        raised = Level(reached, level.price) if best_effort else Level(level.factor, reached)
        best, level = where(better, alpha, best), where(better, raised, level)
        tighter = where(reach2 < reach1, second, first)
        # The violation is homogeneous in α, so its tangent plane passes through the origin.
        ellipsoid = _cut(ellipsoid, _violation_gradient(geometry, tighter, alpha, power, level))
    return best, level


@inlined
def at_power(geometry: Geometry, shape: Matrix, power: Lanes) -> Matrix:
    return scale_matrix(sqrt(power / power_of(geometry, shape)), shape)
