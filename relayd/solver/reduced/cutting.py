"""The ellipsoid method, for the rare row on which Newton's method proves nothing.

It is slow, but it cannot fail: the ellipsoid always holds every better shape of at most unit power,
and each cut takes a fixed share of its volume.
"""

from typing import Any

from relayd.jit.llvm import inlined, not_inlined
from relayd.jit.memory import stack_array
from relayd.jit.vectors import Floats, Mask, any_row, full, maximum, minimum, sqrt, where
from relayd.solver.reduced.algebra import (
    Matrix,
    Vector,
    add_scaled_matrix,
    inner,
    mix,
    outer,
    zero_matrix,
)
from relayd.solver.reduced.cone import (
    TOLERANCE,
    Cone,
    Level,
    rate,
    reach_of,
    smoothing_for,
    tangents_at,
    totals_at,
)
from relayd.solver.reduced.lengths import lengths_at, no_lengths
from relayd.solver.reduced.problem import Geometry, at_power, metric, metric_determinant, power_of

_MOST_CUTS, _DIMENSIONS = 512, 4


@inlined
def _unit_ball(geometry: Geometry, axes: Any) -> None:
    m, zero, one = metric(geometry), full(0.0), full(1.0)
    across = 1.0 / sqrt(m.xx * metric_determinant(geometry))
    first, second = Vector(1.0 / sqrt(m.xx), zero), Vector(-m.xy * across, m.xx * across)
    axes[0], axes[1] = outer(Vector(one, zero), first), outer(Vector(one, zero), second)
    axes[2], axes[3] = outer(Vector(zero, one), first), outer(Vector(zero, one), second)


@inlined
def _cut(centre: Matrix, axes: Any, slope: Matrix) -> Matrix:
    """Keep the side where ⟨slope, α⟩ ≤ 0, and return the new centre."""
    n, square, towards = _DIMENSIONS, full(0.0), zero_matrix()
    for k in range(n):
        along = inner(slope, axes[k])
        square, towards = square + along * along, add_scaled_matrix(towards, along, axes[k])
    inverse = 1.0 / sqrt(square)
    depth = minimum(maximum(inner(slope, centre) * inverse, 0.0), 0.5)
    grown = sqrt((1.0 - depth * depth) * (n * n / (n * n - 1)))
    flattened = ((1.0 - depth) * (n / (n + 1)) - grown) * inverse * inverse
    for k in range(n):
        axes[k] = mix(Vector(grown, flattened * inner(slope, axes[k])), axes[k], towards)
    return add_scaled_matrix(centre, -(1.0 + n * depth) / (n + 1) * inverse, towards)


@not_inlined
def cut_to_best(
    geometry: Geometry,
    cones: tuple[Cone, Cone],
    so_far: tuple[Matrix, Floats],
    price: Floats,
    spend: bool,
    wanted: Mask,
) -> tuple[Matrix, Floats]:
    """Like `best_shape`. Unless it is to `spend`, `price` is the lowest that counts."""
    (best, reached), views = so_far, (cones[0].directions, cones[1].directions)
    alpha, centre, axes = (
        at_power(geometry, best, full(1.0)),
        zero_matrix(),
        stack_array(best, _DIMENSIONS),
    )
    smoothing = smoothing_for(cones, alpha)
    _unit_ball(geometry, axes)
    for _ in range(_MOST_CUTS):
        shape = rate(
            geometry, cones, alpha, lengths_at(no_lengths(), views, alpha, smoothing, True)
        )
        reach = reach_of(shape, price, spend)
        better = wanted & (reach > reached)
        best, reached = where(better, alpha, best), where(better, reach, reached)

        beyond, one = reached * (1.0 + TOLERANCE), full(1.0)
        level = (
            Level(price, sqrt(beyond), one) if spend else Level(maximum(beyond, price), one, one)
        )
        totals = totals_at(shape.first, shape.second, level.price)
        first, second = tangents_at(cones, shape, totals, level, spend)
        centre = _cut(centre, axes, where(first.excess > second.excess, first.slope, second.slope))
        alpha, extent = at_power(geometry, centre, one), power_of(geometry, centre)
        for k in range(_DIMENSIONS):
            extent += power_of(geometry, axes[k])
        # The ellipsoid lies within √(2·extent) of zero.
        wanted = wanted & (extent >= 0.5)
        if not any_row(wanted):
            break
    return best, reached
