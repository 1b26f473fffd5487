"""The least-power α that meets both targets for every channel error within the bounds."""

from relayd.jit.llvm import compiled, inlined
from relayd.jit.vectors import Mask, full, maximum, where
from relayd.solver.plane.guarantee import Exposure
from relayd.solver.plane.optimum import Plan, least_power
from relayd.solver.plane.problem import Link, Problem, constraint_for
from relayd.solver.plane.robust_search import SEARCH_STEPS, Level, at_power, best_shape

_BOUND_ITERATIONS = 6


@inlined
def _weakest_channels(link: Link) -> tuple[Problem, Mask]:
    """The problem if each channel is shorter by its whole error, and whether it is feasible.

    A robust matrix must serve these channels too. So their least power bounds its power from
    below, and if they cannot be served then no guarantee exists.
    """
    geometry, first, second = link
    left1, left2 = maximum(1.0 - first.error, 0.0), maximum(1.0 - second.error, 0.0)
    snr1, snr2 = geometry.snr1 * left1 * left1, geometry.snr2 * left2 * left2
    problem = Problem(
        geometry,
        constraint_for(first.target, first.noise / (left1 * left1), snr2),
        constraint_for(second.target, second.noise / (left2 * left2), snr1),
    )
    return problem, (snr2 > first.target) & (snr1 > second.target)


@compiled
def robust_plan(
    link: Link, exposures: tuple[Exposure, Exposure], nominal: Plan, scale_only: bool
) -> tuple[Plan, Mask]:
    """A plan, with infinite power if none was found, and the rows not proven infeasible."""
    geometry = link.geometry
    problem, possible = _weakest_channels(link)
    weakest = least_power(problem, _BOUND_ITERATIONS)
    unpriced = Level(full(1.0), full(0.0))
    shape, level = best_shape(geometry, exposures, nominal.alpha, unpriced, False, 1)
    if not scale_only:
        found, raised = best_shape(geometry, exposures, weakest.alpha, level, False, SEARCH_STEPS)
        shape, level = where(raised.price > level.price, found, shape), raised
    power = 1.0 / level.price
    bound = maximum(nominal.bound, weakest.bound)
    return Plan(at_power(geometry, shape, power), power, bound), possible
