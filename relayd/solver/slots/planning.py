"""What a block's rows would send if they could, and what they send if they cannot."""

import math

from relayd.jit.llvm import compiled, inlined
from relayd.jit.vectors import Lanes, Mask, any_lane, full, minimum, sqrt, where
from relayd.model import Status, slot
from relayd.solver.antennas.delivery import Context, Order, slip_of
from relayd.solver.antennas.expansion import FACTORISING, plan_loads
from relayd.solver.antennas.reduction import errors_at_antennas
from relayd.solver.inputs import Job, has_flag
from relayd.solver.plane.algebra import Matrix, scale_matrix, zero_matrix
from relayd.solver.plane.guarantee import is_doubted
from relayd.solver.plane.optimum import Plan, least_power, prove_optimal
from relayd.solver.plane.problem import is_feasible, power_of, problem_for
from relayd.solver.plane.robust import (
    Question,
    best_effort,
    first_effort,
    robust_plan,
    weakest_channels,
)

OK, INFEASIBLE, NO_GUARANTEE = (
    float(Status.OK),
    float(Status.INFEASIBLE),
    float(Status.NO_GUARANTEE),
)
_WEAKEST_ITERATIONS = 3
# Downlinks nearer than the uplinks make a valley that a few iterations may not get through.
_SETTLED = 1.0002
# Rounding may cost a best-effort row this much, 0.004 dB, before it is corrected.
_BEST_EFFORT_SLACK = 0.999
# Rounding to floating point seldom takes a plan for this share of a budget over it.
_PLANNED_SHARE = 1 - 1e-6
_NEAR_BUDGET = 1.25


@inlined
def _question(context: Context, flags: int) -> Question:
    free_sign = is_doubted(context.doubt) & (flags & slot.FREE_SIGN != 0)
    return Question(context.link, context.doubt, slip_of(context), free_sign)


@compiled
def _with_guarantee(
    context: Context, flags: int, has_two_planes: bool, nominal: Plan, wanted: Mask
) -> tuple[Plan, Lanes]:
    errors = context.doubt.error1, context.doubt.error2
    if has_two_planes:
        errors = errors_at_antennas(errors, context.basis, context.canvas.scratch)
    link = weakest_channels(context.link, errors[0], errors[1])
    weakest, possible = least_power(problem_for(link), _WEAKEST_ITERATIONS), is_feasible(link)
    reshape = flags & slot.SCALE_ONLY == 0
    start = weakest.alpha if reshape else nominal.alpha
    alpha, power = robust_plan(_question(context, flags), start, wanted & possible, reshape)
    status = where(~possible, INFEASIBLE, where(power < math.inf, OK, full(NO_GUARANTEE)))
    return Plan(alpha, power, weakest.bound), status


@compiled
def _from_last_plan(context: Context, flags: int, last: Matrix, wanted: Mask) -> tuple[Plan, Lanes]:
    alpha, power = robust_plan(_question(context, flags), last, wanted, True)
    return Plan(alpha, power, power), where(power < math.inf, OK, full(NO_GUARANTEE))


@inlined
def replan_rows(job: Job, context: Context, last: Plan, status: Lanes) -> tuple[Plan, Lanes]:
    """`plan_rows` under new prices, for a block whose every guarantee can start from the last."""
    plan, verdict = _from_last_plan(context, job.flags, last.alpha, status == OK)
    return plan, where(status == OK, verdict, status)


@inlined
def plan_rows(
    job: Job, context: Context, has_two_planes: bool, status: Lanes, limit: Lanes
) -> tuple[Plan, Lanes]:
    """The least power for each row that is OK so far."""
    problem, doubted = problem_for(context.link), (status == OK) & is_doubted(context.doubt)
    nominal = (status == OK) & (~doubted | has_flag(job, slot.SCALE_ONLY))
    plan = Plan(zero_matrix(), full(0.0), full(0.0))
    # Exact channels take the same work whether they are feasible or not.
    if any_lane(nominal) or not any_lane(doubted):
        plan = least_power(problem, job.iterations)
        # A row is not muted for its power while the optimum might still fit.
        undecided = (plan.power > limit) & (plan.bound <= limit)
        if has_two_planes and job.iterations >= slot.DEFAULT_ITERATIONS:
            narrow = problem.geometry.down_sin < problem.geometry.sin
            undecided = undecided | (narrow & ~(plan.power <= plan.bound * _SETTLED))
        plan = prove_optimal(
            problem, plan, nominal & (undecided & (job.iterations > 0) | job.exact)
        )
    if any_lane(doubted):
        robust, verdict = _with_guarantee(context, job.flags, has_two_planes, plan, doubted)
        plan, status = where(doubted, robust, plan), where(doubted, verdict, status)
    if context.canvas.coloured:
        # Near the edge of feasibility, the power magnifies what whitening loses of an SNR.
        growth = abs(problem.constraint1.growth) + abs(problem.constraint2.growth)
        loss = FACTORISING * context.basis.swell * context.basis.swell * (1.0 + growth)
        plan = Plan(plan.alpha, plan.power, plan.bound / (1.0 + loss))
    return plan, status


@inlined
def _is_near(ratio: Lanes) -> Mask:
    return (ratio > 1.0 / _NEAR_BUDGET) & (ratio < _NEAR_BUDGET)


@compiled
def plan_effort(
    context: Context, flags: int, priced: bool, budget: Lanes, needy: Mask, last: Order
) -> Order:
    """Best effort for the needy rows. The factor is zero where no matrix gives any signal."""
    (canvas, basis, link, _), planned = context, budget * _PLANNED_SHARE
    start, weighted, is_new = last.alpha, planned, ~_is_near(budget / last.budget)
    if any_lane(needy & is_new):
        start = where(is_new, first_effort(link, planned), start)
    if priced:
        actual = plan_loads(canvas.scratch, basis, link.geometry, start, canvas.loads)
        weighted = planned * power_of(link.geometry, start) / actual
    alpha, factor = best_effort(_question(context, flags), start, weighted, needy)
    if priced:
        share = planned / plan_loads(canvas.scratch, basis, link.geometry, alpha, canvas.loads)
        alpha, factor = scale_matrix(sqrt(share), alpha), factor * minimum(share, 1.0)
    return Order(alpha, factor * _BEST_EFFORT_SLACK, budget)


@inlined
def resize_effort(effort: Order, budget: Lanes) -> tuple[Order, Mask]:
    """The same shape for another budget, and where that is near enough to stay about the best."""
    ratio = budget / effort.budget
    alpha, factor = scale_matrix(sqrt(ratio), effort.alpha), effort.factor * minimum(ratio, 1.0)
    return Order(alpha, factor, budget), _is_near(ratio)
