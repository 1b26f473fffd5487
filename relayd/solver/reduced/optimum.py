"""The least-power α for exactly known channels, with a proven lower bound on its power."""

import math
from typing import NamedTuple

from relayd.jit.llvm import inlined, not_inlined
from relayd.jit.vectors import Floats, Mask, any_row, full, maximum, minimum, sqrt, where
from relayd.solver.effort import PROOFS, Effort, count_one, has_time_for
from relayd.solver.reduced.algebra import Matrix, Vector, apply, dot, outer, scale
from relayd.solver.reduced.descent import Iterations, Point, descend, evaluate, metric_axes, origin
from relayd.solver.reduced.dual import Minimum, dual_at, maximise_dual, minimise_first_alone
from relayd.solver.reduced.problem import Constraint, Problem, downlinks, metric, reflect, swapped

# A power within this factor of its bound (2e-6 dB) counts as proven optimal.
_PROVEN = 1 + 5e-7
# Rounding can leave a slack constraint just short. Scaling by up to this much repairs that.
_NEARLY_SLACK = 1 + 1e-7
# Four times the default, for the rows on which the default proved nothing.
_POLISH_ITERATIONS = Iterations(single=0, double=24)
_SEARCH_WORK = 25.0  # in Newton steps


class Plan(NamedTuple):
    alpha: Matrix  # meets both targets
    power: Floats  # α's, in units of σ_R²
    bound: Floats  # no matrix meets them with less power than this


class Candidate(NamedTuple):
    """The optimum for terminal i alone, α = v_i·w_iᵀ, and what that does for terminal k."""

    multiplier: Floats  # λ_i⁰
    w: Vector  # (μ_i, x_i)
    leak: Floats  # the x_k that it gives terminal k
    shortfall: Floats  # the μ_k² that terminal k needs, over the μ_k² that it gets


@inlined
def _on_boundary(constraint: Constraint, least: Minimum) -> Vector:
    """The (μ, x) with the minimum's slope that just meets the constraint."""
    signal = sqrt(constraint.floor / (1.0 - constraint.growth * least.slope * least.slope))
    return Vector(signal, least.slope * signal)


@inlined
def _serve_first_alone(problem: Problem) -> Candidate:
    least = minimise_first_alone(problem)
    w = _on_boundary(problem.constraint1, least)
    signal, leak = scale(problem.geometry.down_cos, reflect(problem.geometry, w))
    floor, growth = problem.constraint2
    shortfall = (floor + growth * leak * leak) / (signal * signal)
    return Candidate(multiplier=least.multiplier, w=w, leak=leak, shortfall=shortfall)


@inlined
def _warm_start(first: Candidate, second: Candidate) -> Vector:
    """Follow the candidate that is nearer to serving both, and blend the other's variable."""
    blend = 1.0 / minimum(first.shortfall, second.shortfall)
    return where(
        first.shortfall < second.shortfall,
        Vector(first.w.y, second.w.y + blend * (first.leak - second.w.y)),
        Vector(first.w.y + blend * (second.leak - first.w.y), second.w.y),
    )


@inlined
def _one_constraint_plan(problem: Problem, first: Candidate, second: Candidate) -> Plan:
    """The better closed-form matrix. Its power is infinite unless it serves both terminals."""
    geometry = problem.geometry
    v1, v2 = downlinks(geometry)
    power1 = first.multiplier * problem.constraint1.floor
    power2 = second.multiplier * problem.constraint2.floor
    use_first = first.shortfall < second.shortfall
    shortfall = where(use_first, first.shortfall, second.shortfall)
    boost = maximum(full(1.0), shortfall)
    w = scale(boost, where(use_first, reflect(geometry, first.w), second.w))
    power = where(use_first, power1, power2) * boost * boost
    return Plan(
        outer(where(use_first, v1, v2), w),
        where(~(shortfall <= _NEARLY_SLACK), math.inf, power),
        maximum(power1, power2),
    )


@inlined
def _one_beam_plan(problem: Problem) -> tuple[Plan, Vector, Floats]:
    """The α = v1·wᵀ that meets both targets exactly, with its (x, y) and its λ1.

    As the downlinks become parallel, this becomes the optimum unless a constraint is slack.
    """
    geometry = problem.geometry
    floor1, growth1 = problem.constraint1
    floor2, growth2 = problem.constraint2
    c, s = geometry.cos, geometry.sin
    coupling = geometry.down_cos * geometry.down_cos  # the beam's power gain towards terminal 2

    # The slope of w is a root of quadratic·τ² + 2·half_linear·τ + constant.
    quadratic = floor2 * (s * s - growth1 * c * c) + floor1 * coupling * growth2
    half_linear = floor2 * c * s * (1.0 + growth1)
    constant = floor2 * (c * c - growth1 * s * s) - floor1 * coupling
    slope = -constant / (half_linear + sqrt(half_linear * half_linear - quadratic * constant))
    w = Vector(full(1.0), slope)

    # Scale w until each constraint's form, w_iᵀQ_i·w_i, reaches its a_i.
    signal, x = reflect(geometry, w)
    form1 = signal * signal - growth1 * x * x
    form2 = coupling * (1.0 - growth2 * slope * slope)
    power_gain = maximum(floor1 / form1, floor2 / form2)
    m_w = apply(metric(geometry), w)
    serves = (form1 > 0.0) & (form2 > 0.0) & (signal > 0.0)
    power = where(serves, power_gain * dot(w, m_w), full(math.inf))
    gain = sqrt(power_gain)
    plan = Plan(outer(Vector(gain, full(0.0)), w), power, full(0.0))
    position = scale(gain, Vector(x, geometry.down_cos * slope))

    # m·w = λ1·Q1·w + λ2·c'²·Q2·w. Projecting on a vector orthogonal to Q2·w leaves only λ1.
    orthogonal = Vector(growth2 * slope, full(1.0))
    q1_w = reflect(geometry, Vector(signal, -growth1 * x))
    return plan, position, dot(orthogonal, m_w) / dot(orthogonal, q1_w)


@inlined
def _improve(problem: Problem, plan: Plan, point: Point, bound: Floats) -> Plan:
    """The cheaper of `plan` and `point`, with the higher of their bounds."""
    inverse_sin = 1.0 / problem.geometry.down_sin
    power = point.cost * inverse_sin * inverse_sin
    # A closed-form plan is already optimal: only rounding could make a point look cheaper.
    better = power * _NEARLY_SLACK < plan.power
    alpha = where(better, Matrix(point.w1, scale(inverse_sin, point.residual)), plan.alpha)
    return Plan(alpha, where(better, power, plan.power), maximum(plan.bound, bound))


@not_inlined
def _with_one_beam(
    problem: Problem, plan: Plan, start: Vector, multiplier1_alone: Floats, wanted: Mask
) -> tuple[Plan, Vector]:
    """`plan` and `start`, each replaced by the one-beam solution's where that is cheaper."""
    beam, position, multiplier = _one_beam_plan(problem)
    bound = maximum(plan.bound, dual_at(problem, multiplier1_alone, multiplier).bound)
    plan = where(beam.power * _NEARLY_SLACK < plan.power, beam, plan)
    axes = metric_axes(problem)
    beam_cost = evaluate(problem, axes, position).iterate.cost
    start_cost = evaluate(problem, axes, start).iterate.cost
    start = where(wanted & (beam_cost < start_cost), position, start)
    return Plan(plan.alpha, plan.power, bound), start


@not_inlined
def least_power(problem: Problem, iterations: Iterations) -> Plan:
    """Method `cg`; with no iterations, `mrr_mrt`."""
    first = _serve_first_alone(problem)
    second = _serve_first_alone(swapped(problem))
    plan = _one_constraint_plan(problem, first, second)
    start = _warm_start(first, second)
    # Downlinks that are nearer to parallel than the uplinks may be best served by one beam.
    narrow = problem.geometry.down_sin < problem.geometry.sin
    if any_row(narrow):
        with_beam, start = _with_one_beam(problem, plan, start, first.multiplier, narrow)
        plan = where(narrow, with_beam, plan)
    if iterations.single + iterations.double > 0:
        point, estimate = descend(problem, start, iterations)
    else:
        point = origin(problem)
        estimate = first.multiplier
    bound = dual_at(problem, first.multiplier, estimate).bound
    return _improve(problem, plan, point, bound)


@not_inlined
def _search(problem: Problem, plan: Plan) -> Plan:
    """Maximise the dual, read (x, y) off its minimisers, and polish that point."""
    # Where one λ is at its pole, the dual's minimisers are a poor start. Iterating longer is not.
    longer = least_power(problem, _POLISH_ITERATIONS)
    plan = where(longer.power < plan.power, longer, plan)
    mirror = swapped(problem)
    alone1 = minimise_first_alone(problem)
    alone2 = minimise_first_alone(mirror)
    peak = maximise_dual(problem, alone1.multiplier, plan.power)
    mirrored_peak = dual_at(mirror, alone2.multiplier, peak.second.multiplier)
    start = Vector(
        _on_boundary(problem.constraint1, mirrored_peak.second).y,
        _on_boundary(problem.constraint2, peak.second).y,
    )
    point, _ = descend(problem, start, _POLISH_ITERATIONS)
    return _improve(problem, plan, point, peak.bound)


@inlined
def prove_optimal(problem: Problem, plan: Plan, wanted: Mask, effort: Effort) -> Plan:
    """Method `exact`: a bounded search on the wanted rows that are not yet proven optimal."""
    unproven = wanted & ~(plan.power <= plan.bound * _PROVEN)
    if any_row(unproven) and has_time_for(effort, _SEARCH_WORK):
        count_one(effort, PROOFS)
        return where(unproven, _search(problem, plan), plan)
    return plan
