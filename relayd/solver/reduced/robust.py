"""Plans under the guarantee: the least power that meets the targets, or the most for a budget."""

from typing import NamedTuple

from relayd.jit.llvm import inlined, not_inlined
from relayd.jit.vectors import Floats, Mask, any_row, full, maximum, where
from relayd.solver.effort import Effort, has_time_for, is_needed
from relayd.solver.reduced.algebra import (
    Matrix,
    Vector,
    add_outer,
    outer,
    scale,
    times,
    transpose_times,
)
from relayd.solver.reduced.cone import LEAST_POWER, MAX_MIN, Cone, Goal
from relayd.solver.reduced.descent import Iterations
from relayd.solver.reduced.guarantee import (
    CsiError,
    Uncertainty,
    bound_coefficients,
    may_have_signal,
)
from relayd.solver.reduced.norms import SteeringVectors
from relayd.solver.reduced.optimum import least_power
from relayd.solver.reduced.problem import (
    Geometry,
    Link,
    Receiver,
    at_power,
    downlinks,
    power_of,
    problem_for,
    uplinks,
    with_targets_times,
)
from relayd.solver.reduced.search import (
    FLOOR_STEPS,
    MOST_STEPS,
    UNTIL_PROVEN,
    Steps,
    best_direction,
)

# Newton's method refines best effort's start, so a rough one will do.
_START_ITERATIONS = Iterations(single=2, double=0)
# That start's targets stay this factor below the highest that any power could meet.
_FEASIBILITY_MARGIN = 1.001
# A plan with this much power, or with NaN, has overflowed and has no usable direction.
_OVERFLOWED_POWER = 1e300
# Below this sine, the two gains are one and the same, and cannot differ in sign.
_LEAST_SINE = 1e-9
# A row that needs this many times the power of its starting α is taken to have no guarantee.
_LARGEST_POWER_RATIO = 1e8


class RobustProblem(NamedTuple):
    link: Link
    uncertainty: Uncertainty
    rounding_margin: Floats  # the fraction of its norm by which α may change, and still hold
    free_sign: Mask  # the rows whose two gains may have opposite signs
    effort: Effort


@inlined
def _cones(robust: RobustProblem, sign: Floats) -> tuple[Cone, Cone]:
    """The constraints for a positive gain at terminal 1, and one of this sign at terminal 2."""
    link, uncertainty, rounding_margin, _, _ = robust
    u1, u2 = uplinks(link.geometry)
    v1, v2 = downlinks(link.geometry)
    first, second = bound_coefficients(link, uncertainty, rounding_margin)
    steering1 = SteeringVectors(
        downlink=v1,
        partner_uplink=u2,
        uplink=u1,
        reciprocal_downlink=scale(uncertainty.reciprocal, v1),
    )
    steering2 = SteeringVectors(
        downlink=scale(sign, v2),
        partner_uplink=u1,
        uplink=u2,
        reciprocal_downlink=scale(uncertainty.reciprocal, v2),
    )
    return (
        Cone(steering1, first, first.receiver.target / first.partner_snr),
        Cone(steering2, second, second.receiver.target / second.partner_snr),
    )


@inlined
def _with_opposite_sign(geometry: Geometry, alpha: Matrix) -> Matrix:
    """α with the opposite gain for terminal 2, changed on the side that has the wider angle."""
    c, s = geometry.cos, geometry.sin
    down_sin = geometry.down_sin
    u1, _ = uplinks(geometry)
    _, v2 = downlinks(geometry)
    on_transmit = add_outer(alpha, Vector(full(0.0), -2.0 / down_sin), transpose_times(alpha, v2))
    on_receive = add_outer(alpha, times(alpha, u1), Vector(full(-2.0), 2.0 * c / s))
    return where(down_sin < s, on_receive, on_transmit)


@not_inlined
def _best_of_both_signs(
    robust: RobustProblem,
    start: Matrix,
    inverse_power: Floats,
    goal: Goal,
    wanted: Mask,
    steps: Steps,
) -> tuple[Matrix, Floats]:
    """`best_direction` with the signs of `start`, and in a thorough search with the others too."""
    geometry = robust.link.geometry
    effort = robust.effort
    wanted = wanted & may_have_signal(robust.uncertainty.error1, robust.uncertainty.error2)
    if not is_needed(effort, wanted):
        return start, full(0.0)
    is_opposite = robust.free_sign & (transpose_times(start, downlinks(geometry)[1]).x < 0.0)
    sign = where(is_opposite, -1.0, full(1.0))
    direction, objective = best_direction(
        geometry, _cones(robust, sign), start, inverse_power, goal, full(0.0), wanted, steps, effort
    )
    wanted = wanted & robust.free_sign & (maximum(geometry.sin, geometry.down_sin) > _LEAST_SINE)
    if not (steps.most > MOST_STEPS and any_row(wanted) and has_time_for(effort, FLOOR_STEPS)):
        return direction, objective
    start = _with_opposite_sign(geometry, start)
    opposite, best_objective = best_direction(
        geometry,
        _cones(robust, -sign),
        start,
        inverse_power,
        goal,
        objective,
        wanted,
        steps,
        effort,
    )
    return where(best_objective > objective, opposite, direction), best_objective


@inlined
def weakest_channels(link: Link, error1: CsiError, error2: CsiError) -> Link:
    """The link if each channel is shorter by its whole error.

    A robust matrix must serve these channels too. So their least power bounds its power from
    below, and if they cannot be served then no guarantee exists.
    """
    geometry, first, second = link
    downlink_gain1 = _least_power_gain(error1.downlink)
    downlink_gain2 = _least_power_gain(error2.downlink)
    snr1 = geometry.snr1 * _least_power_gain(error1.uplink)
    snr2 = geometry.snr2 * _least_power_gain(error2.uplink)
    weakest = Geometry(
        cos=geometry.cos,
        sin=geometry.sin,
        # Nothing reaches a terminal whose downlink may be zero.
        snr1=where(downlink_gain2 > 0.0, snr1, full(0.0)),
        snr2=where(downlink_gain1 > 0.0, snr2, full(0.0)),
        down_cos=geometry.down_cos,
        down_sin=geometry.down_sin,
    )
    return Link(
        weakest,
        Receiver(first.target, first.noise / downlink_gain1),
        Receiver(second.target, second.noise / downlink_gain2),
    )


@inlined
def _least_power_gain(error: Floats) -> Floats:
    """The least squared norm of a unit channel that has this error."""
    length = maximum(1.0 - error, 0.0)
    return length * length


@inlined
def robust_plan(
    robust: RobustProblem, start: Matrix, wanted: Mask, optimise: bool
) -> tuple[Matrix, Floats]:
    """α and its power, which is infinite if none was found. Unless `optimise`, α ∝ `start`."""
    geometry = robust.link.geometry
    steps = UNTIL_PROVEN if optimise else Steps(1, 1)
    estimate = 1.0 / power_of(geometry, start)
    goal = Goal(LEAST_POWER, estimate * (1.0 / _LARGEST_POWER_RATIO))
    direction, inverse_power = _best_of_both_signs(robust, start, estimate, goal, wanted, steps)
    power = 1.0 / inverse_power
    return at_power(geometry, direction, power), power


@not_inlined
def best_effort_start(link: Link, budget: Floats) -> Matrix:
    """A start for `best_effort`: the plan for lower targets that about this budget would meet."""
    geometry, first, second = link
    relative_target1 = first.target / geometry.snr2
    relative_target2 = second.target / geometry.snr1
    # The power that each target would take if the relay forwarded no noise.
    power1 = relative_target1 * first.noise * (1.0 + geometry.snr2)
    power2 = relative_target2 * second.noise * (1.0 + geometry.snr1)
    harder_target = maximum(relative_target1, relative_target2)
    sinr_ratio = 1.0 / (_FEASIBILITY_MARGIN * harder_target + (power1 + power2) / budget)
    plan = least_power(problem_for(with_targets_times(link, sinr_ratio)), _START_ITERATIONS)
    u1, u2 = uplinks(geometry)
    v1, v2 = downlinks(geometry)
    matched_filter = add_outer(outer(v1, u2), v2, u1)
    return where(plan.power < _OVERFLOWED_POWER, plan.alpha, matched_filter)


@inlined
def best_effort(
    robust: RobustProblem, start: Matrix, budget: Floats, wanted: Mask
) -> tuple[Matrix, Floats]:
    """The α that uses the budget and maximises the smaller of SINR_i/γ_i, and that ratio."""
    goal = Goal(MAX_MIN, 1.0 / budget)
    direction, sinr_ratio = _best_of_both_signs(
        robust, start, goal.least_inverse_power, goal, wanted, UNTIL_PROVEN
    )
    return at_power(robust.link.geometry, direction, budget), sinr_ratio


@inlined
def capped_plan(
    robust: RobustProblem, start: Matrix, cap: Floats, criterion: int, wanted: Mask, steps: Steps
) -> Matrix:
    """The best direction within `cap`, by the criterion CAPPED or MAX_MIN.

    `start` is an earlier plan, at about the power that it will now take.
    """
    estimate = 1.0 / cap
    least = estimate
    if criterion != MAX_MIN:
        estimate = maximum(1.0 / power_of(robust.link.geometry, start), estimate)
        least = maximum(least, estimate * (1.0 / _LARGEST_POWER_RATIO))
    return _best_of_both_signs(robust, start, estimate, Goal(criterion, least), wanted, steps)[0]
