"""Preconditioned Polak-Ribière conjugate gradient on the paper's two variables (x, y).

    w1 = μ1·u2 + x·u2⊥,  μ1 = √(a1 + b1·x²)        w2 = μ2·u1 + y·u1⊥,  μ2 = √(a2 + b2·y²)
    cost = s'²·power = s'²·|w1|²_m + |w2 − c'·w1|²_m

Every (x, y) meets both targets, so rounding in the search can cost power but never SINR.
"""

import math
from typing import NamedTuple

from relayd.jit.llvm import inlined
from relayd.jit.precision import to_double, to_single
from relayd.jit.vectors import (
    HALF_EXPONENT,
    Floats,
    exponent,
    full,
    maximum,
    nearest_integer,
    power_of_two,
    sqrt,
    where,
)
from relayd.solver.reduced.algebra import (
    Symmetric,
    Vector,
    add_scaled,
    apply,
    dot,
    scale,
    solve_for,
)
from relayd.solver.reduced.problem import Constraint, Problem, metric, metric_determinant, reflect

# The conjugate direction must promise this fraction of what a restart would gain. A restart is
# nearly a Newton step, so anything that promises less is not worth taking.
_KEEP_CONJUGATE = 0.999


class Iterations(NamedTuple):
    """How many to take in each precision. Single precision is faster, and comes first."""

    single: int
    double: int


class Point(NamedTuple):
    """The α that an (x, y) stands for."""

    cost: Floats  # s'²·power
    w1: Vector  # α's top row
    residual: Vector  # w2 − c'·w1, which is s' times its bottom row


class MetricAxes(NamedTuple):
    """Axes in which |v|²_m is m11 times the plain squared length, and u1 is still (1, 0)."""

    u1_normal: Vector  # u1⊥
    u2: Vector
    u2_normal: Vector  # u2⊥


class Iterate(NamedTuple):
    cost: Floats  # s'²·power / m11
    position: Vector  # (x, y)
    signal: Vector  # (μ1, μ2)


class Evaluation(NamedTuple):
    """An iterate, with what its derivatives are made from."""

    iterate: Iterate
    squared_signal: Vector  # (μ1², μ2²)
    w1_gradient: Vector  # half the cost's gradient in w1
    w2_gradient: Vector  # and in w2


class State(NamedTuple):
    """What one iteration hands to the next."""

    position: Vector  # the (x, y) to evaluate next
    signal_gradient: Vector  # half the cost's gradient in (μ1, μ2), as predicted for there
    gradient: Vector  # half the cost's gradient in (x, y), before the step
    direction: Vector  # the step's search direction
    decrement: Floats  # gradientᵀ H⁻¹ gradient
    best: Iterate  # the cheapest so far


@inlined
def _point(problem: Problem, position: Vector, signal: Vector) -> Point:
    geometry = problem.geometry
    c, s = geometry.down_cos, geometry.down_sin
    m = metric(geometry)
    w1 = reflect(geometry, Vector(signal.x, position.x))
    residual = add_scaled(Vector(signal.y, position.y), -c, w1)
    cost = s * s * dot(w1, apply(m, w1)) + dot(residual, apply(m, residual))
    return Point(cost, w1, residual)


@inlined
def origin(problem: Problem) -> Point:
    """x = y = 0, which the paper calls MRR-MRT."""
    signal = Vector(sqrt(problem.constraint1.floor), sqrt(problem.constraint2.floor))
    return _point(problem, Vector(full(0.0), full(0.0)), signal)


@inlined
def metric_axes(problem: Problem) -> MetricAxes:
    """From the Cholesky factor of m."""
    geometry = problem.geometry
    c, s = geometry.cos, geometry.sin
    m = metric(geometry)
    normal = scale(1.0 / m.xx, Vector(m.xy, sqrt(metric_determinant(geometry))))
    u2 = Vector(c + s * normal.x, s * normal.y)
    return MetricAxes(normal, u2, Vector(s - c * normal.x, -c * normal.y))


@inlined
def evaluate(problem: Problem, axes: MetricAxes, position: Vector) -> Evaluation:
    floor1, growth1 = problem.constraint1
    floor2, growth2 = problem.constraint2
    c, s = problem.geometry.down_cos, problem.geometry.down_sin
    x, y = position
    squared_signal = Vector(floor1 + growth1 * x * x, floor2 + growth2 * y * y)
    signal = Vector(sqrt(squared_signal.x), sqrt(squared_signal.y))
    w1 = add_scaled(scale(x, axes.u2_normal), signal.x, axes.u2)
    w2 = Vector(signal.y + y * axes.u1_normal.x, y * axes.u1_normal.y)
    weighted_w1 = scale(s * s, w1)
    residual = add_scaled(w2, -c, w1)
    cost = dot(w1, weighted_w1) + dot(residual, residual)
    return Evaluation(
        iterate=Iterate(cost, position, signal),
        squared_signal=squared_signal,
        w1_gradient=add_scaled(weighted_w1, -c, residual),
        w2_gradient=residual,
    )


@inlined
def _cheaper(best: Iterate, candidate: Iterate) -> Iterate:
    return where(candidate.cost < best.cost, candidate, best)


@inlined
def cg_iteration(problem: Problem, axes: MetricAxes, state: State, is_first: bool) -> State:
    floor1, growth1 = problem.constraint1
    floor2, growth2 = problem.constraint2
    c = problem.geometry.down_cos
    current, squared_signal, w1_gradient, w2_gradient = evaluate(problem, axes, state.position)
    x, y = current.position

    # How w1 and w2 move with x and y: μ' = x·b/μ. Dividing by μ² need not wait for the root.
    inverse_square1 = 1.0 / squared_signal.x
    inverse_square2 = 1.0 / squared_signal.y
    b_over_mu1 = growth1 * inverse_square1 * current.signal.x
    b_over_mu2 = growth2 * inverse_square2 * current.signal.y
    tangent1 = add_scaled(axes.u2_normal, b_over_mu1 * x, axes.u2)
    tangent2 = Vector(axes.u1_normal.x + b_over_mu2 * y, axes.u1_normal.y)
    gradient = Vector(dot(w1_gradient, tangent1), dot(w2_gradient, tangent2))

    # The preconditioner is the Hessian, whose curvature terms are ∂cost/∂μ·μ''. A step along a
    # curved valley spoils the measured ∂cost/∂μ, so the predicted one is used: this is what
    # makes a line search unnecessary. Dropping negative terms keeps it positive definite.
    measured = Vector(dot(w1_gradient, axes.u2), w2_gradient.x)
    predicted = measured if is_first else state.signal_gradient
    curvature1 = (floor1 * inverse_square1) * b_over_mu1  # μ'' = a·b/μ³
    curvature2 = (floor2 * inverse_square2) * b_over_mu2
    hessian = Symmetric(
        dot(tangent1, tangent1) + maximum(predicted.x, 0.0) * curvature1,
        -c * dot(tangent1, tangent2),
        dot(tangent2, tangent2) + maximum(predicted.y, 0.0) * curvature2,
    )
    steepest = solve_for(hessian, Vector(-gradient.x, -gradient.y))
    decrement = -dot(steepest, gradient)

    step = direction = steepest
    if not is_first:
        # β = (g − g_old)ᵀ H⁻¹ g / (g_oldᵀ H⁻¹ g_old). The step is the quadratic model's minimum,
        # whose terms are expanded in β so that they need not wait for it.
        old = state.direction
        beta = (decrement + dot(steepest, state.gradient)) * (1.0 / state.decrement)
        old_descent = -dot(gradient, old)
        old_curvature = dot(old, apply(hessian, old))
        descent = decrement + beta * old_descent
        step_length = descent / (descent + beta * (old_descent + beta * old_curvature))
        keep = step_length * descent > _KEEP_CONJUGATE * decrement
        conjugate = add_scaled(steepest, beta, old)
        step = where(keep, scale(step_length, conjugate), steepest)
        direction = where(keep, conjugate, steepest)

    # What the step does to the gradients in w1 and w2, to first order.
    change1 = add_scaled(scale(step.x, tangent1), -c * step.y, tangent2)
    change2 = step.y * tangent2.x - c * step.x * tangent1.x
    return State(
        position=Vector(x + step.x, y + step.y),
        signal_gradient=Vector(measured.x + dot(change1, axes.u2), measured.y + change2),
        gradient=gradient,
        direction=direction,
        decrement=decrement,
        best=current if is_first else _cheaper(state.best, current),
    )


@inlined
def _state_at(position: Vector) -> State:
    zero = Vector(full(0.0), full(0.0))
    return State(
        position=position,
        signal_gradient=zero,
        gradient=zero,
        direction=zero,
        decrement=full(0.0),
        best=Iterate(full(math.inf), zero, zero),
    )


@inlined
def _iterate_in_single(problem: Problem, axes: MetricAxes, start: Vector, iterations: int) -> State:
    """Its costs are too rough to choose by, so it only says where to go on from."""
    geometry, first, second = problem
    # Counted in this power of two, the larger floor is near 1, and so is all that matters.
    octaves = nearest_integer(HALF_EXPONENT * exponent(maximum(first.floor, second.floor)))
    unit, per_unit = power_of_two(octaves), power_of_two(-octaves)
    first = Constraint(first.floor * per_unit * per_unit, first.growth)
    second = Constraint(second.floor * per_unit * per_unit, second.growth)
    rough_problem, rough_axes = to_single(Problem(geometry, first, second)), to_single(axes)
    rough = to_single(_state_at(scale(per_unit, start)))
    rough = cg_iteration(rough_problem, rough_axes, rough, True)
    for _ in range(iterations - 1):
        rough = cg_iteration(rough_problem, rough_axes, rough, False)
    state = to_double(rough)
    is_finite = abs(state.position.x) + abs(state.position.y) < math.inf
    state = State(
        position=scale(unit, state.position),
        signal_gradient=scale(unit, state.signal_gradient),
        gradient=scale(unit, state.gradient),
        direction=scale(unit, state.direction),
        decrement=state.decrement * unit * unit,
        best=_state_at(start).best,
    )
    return where(is_finite, state, _state_at(start))


@inlined
def descend(problem: Problem, start: Vector, iterations: Iterations) -> tuple[Point, Floats]:
    """The cheapest of the origin and of the points in double precision, and an estimate of λ1."""
    axes = metric_axes(problem)
    if iterations.single:
        state = _iterate_in_single(problem, axes, start, iterations.single)
    else:
        state = cg_iteration(problem, axes, _state_at(start), True)
    for _ in range(iterations.double - (not iterations.single)):
        state = cg_iteration(problem, axes, state, False)
    zero = Vector(full(0.0), full(0.0))
    last = evaluate(problem, axes, state.position).iterate
    best = _cheaper(_cheaper(evaluate(problem, axes, zero).iterate, state.best), last)
    s = problem.geometry.down_sin
    m = metric(problem.geometry)
    multiplier = state.signal_gradient.x * m.xx / (s * s * last.signal.x)
    return _point(problem, best.position, best.signal), multiplier
