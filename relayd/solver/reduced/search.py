"""The best direction of α, by Newton's method on both constraints at once.

Each step estimates the operating point from the multipliers, and solves a quadratic program with
the two constraints linearised. A row stops once those prove that no direction does better by
`TOLERANCE`.
"""

from typing import NamedTuple

from relayd.jit.llvm import inlined, not_inlined
from relayd.jit.vectors import Floats, Mask, full, maximum, minimum, sqrt, where
from relayd.solver.effort import STEPS, Effort, count_one, has_time_for, is_needed
from relayd.solver.reduced.algebra import (
    Matrix,
    Symmetric,
    Vector,
    add_scaled_matrix,
    dot,
    inner,
    scale,
    scale_matrix,
    times_symmetric,
    weighted_sum,
)
from relayd.solver.reduced.cone import (
    CAPPED,
    MAX_MIN,
    TOLERANCE,
    Cone,
    ConeEvaluation,
    ConeTerms,
    Goal,
    Linearisation,
    OperatingPoint,
    evaluate_cones,
    gain_of,
    interference_at,
    linearise_cones,
    objective_of,
    smoothing_for,
    to_improve_on,
)
from relayd.solver.reduced.curvature import (
    Form,
    factorise,
    plus_kronecker,
    plus_square,
    solve_factorised,
)
from relayd.solver.reduced.ellipsoid import ellipsoid_search
from relayd.solver.reduced.norms import (
    LagrangianWeights,
    TerminalNorms,
    norms_at,
    plus_terminal_curvature,
    spectral_norm_curvature,
    zero_norms,
)
from relayd.solver.reduced.problem import Geometry, metric, metric_determinant

# Fading channels take about two steps. A row with no proof after this many is not converging.
MOST_STEPS = 32
# A search takes this many however late it is.
FLOOR_STEPS = 3
# A step is shortened where it would take away more than this fraction of a terminal's gain,
# because the linearisation says little about a gain near zero.
_LARGEST_GAIN_DROP = 0.8
# It keeps at least this fraction of its length, so that a gain can still change sign.
_LEAST_STEP_LENGTH = 0.3
# Full steps can go round in a cycle. Half steps, after this many, end it and only halve the rate.
_FULL_STEPS = 8
# A constraint that one step finds slack keeps this much of its curvature for the next.
_MULTIPLIER_DECAY = 0.1
# Keeps a constraint's weight above zero, because multipliers are divided by.
_LEAST_WEIGHT = 1e-300
# However far a row is from a guarantee, its constraints keep this much of their left sides.
_LEAST_LOSS_FRACTION = 1e-9
# Each constraint is aimed at with some slack. That costs the objective at most this fraction,
# which leaves most of the tolerance for the proof,
_SLACK_COST = 0.15 * TOLERANCE
# and is at most this fraction of the gain, so that a multiplier near zero causes no long step.
_LARGEST_SLACK = 1e-3


class Steps(NamedTuple):
    """When a row's search stops without a proof. The first step only evaluates the start."""

    enough: int  # for a row that has a positive objective
    most: int  # for any row. Over MOST_STEPS, the ellipsoid method goes on from there


UNTIL_PROVEN = Steps(MOST_STEPS + 1, MOST_STEPS + 1)


@inlined
def _operating_point(
    terms1: ConeTerms,
    terms2: ConeTerms,
    multipliers: Vector,
    inverse_power: Floats,
    goal: Goal,
) -> tuple[OperatingPoint, Vector]:
    """The point at which the violations' weighted sum is about zero, and the interference there."""
    signals = Vector(terms1.worst.signal, terms2.worst.signal)
    interference = interference_at(terms1, terms2, inverse_power)
    least_inverse_power = goal.least_inverse_power
    if goal.criterion == MAX_MIN:
        amplitude_ratio = dot(multipliers, signals) / dot(multipliers, interference)
        return OperatingPoint(inverse_power, maximum(amplitude_ratio, 0.0), full(1.0)), interference

    # signal − interference = (signal² − interference²) / (signal + interference), whose numerator
    # is linear in the inverse power. These weights clear the two denominators.
    weights = Vector(
        multipliers.x * (maximum(signals.y, 0.0) + interference.y),
        multipliers.y * (maximum(signals.x, 0.0) + interference.x),
    )
    headroom = Vector(
        signals.x * abs(signals.x) - terms1.relayed, signals.y * abs(signals.y) - terms2.relayed
    )
    noise = Vector(terms1.terminal_noise, terms2.terminal_noise)
    inverse_power = maximum(dot(weights, headroom) / dot(weights, noise), least_inverse_power)
    interference = interference_at(terms1, terms2, inverse_power)
    if goal.criterion == CAPPED:
        amplitude_ratio = dot(multipliers, signals) / dot(multipliers, interference)
        amplitude_ratio = minimum(maximum(amplitude_ratio, 0.0), 1.0)
        amplitude_ratio = where(inverse_power > least_inverse_power, 1.0, amplitude_ratio)
        return OperatingPoint(inverse_power, amplitude_ratio, full(1.0)), interference

    # Where even the most power is too little, relax the constraints until they can be met.
    gain = dot(multipliers, Vector(terms1.gain, terms2.gain))
    fraction = gain / (gain + dot(multipliers, interference) - dot(multipliers, signals))
    fraction = minimum(maximum(fraction, _LEAST_LOSS_FRACTION), 1.0)
    fraction = where(inverse_power > least_inverse_power, 1.0, fraction)
    return OperatingPoint(inverse_power, fraction, fraction), interference


@inlined
def _convex_weights(first: Floats, second: Floats) -> Vector:
    """Two weights in this ratio that sum to 1. Each keeps its digits however small it is."""
    first = maximum(first, _LEAST_WEIGHT)
    second = maximum(second, _LEAST_WEIGHT)
    return scale(1.0 / (first + second), Vector(first, second))


@inlined
def _dual_certificate(
    cone: Cone, linear: Linearisation, point: OperatingPoint, sinr_ratio: Floats
) -> Matrix:
    """By Cauchy-Schwarz, an α achieving `sinr_ratio` has −⟨this, α⟩ ≥ √(inverse_power·power)."""
    ratio = point.amplitude_ratio * linear.inverse_interference
    remainder = (
        sinr_ratio
        - point.amplitude_ratio * point.amplitude_ratio
        + ratio * ratio * linear.terms.terminal_noise * point.inverse_power
    )
    normalisation = 1.0 / sqrt(cone.relative_target * cone.coefficients.receiver.noise * remainder)
    return scale_matrix(normalisation, linear.fixed_power_gradient)


@inlined
def _inverse_power_bound(inverse_metric: Symmetric, a: Matrix, b: Matrix) -> Floats:
    """The least squared length between two certificates, each of which bounds the inverse power."""
    dual_a = times_symmetric(a, inverse_metric)
    dual_b = times_symmetric(b, inverse_metric)
    cross = inner(a, dual_b)
    weights = _convex_weights(inner(b, dual_b) - cross, inner(a, dual_a) - cross)
    shortest = weighted_sum(weights, a, b)
    return inner(shortest, times_symmetric(shortest, inverse_metric))


@inlined
def _lagrangian_weights(
    cone: Cone, linear: Linearisation, point: OperatingPoint, multiplier: Floats
) -> LagrangianWeights:
    coefficients = cone.coefficients
    per_norm = coefficients.per_norm
    worst = linear.terms.worst
    # The weights on the interference and on the three worst amplitudes, and then the chain rule.
    interference = multiplier * point.amplitude_ratio * linear.inverse_interference
    loss = multiplier * point.loss_fraction
    noise = interference * cone.relative_target * worst.noise
    echo = interference * cone.relative_target * coefficients.echo_snr * worst.echo
    return LagrangianWeights(
        heard=loss * coefficients.partner_error + noise + echo * coefficients.echo_per_heard,
        sent=loss * coefficients.error,
        returned=echo * coefficients.error,
        spectral_norm=loss * per_norm.signal + noise * per_norm.noise + echo * per_norm.echo,
        interference=interference,
    )


@inlined
def _plus_cone_curvature(
    form: Form, cone: Cone, norms: TerminalNorms, linear: Linearisation, weights: LagrangianWeights
) -> Form:
    noise_weight = weights.interference * cone.relative_target
    form = plus_terminal_curvature(form, cone.steering, norms, weights)
    form = plus_square(form, noise_weight, linear.noise_gradient)
    form = plus_square(form, noise_weight * cone.coefficients.echo_snr, linear.echo_gradient)
    return plus_square(form, -weights.interference, linear.interference_gradient)


@inlined
def _lagrangian_hessian(
    m: Symmetric,
    cones: tuple[Cone, Cone],
    linearisations: tuple[Linearisation, Linearisation],
    evaluation: ConeEvaluation,
    point: OperatingPoint,
    multipliers: Vector,
) -> Form:
    first, second = linearisations
    norms = evaluation.norms
    weights1 = _lagrangian_weights(cones[0], first, point, multipliers.x)
    weights2 = _lagrangian_weights(cones[1], second, point, multipliers.y)
    form = spectral_norm_curvature(norms, weights1.spectral_norm + weights2.spectral_norm)
    form = _plus_cone_curvature(form, cones[0], norms.terminal1, first, weights1)
    form = _plus_cone_curvature(form, cones[1], norms.terminal2, second, weights2)
    terminal_noise = (
        weights1.interference * first.terms.terminal_noise
        + weights2.interference * second.terms.terminal_noise
    )
    power_weight = terminal_noise * point.inverse_power * evaluation.inverse_alpha_power
    return plus_kronecker(form, Symmetric(power_weight, full(0.0), power_weight), m)


@inlined
def _violation_with_slack(linear: Linearisation, multiplier: Floats) -> Floats:
    """A constraint that costs little is more than met, so that the other decides the objective."""
    slack = minimum(_SLACK_COST / multiplier, _LARGEST_SLACK * abs(linear.terms.gain))
    return linear.violation + slack


@inlined
def _newton_step(
    hessian: Form,
    linearisations: tuple[Linearisation, Linearisation],
    multipliers: Vector,
    interference: Vector,
) -> tuple[Matrix, Vector]:
    """What to subtract from α, and the next multipliers."""
    first, second = linearisations
    # The constraints have no curvature along α itself, so a penalty holds its scale.
    total = dot(multipliers, interference)
    gains = Vector(abs(first.terms.gain), abs(second.terms.gain))
    penalty = dot(multipliers, gains) / (total * total)
    radial = weighted_sum(multipliers, first.interference_gradient, second.interference_gradient)
    factors = factorise(plus_square(hessian, penalty, radial))

    # Each constraint's own step, in the objective's units.
    scale1 = 1.0 / first.sensitivity
    scale2 = 1.0 / second.sensitivity
    gradient1 = scale_matrix(scale1, first.gradient)
    gradient2 = scale_matrix(scale2, second.gradient)
    step1 = solve_factorised(factors, gradient1)
    step2 = solve_factorised(factors, gradient2)

    # The quadratic program's dual has one variable: how to weight the two steps.
    violation1 = _violation_with_slack(first, multipliers.x)
    violation2 = _violation_with_slack(second, multipliers.y)
    imbalance = scale1 * violation1 - scale2 * violation2
    cross = inner(gradient1, step2)
    weights = _convex_weights(
        inner(gradient2, step2) - cross + imbalance, inner(gradient1, step1) - cross - imbalance
    )
    return weighted_sum(weights, step1, step2), Vector(weights.x * scale1, weights.y * scale2)


@not_inlined
def best_direction(
    geometry: Geometry,
    cones: tuple[Cone, Cone],
    start: Matrix,
    inverse_power: Floats,
    goal: Goal,
    to_beat: Floats,
    wanted: Mask,
    steps: Steps,
    effort: Effort,
) -> tuple[Matrix, Floats]:
    """The α, up to scale, with the highest objective, and that objective.

    `inverse_power` is a first estimate.
    """
    cone1, cone2 = cones
    steering = (cone1.steering, cone2.steering)
    m = metric(geometry)
    inverse_det = 1.0 / metric_determinant(geometry)
    inverse_metric = Symmetric(m.yy * inverse_det, -m.xy * inverse_det, m.xx * inverse_det)
    smoothing = smoothing_for(cones, start)
    multipliers = Vector(
        geometry.snr2 * abs(gain_of(cone1.steering, start)),
        geometry.snr1 * abs(gain_of(cone2.steering, start)),
    )
    recent_multipliers = multipliers
    alpha = best = start
    best_objective = to_beat
    norms = zero_norms()
    for count in range(1, MOST_STEPS + 1):
        count_one(effort, STEPS)
        norms = norms_at(norms, steering, alpha, smoothing, count == 1)
        evaluation = evaluate_cones(geometry, cones, alpha, norms)
        objective = objective_of(evaluation, goal)
        better = wanted & (objective > best_objective)
        best = where(better, alpha, best)
        best_objective = where(better, objective, best_objective)
        if count >= steps.enough:
            wanted = wanted & ~(best_objective > 0.0)
            if count >= steps.most or not is_needed(effort, wanted):
                return best, best_objective

        terms1, terms2 = evaluation.terms1, evaluation.terms2
        point, interference = _operating_point(terms1, terms2, multipliers, inverse_power, goal)
        inverse_power = point.inverse_power
        linearisations = linearise_cones(cones, evaluation, interference, point, goal.criterion)
        first, second = linearisations

        # A row is done once the certificates show that no α improves on its best.
        better_sinr_ratio, better_inverse_power = to_improve_on(best_objective, goal)
        certificate1 = _dual_certificate(cone1, first, point, better_sinr_ratio)
        certificate2 = _dual_certificate(cone2, second, point, better_sinr_ratio)
        bound = _inverse_power_bound(inverse_metric, certificate1, certificate2)
        wanted = wanted & ~(bound <= better_inverse_power)
        if not is_needed(effort, wanted) or (
            count >= FLOOR_STEPS and not has_time_for(effort, 1.0)
        ):
            return best, best_objective

        normalisation = 1.0 / dot(multipliers, Vector(first.sensitivity, second.sensitivity))
        multipliers = scale(normalisation, multipliers)
        decayed = scale(_MULTIPLIER_DECAY * normalisation, recent_multipliers)
        recent_multipliers = Vector(
            maximum(multipliers.x, decayed.x), maximum(multipliers.y, decayed.y)
        )
        hessian = _lagrangian_hessian(
            m, cones, linearisations, evaluation, point, recent_multipliers
        )
        step, multipliers = _newton_step(hessian, linearisations, multipliers, interference)

        gain_drop = maximum(
            gain_of(cone1.steering, step) / abs(terms1.gain),
            gain_of(cone2.steering, step) / abs(terms2.gain),
        )
        step_length = _LARGEST_GAIN_DROP / maximum(gain_drop, _LARGEST_GAIN_DROP)
        step_length = maximum(step_length, _LEAST_STEP_LENGTH)
        damping = 1.0 if count <= _FULL_STEPS else 0.5
        alpha = add_scaled_matrix(alpha, step_length * -damping, step)
    return ellipsoid_search(geometry, cones, best, best_objective, goal, wanted, effort)
