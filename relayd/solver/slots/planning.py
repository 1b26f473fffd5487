"""What a block's rows would send if they could, and what they send if they cannot."""

import math

from relayd.jit.llvm import inlined, not_inlined
from relayd.jit.vectors import Floats, Mask, any_row, full, minimum, sqrt, where
from relayd.model import slot
from relayd.solver.antennas.delivery import Context, Precoder, rounding_margin_of
from relayd.solver.antennas.expansion import plan_loads
from relayd.solver.antennas.reduction import errors_at_antennas
from relayd.solver.antennas.whitening import CHOLESKY_ERROR
from relayd.solver.inputs import KernelArguments, has_flag
from relayd.solver.reduced.algebra import Matrix, scale_matrix, zero_matrix
from relayd.solver.reduced.guarantee import is_uncertain
from relayd.solver.reduced.optimum import Plan, least_power, prove_optimal
from relayd.solver.reduced.problem import is_feasible, power_of, problem_for
from relayd.solver.reduced.robust import (
    RobustProblem,
    best_effort,
    best_effort_start,
    robust_plan,
    weakest_channels,
)
from relayd.solver.statuses import INFEASIBLE, NO_GUARANTEE, OK

_WEAKEST_ITERATIONS = 3
# Downlinks nearer than the uplinks make a valley that a few iterations may not get through.
_SETTLED = 1.0002
# Rounding may cost a best-effort row this much, 0.004 dB, before it is corrected.
_BEST_EFFORT_SLACK = 0.999
# Rounding to floating point seldom takes a plan for this share of a budget over it.
_PLANNED_SHARE = 1 - 1e-6
_NEAR_BUDGET = 1.25


@inlined
def _robust_problem(context: Context, flags: int) -> RobustProblem:
    free_sign = is_uncertain(context.uncertainty) & (flags & slot.FREE_SIGN_FLAG != 0)
    return RobustProblem(context.link, context.uncertainty, rounding_margin_of(context), free_sign)


@not_inlined
def _with_guarantee(
    context: Context, flags: int, has_two_subspaces: bool, nominal: Plan, wanted: Mask
) -> tuple[Plan, Floats]:
    errors = context.uncertainty.error1, context.uncertainty.error2
    if has_two_subspaces:
        errors = errors_at_antennas(errors, context.basis, context.output.scratch)
    link = weakest_channels(context.link, errors[0], errors[1])
    weakest, possible = least_power(problem_for(link), _WEAKEST_ITERATIONS), is_feasible(link)
    reshape = flags & slot.SCALE_ONLY_FLAG == 0
    start = weakest.alpha if reshape else nominal.alpha
    alpha, power = robust_plan(_robust_problem(context, flags), start, wanted & possible, reshape)
    status = where(~possible, INFEASIBLE, where(power < math.inf, OK, full(NO_GUARANTEE)))
    return Plan(alpha, power, weakest.bound), status


@not_inlined
def _from_last_plan(
    context: Context, flags: int, last: Matrix, wanted: Mask
) -> tuple[Plan, Floats]:
    alpha, power = robust_plan(_robust_problem(context, flags), last, wanted, True)
    return Plan(alpha, power, power), where(power < math.inf, OK, full(NO_GUARANTEE))


@inlined
def replan_rows(
    args: KernelArguments, context: Context, last: Plan, status: Floats
) -> tuple[Plan, Floats]:
    """`plan_rows` under new prices, for a block whose every guarantee can start from the last."""
    plan, verdict = _from_last_plan(context, args.flags, last.alpha, status == OK)
    return plan, where(status == OK, verdict, status)


@inlined
def plan_rows(
    args: KernelArguments,
    context: Context,
    has_two_subspaces: bool,
    status: Floats,
    limit: Floats,
) -> tuple[Plan, Floats]:
    """The least power for each row that is OK so far."""
    problem, uncertain = (
        problem_for(context.link),
        (status == OK) & is_uncertain(context.uncertainty),
    )
    nominal = (status == OK) & (~uncertain | has_flag(args, slot.SCALE_ONLY_FLAG))
    plan = Plan(zero_matrix(), full(0.0), full(0.0))
    # Exact channels take the same work whether they are feasible or not.
    if any_row(nominal) or not any_row(uncertain):
        plan = least_power(problem, args.iterations)
        # A row is not muted for its power while the optimum might still fit.
        undecided = (plan.power > limit) & (plan.bound <= limit)
        if has_two_subspaces and args.iterations >= slot.DEFAULT_ITERATIONS:
            narrow = problem.geometry.down_sin < problem.geometry.sin
            undecided = undecided | (narrow & ~(plan.power <= plan.bound * _SETTLED))
        plan = prove_optimal(
            problem, plan, nominal & (undecided & (args.iterations > 0) | args.exact)
        )
    if any_row(uncertain):
        robust, verdict = _with_guarantee(context, args.flags, has_two_subspaces, plan, uncertain)
        plan, status = where(uncertain, robust, plan), where(uncertain, verdict, status)
    if context.output.coloured:
        # Near the edge of feasibility, the power magnifies what whitening loses of an SNR.
        growth = abs(problem.constraint1.growth) + abs(problem.constraint2.growth)
        loss = CHOLESKY_ERROR * context.basis.condition * context.basis.condition * (1.0 + growth)
        plan = Plan(plan.alpha, plan.power, plan.bound / (1.0 + loss))
    return plan, status


@inlined
def _is_near(ratio: Floats) -> Mask:
    return (ratio > 1.0 / _NEAR_BUDGET) & (ratio < _NEAR_BUDGET)


@not_inlined
def plan_effort(
    context: Context, flags: int, priced: bool, budget: Floats, needy: Mask, last: Precoder
) -> Precoder:
    """Best effort for the needy rows. The factor is zero where no matrix gives any signal."""
    (output, basis, link, _), planned = context, budget * _PLANNED_SHARE
    start, weighted, is_new = last.alpha, planned, ~_is_near(budget / last.budget)
    if any_row(needy & is_new):
        start = where(is_new, best_effort_start(link, planned), start)
    if priced:
        actual = plan_loads(output.scratch, basis, link.geometry, start, output.loads)
        weighted = planned * power_of(link.geometry, start) / actual
    alpha, factor = best_effort(_robust_problem(context, flags), start, weighted, needy)
    if priced:
        share = planned / plan_loads(output.scratch, basis, link.geometry, alpha, output.loads)
        alpha, factor = scale_matrix(sqrt(share), alpha), factor * minimum(share, 1.0)
    return Precoder(alpha, factor * _BEST_EFFORT_SLACK, budget)


@inlined
def resize_effort(effort: Precoder, budget: Floats) -> tuple[Precoder, Mask]:
    """The same shape for another budget, and where that is near enough to stay about the best."""
    ratio = budget / effort.budget
    alpha, factor = scale_matrix(sqrt(ratio), effort.alpha), effort.factor * minimum(ratio, 1.0)
    return Precoder(alpha, factor, budget), _is_near(ratio)
