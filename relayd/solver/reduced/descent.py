"""Preconditioned Polak-Ribière conjugate gradient on the paper's two variables (x, y).

    w1 = μ1·u2 + x·u2⊥,  μ1 = √(a1 + b1·x²)        w2 = μ2·u1 + y·u1⊥,  μ2 = √(a2 + b2·y²)
    cost = s'²·power = s'²·|w1|²_m + |w2 − c'·w1|²_m

Every (x, y) meets both targets, so the cheapest point visited is always usable.
"""

from typing import NamedTuple

from relayd.jit.llvm import inlined
from relayd.jit.vectors import Floats, full, maximum, sqrt, where
from relayd.solver.reduced.algebra import (
    Symmetric,
    Vector,
    add_scaled,
    apply,
    dot,
    scale,
    solve_for,
)
from relayd.solver.reduced.problem import Problem, metric, metric_determinant, reflect

# The conjugate direction must promise this share of what a restart would gain.
_KEEP_CONJUGATE = 0.999


class Point(NamedTuple):
    cost: Floats
    first: Vector  # w1, which is α's first row
    rest: Vector  # w2 − c'·w1, which is s' times its second row


class Frame(NamedTuple):
    """Axes in which |v|²_m is m11 times the plain squared length, and u1 is still (1, 0)."""

    u1_normal: Vector
    u2: Vector
    u2_normal: Vector


class Visit(NamedTuple):
    cost: Floats  # over m11
    position: Vector  # (x, y)
    signal: Vector  # (μ1, μ2)


class Evaluation(NamedTuple):
    visit: Visit
    squared_signal: Vector
    force1: Vector  # half the cost's gradient in w1
    force2: Vector  # and in w2


class State(NamedTuple):
    position: Vector
    tension: Vector  # half the cost's slope in (μ1, μ2), as the last step predicts it
    gradient: Vector
    direction: Vector
    decrement: Floats  # gradientᵀ H⁻¹ gradient
    best: Visit


@inlined
def _point(problem: Problem, position: Vector, signal: Vector) -> Point:
    geometry = problem.geometry
    c, s, m = geometry.down_cos, geometry.down_sin, metric(geometry)
    first = reflect(geometry, Vector(signal.x, position.x))
    rest = add_scaled(Vector(signal.y, position.y), -c, first)
    return Point(s * s * dot(first, apply(m, first)) + dot(rest, apply(m, rest)), first, rest)


@inlined
def origin(problem: Problem) -> Point:
    signal = Vector(sqrt(problem.constraint1.floor), sqrt(problem.constraint2.floor))
    return _point(problem, Vector(full(0.0), full(0.0)), signal)


@inlined
def frame_for(problem: Problem) -> Frame:
    """From the Cholesky factor of m."""
    geometry = problem.geometry
    c, s, m = geometry.cos, geometry.sin, metric(geometry)
    normal = scale(1.0 / m.xx, Vector(m.xy, sqrt(metric_determinant(geometry))))
    u2 = Vector(c + s * normal.x, s * normal.y)
    return Frame(normal, u2, Vector(s - c * normal.x, -c * normal.y))


@inlined
def evaluate(problem: Problem, frame: Frame, position: Vector) -> Evaluation:
    geometry, (floor1, growth1), (floor2, growth2) = problem
    c, s, (x, y) = geometry.down_cos, geometry.down_sin, position
    squared = Vector(floor1 + growth1 * x * x, floor2 + growth2 * y * y)
    signal = Vector(sqrt(squared.x), sqrt(squared.y))
    w1 = add_scaled(scale(x, frame.u2_normal), signal.x, frame.u2)
    w2 = Vector(signal.y + y * frame.u1_normal.x, y * frame.u1_normal.y)
    own, force2 = scale(s * s, w1), add_scaled(w2, -c, w1)
    visit = Visit(dot(w1, own) + dot(force2, force2), position, signal)
    return Evaluation(visit, squared, add_scaled(own, -c, force2), force2)


@inlined
def _cheaper(incumbent: Visit, challenger: Visit) -> Visit:
    return where(challenger.cost < incumbent.cost, challenger, incumbent)


@inlined
def iterate(problem: Problem, frame: Frame, state: State, is_first: bool) -> State:
    geometry, (floor1, growth1), (floor2, growth2) = problem
    here, squared, force1, force2 = evaluate(problem, frame, state.position)
    c, (x, y), (signal1, signal2) = geometry.down_cos, here.position, here.signal

    # How w1 and w2 move with x and y: μ' = b·x/μ. Dividing by μ² need not wait for the root.
    per1, per2 = 1.0 / squared.x, 1.0 / squared.y
    rate1, rate2 = growth1 * per1 * signal1, growth2 * per2 * signal2
    tangent1 = add_scaled(frame.u2_normal, rate1 * x, frame.u2)
    tangent2 = Vector(frame.u1_normal.x + rate2 * y, frame.u1_normal.y)
    gradient = Vector(dot(force1, tangent1), dot(force2, tangent2))

    # The preconditioner is the Hessian, whose curvature terms are tension·μ''. A step along a
    # curved valley spoils the measured tension, so the predicted one is used: this is what
    # makes a line search unnecessary. Dropping negative terms keeps it positive definite.
    tension = Vector(dot(force1, frame.u2), force2.x)
    trusted = tension if is_first else state.tension
    bend1, bend2 = (floor1 * per1) * rate1, (floor2 * per2) * rate2
    hessian = Symmetric(
        dot(tangent1, tangent1) + maximum(trusted.x, 0.0) * bend1,
        -c * dot(tangent1, tangent2),
        dot(tangent2, tangent2) + maximum(trusted.y, 0.0) * bend2,
    )
    steepest = solve_for(hessian, Vector(-gradient.x, -gradient.y))
    decrement = -dot(steepest, gradient)

    step = direction = steepest
    if not is_first:
        # β = (g − g_old)ᵀ H⁻¹ g / (g_oldᵀ H⁻¹ g_old). The step is the quadratic model's minimum,
        # whose terms are expanded in β so that they need not wait for it.
        old = state.direction
        beta = (decrement + dot(steepest, state.gradient)) * (1.0 / state.decrement)
        old_descent, old_curvature = -dot(gradient, old), dot(old, apply(hessian, old))
        descent = decrement + beta * old_descent
        reach = descent / (descent + beta * (old_descent + beta * old_curvature))
        keep = reach * descent > _KEEP_CONJUGATE * decrement
        conjugate = add_scaled(steepest, beta, old)
        step = where(keep, scale(reach, conjugate), steepest)
        direction = where(keep, conjugate, steepest)

    change1 = add_scaled(scale(step.x, tangent1), -c * step.y, tangent2)
    change2 = step.y * tangent2.x - c * step.x * tangent1.x
    return State(
        Vector(x + step.x, y + step.y),
        Vector(tension.x + dot(change1, frame.u2), tension.y + change2),
        gradient,
        direction,
        decrement,
        here if is_first else _cheaper(state.best, here),
    )


@inlined
def descend(problem: Problem, start: Vector, iterations: int) -> tuple[Point, Floats]:
    """The cheapest of the origin and of the points on `iterations` steps, and an estimate of λ1."""
    zero, frame = Vector(full(0.0), full(0.0)), frame_for(problem)
    state = State(start, zero, zero, zero, full(0.0), Visit(full(0.0), zero, zero))
    state = iterate(problem, frame, state, True)
    for _ in range(iterations - 1):
        state = iterate(problem, frame, state, False)
    last = evaluate(problem, frame, state.position).visit
    best = _cheaper(_cheaper(evaluate(problem, frame, zero).visit, state.best), last)
    s, m = problem.geometry.down_sin, metric(problem.geometry)
    multiplier = state.tension.x * m.xx / (s * s * last.signal.x)
    return _point(problem, best.position, best.signal), multiplier
