"""The ellipsoid method, for the rare row on which Newton's method proves nothing.

It is slow, but it cannot fail: the ellipsoid always holds every better α of at most unit power,
and each cut takes a fixed fraction of its volume.
"""

from collections.abc import MutableSequence

from relayd.jit.llvm import inlined, not_inlined
from relayd.jit.memory import stack_array
from relayd.jit.vectors import Floats, Mask, full, maximum, minimum, sqrt, where
from relayd.solver.effort import CUTS, Effort, count_one, has_time_for, is_needed
from relayd.solver.reduced.algebra import (
    Matrix,
    Vector,
    add_scaled_matrix,
    inner,
    outer,
    weighted_sum,
    zero_matrix,
)
from relayd.solver.reduced.cone import (
    Cone,
    Goal,
    OperatingPoint,
    evaluate_cones,
    interference_at,
    linearise_cones,
    objective_of,
    smoothing_for,
    to_improve_on,
)
from relayd.solver.reduced.norms import norms_at, zero_norms
from relayd.solver.reduced.problem import Geometry, at_power, metric, metric_determinant, power_of

_DIMENSIONS = 4  # the entries of α
# Bounds the work on a row. This many cuts leave less than 1e-22 of the volume.
MOST_CUTS = 512
_CUT_WORK = 0.6  # in Newton steps
# As a fraction of the radius. A cut at a depth of 1 would leave a single point, and no axes.
_DEEPEST_CUT = 0.5
# The ellipsoid lies within √(2·extent) of zero, so below this it holds no α of unit power.
_LEAST_EXTENT = 0.5


@inlined
def _set_unit_ball(geometry: Geometry, axes: MutableSequence[Matrix]) -> None:
    """The axes of the ellipsoid that holds every α of at most unit power."""
    m = metric(geometry)
    zero, one = full(0.0), full(1.0)
    normalisation = 1.0 / sqrt(m.xx * metric_determinant(geometry))
    first = Vector(1.0 / sqrt(m.xx), zero)
    second = Vector(-m.xy * normalisation, m.xx * normalisation)
    axes[0] = outer(Vector(one, zero), first)
    axes[1] = outer(Vector(one, zero), second)
    axes[2] = outer(Vector(zero, one), first)
    axes[3] = outer(Vector(zero, one), second)


@inlined
def _cut(centre: Matrix, axes: MutableSequence[Matrix], gradient: Matrix) -> Matrix:
    """Keep the side where ⟨gradient, α⟩ ≤ 0: update the axes, and return the new centre."""
    n = _DIMENSIONS
    squared_radius = full(0.0)
    ascent = zero_matrix()
    for k in range(n):
        component = inner(gradient, axes[k])
        squared_radius = squared_radius + component * component
        ascent = add_scaled_matrix(ascent, component, axes[k])
    inverse_radius = 1.0 / sqrt(squared_radius)
    depth = minimum(maximum(inner(gradient, centre) * inverse_radius, 0.0), _DEEPEST_CUT)
    # The ellipsoid dilates in every direction, and then contracts along the gradient.
    dilation = sqrt((1.0 - depth * depth) * (n * n / (n * n - 1)))
    contraction = ((1.0 - depth) * (n / (n + 1)) - dilation) * inverse_radius * inverse_radius
    for k in range(n):
        weights = Vector(dilation, contraction * inner(gradient, axes[k]))
        axes[k] = weighted_sum(weights, axes[k], ascent)
    return add_scaled_matrix(centre, -(1.0 + n * depth) / (n + 1) * inverse_radius, ascent)


@not_inlined
def ellipsoid_search(
    geometry: Geometry,
    cones: tuple[Cone, Cone],
    best: Matrix,
    best_objective: Floats,
    goal: Goal,
    wanted: Mask,
    effort: Effort,
) -> tuple[Matrix, Floats]:
    """Continue `best_direction`."""
    steering = (cones[0].steering, cones[1].steering)
    one = full(1.0)
    alpha = at_power(geometry, best, one)
    smoothing = smoothing_for(cones, alpha)
    centre = zero_matrix()
    axes = stack_array(best, _DIMENSIONS)
    _set_unit_ball(geometry, axes)
    for _ in range(MOST_CUTS):
        if not has_time_for(effort, _CUT_WORK):
            break
        count_one(effort, CUTS)
        norms = norms_at(zero_norms(), steering, alpha, smoothing, True)
        evaluation = evaluate_cones(geometry, cones, alpha, norms)
        objective = objective_of(evaluation, goal)
        better = wanted & (objective > best_objective)
        best = where(better, alpha, best)
        best_objective = where(better, objective, best_objective)

        # Cut by the constraint that is further from beating the best so far.
        sinr_ratio, inverse_power = to_improve_on(best_objective, goal)
        point = OperatingPoint(inverse_power, sqrt(sinr_ratio), one)
        interference = interference_at(evaluation.terms1, evaluation.terms2, point.inverse_power)
        first, second = linearise_cones(cones, evaluation, interference, point, goal.criterion)
        gradient = where(first.violation > second.violation, first.gradient, second.gradient)
        centre = _cut(centre, axes, gradient)
        alpha = at_power(geometry, centre, one)

        extent = power_of(geometry, centre)
        for k in range(_DIMENSIONS):
            extent += power_of(geometry, axes[k])
        wanted = wanted & (extent >= _LEAST_EXTENT)
        if not is_needed(effort, wanted):
            break
    return best, best_objective
