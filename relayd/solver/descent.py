"""Preconditioned Polak-Ribière conjugate gradient on the paper's two variables (x, y).

    w1 = μ1·u2 + x·u2⊥,  μ1 = √(a1 + b1·x²)        w2 = μ2·u1 + y·u1⊥,  μ2 = √(a2 + b2·y²)
    cost = s²·power = s²·|w1|²_m + |w2 − c·w1|²_m

Every (x, y) meets both targets, so the cheapest point visited is always usable.
"""

from typing import NamedTuple

from relayd.jit.llvm import inlined
from relayd.jit.vectors import Lanes, full, maximum, sqrt, where
from relayd.solver.algebra import Symmetric, Vector, add_scaled, apply, dot, scale, solve_for
from relayd.solver.problem import Problem, metric, reflect

# The conjugate direction must promise this share of what a restart would gain.
_KEEP_CONJUGATE = 0.999


class Point(NamedTuple):
    cost: Lanes
    first: Vector  # w1, which is α's first row
    rest: Vector  # w2 − c·w1, which is s times its second row


class Evaluation(NamedTuple):
    point: Point
    signal: Vector  # (μ1, μ2)
    force1: Vector  # half the cost's gradient in w1
    force2: Vector  # and in w2


class State(NamedTuple):
    position: Vector  # (x, y)
    tension: Vector  # half the cost's slope in (μ1, μ2), as the last step predicts it
    gradient: Vector
    direction: Vector
    decrement: Lanes  # gradientᵀ H⁻¹ gradient
    best: Point


@inlined
def evaluate(problem: Problem, position: Vector) -> Evaluation:
    geometry, (floor1, growth1), (floor2, growth2) = problem
    c, s, m = geometry.cos, geometry.sin, metric(geometry)
    x, y = position
    signal = Vector(sqrt(floor1 + growth1 * x * x), sqrt(floor2 + growth2 * y * y))
    first = reflect(geometry, Vector(signal.x, x))
    rest = add_scaled(Vector(signal.y, y), -c, first)
    own, force2 = scale(s * s, apply(m, first)), apply(m, rest)
    point = Point(dot(first, own) + dot(rest, force2), first, rest)
    return Evaluation(point, signal, add_scaled(own, -c, force2), force2)


@inlined
def cheaper(incumbent: Point, challenger: Point) -> Point:
    return where(challenger.cost < incumbent.cost, challenger, incumbent)


@inlined
def iterate(problem: Problem, state: State, is_first: bool) -> State:
    geometry, (floor1, growth1), (floor2, growth2) = problem
    c, m = geometry.cos, metric(geometry)
    u2 = Vector(c, geometry.sin)
    point, signal, force1, force2 = evaluate(problem, state.position)

    # How w1 and w2 move with x and y.
    inverse = scale(1.0 / (signal.x * signal.y), Vector(signal.y, signal.x))
    tangent1 = reflect(geometry, Vector(growth1 * state.position.x * inverse.x, full(1.0)))
    tangent2 = Vector(growth2 * state.position.y * inverse.y, full(1.0))
    gradient = Vector(dot(force1, tangent1), dot(force2, tangent2))

    # The preconditioner is the Hessian, whose curvature terms are tension·μ''. A step along a
    # curved valley spoils the measured tension, so the predicted one is used: this is what
    # makes a line search unnecessary. Dropping negative terms keeps it positive definite.
    tension = Vector(dot(force1, u2), force2.x)
    trusted = tension if is_first else state.tension
    bend1 = (floor1 * inverse.x) * (growth1 * inverse.x) * inverse.x
    bend2 = (floor2 * inverse.y) * (growth2 * inverse.y) * inverse.y
    pushed1, pushed2 = apply(m, tangent1), apply(m, tangent2)
    hessian = Symmetric(
        dot(tangent1, pushed1) + maximum(trusted.x, 0.0) * bend1,
        -c * dot(tangent1, pushed2),
        dot(tangent2, pushed2) + maximum(trusted.y, 0.0) * bend2,
    )
    steepest = solve_for(hessian, Vector(-gradient.x, -gradient.y))
    decrement = -dot(steepest, gradient)

    # β = (g − g_old)ᵀ H⁻¹ g / (g_oldᵀ H⁻¹ g_old). The step is the quadratic model's minimum.
    beta = (decrement + dot(steepest, state.gradient)) / state.decrement
    conjugate = add_scaled(steepest, beta, state.direction)
    descent = -dot(gradient, conjugate)
    reach = descent / dot(conjugate, apply(hessian, conjugate))
    keep = reach * descent > _KEEP_CONJUGATE * decrement
    step = where(keep, scale(reach, conjugate), steepest)

    change1 = add_scaled(scale(step.x, pushed1), -c * step.y, pushed2)
    change2 = step.y * pushed2.x - c * step.x * pushed1.x
    return State(
        Vector(state.position.x + step.x, state.position.y + step.y),
        Vector(tension.x + dot(change1, u2), tension.y + change2),
        gradient,
        where(keep, conjugate, steepest),
        decrement,
        cheaper(state.best, point),
    )


@inlined
def descend(problem: Problem, start: Vector, best: Point, iterations: int) -> tuple[Point, Lanes]:
    """The cheapest point after exactly `iterations` steps, and an estimate of λ1."""
    zero = Vector(full(0.0), full(0.0))
    state = State(start, zero, zero, zero, full(1.0), best)
    for index in range(iterations):
        state = iterate(problem, state, index == 0)
    last = evaluate(problem, state.position)
    s = problem.geometry.sin
    return cheaper(state.best, last.point), state.tension.x / (s * s * last.signal.x)
