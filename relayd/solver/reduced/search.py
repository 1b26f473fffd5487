"""The best shape of α, by Newton's method on both constraints at once.

Each step guesses the level from the multipliers, and solves a quadratic program with the two
constraints made linear. A row stops once those prove that no shape does better by `TOLERANCE`.
"""

from relayd.jit.llvm import inlined, not_inlined
from relayd.jit.vectors import Floats, Mask, any_row, full, maximum, minimum, sqrt, where
from relayd.solver.reduced.algebra import (
    Matrix,
    Symmetric,
    Vector,
    add_scaled_matrix,
    dot,
    inner,
    mix,
    scale,
    scale_matrix,
)
from relayd.solver.reduced.cone import (
    DEAREST,
    TOLERANCE,
    Cone,
    Level,
    Shape,
    Side,
    Tangent,
    gain_of,
    rate,
    reach_of,
    smoothing_for,
    tangents_at,
    totals_at,
    weighted,
)
from relayd.solver.reduced.curvature import Form, divide, factorise, plus_kronecker, plus_square
from relayd.solver.reduced.cutting import cut_to_best
from relayd.solver.reduced.lengths import (
    Own,
    Weights,
    lengths_at,
    no_lengths,
    norm_curvature,
    plus_own_curvature,
)
from relayd.solver.reduced.problem import Geometry, metric, metric_determinant

MOST_STEPS = 32
# A step is cut short where it would take more than this share of a gain, but never below that.
_BOLDEST, _SHORTEST = 0.8, 0.3
# Whole steps can go round in a cycle. Half steps end it, and only halve the rate.
_WHOLE_STEPS = 8
# A constraint that one step finds slack keeps this much of its curvature for the next.
_MEMORY = 0.1
_TINY = 1e-300


@inlined
def _level(
    first: Side, second: Side, multipliers: Vector, price: Floats, lowest: Floats, spend: bool
) -> tuple[Level, Vector]:
    """The level at which the constraints' weighted sum is about zero, and the totals there."""
    signals, totals = (
        Vector(first.worst.signal, second.worst.signal),
        totals_at(first, second, price),
    )
    if spend:
        root = dot(multipliers, signals) / dot(multipliers, totals)
        return Level(price, maximum(root, 0.0), full(1.0)), totals
    weights = Vector(
        multipliers.x * (maximum(signals.y, 0.0) + totals.y),
        multipliers.y * (maximum(signals.x, 0.0) + totals.x),
    )
    spare = Vector(
        signals.x * abs(signals.x) - first.relayed, signals.y * abs(signals.y) - second.relayed
    )
    price = maximum(dot(weights, spare) / dot(weights, Vector(first.own, second.own)), lowest)
    totals, gain = (
        totals_at(first, second, price),
        dot(multipliers, Vector(first.gain, second.gain)),
    )
    share = gain / (gain + dot(multipliers, totals) - dot(multipliers, signals))
    share = where(price > lowest, 1.0, minimum(maximum(share, 1e-9), 1.0))
    return Level(price, share, share), totals


@inlined
def _split(first: Floats, second: Floats) -> Vector:
    """Two shares of 1, each of which keeps its digits however small it is."""
    first, second = maximum(first, _TINY), maximum(second, _TINY)
    return scale(1.0 / (first + second), Vector(first, second))


@inlined
def _witness(cone: Cone, tangent: Tangent, level: Level, factor: Floats) -> Matrix:
    """By Cauchy-Schwarz, a shape that reaches `factor` has −⟨witness, α⟩ ≥ √(price·power)."""
    ratio = level.root * tangent.inverse_total
    left = factor - level.root * level.root + ratio * ratio * tangent.side.own * level.price
    return scale_matrix(
        1.0 / sqrt(cone.weight * cone.coefficients.receiver.noise * left), tangent.unpriced
    )


@inlined
def _highest_price(inverse_metric: Symmetric, a: Matrix, b: Matrix) -> Floats:
    """Any mix of two witnesses bounds the price by its squared length. This is the shortest."""
    pushed_a, pushed_b = weighted(a, inverse_metric), weighted(b, inverse_metric)
    both = inner(a, pushed_b)
    shortest = mix(_split(inner(b, pushed_b) - both, inner(a, pushed_a) - both), a, b)
    return inner(shortest, weighted(shortest, inverse_metric))


@inlined
def _weights(cone: Cone, tangent: Tangent, level: Level, multiplier: Floats) -> Weights:
    coefficients, per_norm, worst = (
        cone.coefficients,
        cone.coefficients.per_norm,
        tangent.side.worst,
    )
    total = multiplier * level.root * tangent.inverse_total
    lost, noise = multiplier * level.trust, total * cone.weight * worst.noise
    echo = total * cone.weight * coefficients.echo_snr * worst.echo
    return Weights(
        lost * coefficients.partner_error + noise + echo * coefficients.echo_per_heard,
        lost * coefficients.error,
        echo * coefficients.error,
        lost * per_norm.signal + noise * per_norm.noise + echo * per_norm.echo,
        total,
    )


@inlined
def _plus_curvature(form: Form, cone: Cone, own: Own, tangent: Tangent, weights: Weights) -> Form:
    form = plus_own_curvature(form, cone.directions, own, weights)
    form = plus_square(form, weights.total * cone.weight, tangent.noise)
    form = plus_square(form, weights.total * cone.weight * cone.coefficients.echo_snr, tangent.echo)
    return plus_square(form, -weights.total, tangent.total)


@inlined
def _hessian(
    m: Symmetric,
    cones: tuple[Cone, Cone],
    tangents: tuple[Tangent, Tangent],
    shape: Shape,
    level: Level,
    multipliers: Vector,
) -> Form:
    """The Lagrangian's."""
    (first, second), lengths = tangents, shape.lengths
    weights1 = _weights(cones[0], first, level, multipliers.x)
    weights2 = _weights(cones[1], second, level, multipliers.y)
    form = norm_curvature(lengths, weights1.norm + weights2.norm)
    form = _plus_curvature(form, cones[0], lengths.first, first, weights1)
    form = _plus_curvature(form, cones[1], lengths.second, second, weights2)
    own = weights1.total * first.side.own + weights2.total * second.side.own
    pull = own * level.price * shape.inverse_power
    return plus_kronecker(form, Symmetric(pull, full(0.0), pull), m)


@inlined
def _aim(tangent: Tangent, multiplier: Floats) -> Floats:
    """A constraint that costs little is more than met, so that the other decides the level."""
    return tangent.excess + minimum(0.15 * TOLERANCE / multiplier, 1e-3 * abs(tangent.side.gain))


@inlined
def _newton(
    form: Form, tangents: tuple[Tangent, Tangent], multipliers: Vector, totals: Vector
) -> tuple[Matrix, Vector]:
    """What to take from α, and the next multipliers."""
    first, second = tangents
    # The constraints are flat along α itself. This holds its size.
    size = dot(multipliers, totals)
    stiffness = dot(multipliers, Vector(abs(first.side.gain), abs(second.side.gain))) / (
        size * size
    )
    factors = factorise(plus_square(form, stiffness, mix(multipliers, first.total, second.total)))
    per1, per2 = 1.0 / first.effect, 1.0 / second.effect
    slope1, slope2 = scale_matrix(per1, first.slope), scale_matrix(per2, second.slope)
    move1, move2 = divide(factors, slope1), divide(factors, slope2)
    lead = per1 * _aim(first, multipliers.x) - per2 * _aim(second, multipliers.y)
    both = inner(slope1, move2)
    shares = _split(inner(slope2, move2) - both + lead, inner(slope1, move1) - both - lead)
    return mix(shares, move1, move2), Vector(shares.x * per1, shares.y * per2)


@not_inlined
def best_shape(
    geometry: Geometry,
    cones: tuple[Cone, Cone],
    start: Matrix,
    price: Floats,
    spend: bool,
    to_beat: Floats,
    wanted: Mask,
    steps: int,
) -> tuple[Matrix, Floats]:
    """The shape with the highest factor at `price` if `spend`, or else the highest price.

    With one step, `start` is only rated.
    """
    (cone1, cone2), m = cones, metric(geometry)
    views, per_det = (cone1.directions, cone2.directions), 1.0 / metric_determinant(geometry)
    inverse_metric = Symmetric(m.yy * per_det, -m.xy * per_det, m.xx * per_det)
    gain1, gain2 = abs(gain_of(cone1.directions, start)), abs(gain_of(cone2.directions, start))
    smoothing, lowest = smoothing_for(cones, start), price if spend else price * (1.0 / DEAREST)
    multipliers = recent = Vector(geometry.snr2 * gain1, geometry.snr1 * gain2)
    alpha, best, reached, lengths = start, start, to_beat, no_lengths()
    for step in range(steps):
        lengths = lengths_at(lengths, views, alpha, smoothing, step == 0)
        shape = rate(geometry, cones, alpha, lengths)
        reach = reach_of(shape, price, spend)
        better = wanted & (reach > reached)
        best, reached = where(better, alpha, best), where(better, reach, reached)
        if steps == 1:
            return best, reached

        level, totals = _level(shape.first, shape.second, multipliers, price, lowest, spend)
        price, (first, second) = level.price, tangents_at(cones, shape, totals, level, spend)
        beyond = reached * (1.0 + TOLERANCE)
        factor, enough = (beyond, price) if spend else (full(1.0), maximum(beyond, lowest))
        witnesses = _witness(cone1, first, level, factor), _witness(cone2, second, level, factor)
        wanted = wanted & ~(_highest_price(inverse_metric, witnesses[0], witnesses[1]) <= enough)
        if not any_row(wanted):
            return best, reached

        per_effect = 1.0 / dot(multipliers, Vector(first.effect, second.effect))
        multipliers, recent = scale(per_effect, multipliers), scale(_MEMORY * per_effect, recent)
        recent = Vector(maximum(multipliers.x, recent.x), maximum(multipliers.y, recent.y))
        form = _hessian(m, cones, (first, second), shape, level, recent)
        back, multipliers = _newton(form, (first, second), multipliers, totals)
        loss1, loss2 = gain_of(cone1.directions, back), gain_of(cone2.directions, back)
        loss = maximum(loss1 / abs(shape.first.gain), loss2 / abs(shape.second.gain))
        stride = maximum(_BOLDEST / maximum(loss, _BOLDEST), _SHORTEST)
        alpha = add_scaled_matrix(alpha, stride * (-1.0 if step < _WHOLE_STEPS else -0.5), back)
    return cut_to_best(geometry, cones, (best, reached), lowest, spend, wanted)
