"""Best effort: the α that maximises the smaller of SINR_i / γ_i within a power budget."""

from relayd.jit.llvm import compiled, inlined
from relayd.jit.vectors import Lanes, Mask, any_lane, full, minimum, sqrt, where
from relayd.solver.plane.algebra import Matrix
from relayd.solver.plane.guarantee import Exposure
from relayd.solver.plane.optimum import least_power
from relayd.solver.plane.problem import (
    Link,
    directions,
    exact_sinrs,
    problem_for,
    with_targets_times,
)
from relayd.solver.plane.robust_search import SEARCH_STEPS, Level, at_power, best_shape

# Enough to narrow 600 dB down to 0.001 dB.
_BISECTIONS = 20
_ITERATIONS = 8


@inlined
def _for_exact_channels(link: Link, budget: Lanes) -> Matrix:
    """Bisect on a factor of both targets. Each trial, scaled to the budget, shows one in reach."""
    geometry, first, second = link
    high = minimum(geometry.snr2 / first.target, geometry.snr1 / second.target)
    low, trial, best = full(0.0), 0.5 * high, Matrix(*directions(geometry))
    for _ in range(_BISECTIONS):
        plan = least_power(problem_for(with_targets_times(link, trial)), _ITERATIONS)
        alpha = at_power(geometry, plan.alpha, budget)
        sinr1, sinr2 = exact_sinrs(link, alpha)
        reached = minimum(sinr1 / first.target, sinr2 / second.target)
        best, low = where(reached > low, alpha, best), where(reached > low, reached, low)
        high = where(plan.power <= budget, high, trial)
        trial = sqrt(low) * sqrt(high)
    return best


@compiled
def best_effort(
    link: Link, exposures: tuple[Exposure, Exposure], budget: Lanes, reshape: Mask
) -> Matrix:
    """An α that spends the whole budget. Rows in `reshape` maximise the guaranteed SINRs."""
    alpha = _for_exact_channels(link, budget)
    if any_lane(reshape):
        level = Level(full(0.0), 1.0 / budget)
        shape, _ = best_shape(link.geometry, exposures, alpha, level, True, 2 * SEARCH_STEPS)
        alpha = where(reshape, shape, alpha)
    return at_power(link.geometry, alpha, budget)
