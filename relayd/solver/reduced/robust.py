"""Plans under the guarantee: the least power that meets the targets, or the most for a budget."""

from typing import NamedTuple

from relayd.jit.llvm import inlined, not_inlined
from relayd.jit.vectors import Floats, Mask, any_row, full, maximum, where
from relayd.solver.reduced.algebra import (
    Matrix,
    Vector,
    add_outer,
    outer,
    scale,
    times,
    transpose_times,
)
from relayd.solver.reduced.cone import Cone
from relayd.solver.reduced.guarantee import CsiError, Uncertainty, bound_coefficients
from relayd.solver.reduced.lengths import View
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
from relayd.solver.reduced.search import MOST_STEPS, best_shape

_START_ITERATIONS = 2
# Below this sine, the two gains are one and the same.
_LEAST_SINE = 1e-9


class RobustProblem(NamedTuple):
    link: Link
    uncertainty: Uncertainty
    rounding_margin: Floats  # the share of its norm by which α may change, and still hold
    free_sign: Mask


@inlined
def _cones(robust: RobustProblem, sign: float) -> tuple[Cone, Cone]:
    link, uncertainty, rounding_margin, _ = robust
    (u1, u2), (v1, v2) = uplinks(link.geometry), downlinks(link.geometry)
    first, second = bound_coefficients(link, uncertainty, rounding_margin)
    view1 = View(v1, u2, u1, scale(uncertainty.reciprocal, v1))
    view2 = View(scale(full(sign), v2), u1, u2, scale(uncertainty.reciprocal, v2))
    return (
        Cone(view1, first, first.receiver.target / first.partner_snr),
        Cone(view2, second, second.receiver.target / second.partner_snr),
    )


@inlined
def _turned(geometry: Geometry, alpha: Matrix) -> Matrix:
    """α with the opposite gain for terminal 2, changed on the side that has the wider angle."""
    c, s, _, _, _, down_sin = geometry
    (u1, _), (_, v2) = uplinks(geometry), downlinks(geometry)
    sending = add_outer(alpha, Vector(full(0.0), -2.0 / down_sin), transpose_times(alpha, v2))
    receiving = add_outer(alpha, times(alpha, u1), Vector(full(-2.0), 2.0 * c / s))
    return where(down_sin < s, receiving, sending)


@inlined
def _search(
    robust: RobustProblem, start: Matrix, price: Floats, spend: bool, wanted: Mask, steps: int
) -> tuple[Matrix, Floats]:
    geometry = robust.link.geometry
    shape, level = best_shape(
        geometry, _cones(robust, 1.0), start, price, spend, full(0.0), wanted, steps
    )
    wanted = wanted & robust.free_sign & (maximum(geometry.sin, geometry.down_sin) > _LEAST_SINE)
    if not any_row(wanted):
        return shape, level
    start = _turned(geometry, start)
    other, raised = best_shape(
        geometry, _cones(robust, -1.0), start, price, spend, level, wanted, steps
    )
    return where(raised > level, other, shape), raised


@inlined
def weakest_channels(link: Link, error1: CsiError, error2: CsiError) -> Link:
    """The link if each channel is shorter by its whole error.

    A robust matrix must serve these channels too. So their least power bounds its power from
    below, and if they cannot be served then no guarantee exists.
    """
    (c, s, snr1, snr2, down_cos, down_sin), first, second = link
    left1, left2 = _left(error1.downlink), _left(error2.downlink)
    # Nothing reaches a terminal whose downlink may be zero.
    snr1 = where(left2 > 0.0, snr1 * _left(error1.uplink), full(0.0))
    snr2 = where(left1 > 0.0, snr2 * _left(error2.uplink), full(0.0))
    return Link(
        Geometry(c, s, snr1, snr2, down_cos, down_sin),
        Receiver(first.target, first.noise / left1),
        Receiver(second.target, second.noise / left2),
    )


@inlined
def _left(error: Floats) -> Floats:
    length = maximum(1.0 - error, 0.0)
    return length * length


@not_inlined
def robust_plan(
    robust: RobustProblem, start: Matrix, wanted: Mask, reshape: bool
) -> tuple[Matrix, Floats]:
    """α and its power, which is infinite if none was found."""
    geometry, steps = robust.link.geometry, MOST_STEPS if reshape else 1
    shape, price = _search(robust, start, 1.0 / power_of(geometry, start), False, wanted, steps)
    return at_power(geometry, shape, 1.0 / price), 1.0 / price


@not_inlined
def best_effort_start(link: Link, budget: Floats) -> Matrix:
    """A start for `best_effort`: the plan for lower targets that about this budget would meet."""
    geometry, first, second = link
    weight1, weight2 = first.target / geometry.snr2, second.target / geometry.snr1
    cost = weight1 * first.noise * (1.0 + geometry.snr2) + weight2 * second.noise * (
        1.0 + geometry.snr1
    )
    factor = 1.0 / (1.001 * maximum(weight1, weight2) + cost / budget)
    plan = least_power(problem_for(with_targets_times(link, factor)), _START_ITERATIONS)
    (u1, u2), (v1, v2) = uplinks(geometry), downlinks(geometry)
    return where(plan.power < 1e300, plan.alpha, add_outer(outer(v1, u2), v2, u1))


@not_inlined
def best_effort(
    robust: RobustProblem, start: Matrix, budget: Floats, wanted: Mask
) -> tuple[Matrix, Floats]:
    """The α that spends the budget and maximises the smaller of SINR_i/γ_i, and that ratio."""
    shape, factor = _search(robust, start, 1.0 / budget, True, wanted, MOST_STEPS)
    return at_power(robust.link.geometry, shape, budget), factor
