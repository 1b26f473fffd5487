"""What a block's rows would send if they could, and what they send if they cannot."""

import math

from relayd.jit.llvm import inlined, not_inlined
from relayd.jit.vectors import Floats, Mask, any_row, full, where
from relayd.model import slot
from relayd.solver.antennas.delivery import Context, Precoder, rounding_margin
from relayd.solver.antennas.reduction import errors_at_antennas
from relayd.solver.antennas.whitening import CHOLESKY_ERROR
from relayd.solver.blocks.reducing import ReducedBlock
from relayd.solver.effort import Effort
from relayd.solver.inputs import KernelArguments, Values, has_flag
from relayd.solver.reduced.algebra import zero_matrix
from relayd.solver.reduced.descent import Iterations
from relayd.solver.reduced.guarantee import Uncertainty, is_uncertain
from relayd.solver.reduced.optimum import Plan, least_power, prove_optimal
from relayd.solver.reduced.problem import Link, Problem, is_feasible, problem_for
from relayd.solver.reduced.robust import (
    RobustProblem,
    best_effort,
    best_effort_start,
    robust_plan,
    weakest_channels,
)
from relayd.solver.statuses import INFEASIBLE, INVALID, NO_GUARANTEE, OK, SKIPPED

# The plan for the weakest channels only starts the robust search, and bounds its power.
_WEAKEST_ITERATIONS = Iterations(single=3, double=0)
# Of the default number of iterations or more, this many are in single precision.
_SINGLE_ITERATIONS = 4
# Downlinks nearer than the uplinks make a valley that a few iterations may not get through.
_SETTLED = 1.0002
# Rounding may cost a best-effort row this much, 0.004 dB, before it is corrected.
BEST_EFFORT_SLACK = 0.999
# Rounding to floating point seldom takes a plan for this share of a budget over it.
PLANNED_SHARE = 1 - 1e-6


@inlined
def robust_problem(
    args: KernelArguments, link: Link, uncertainty: Uncertainty, effort: Effort
) -> RobustProblem:
    margin = rounding_margin(uncertainty, args.matrix_format, args.antennas)
    free_sign = is_uncertain(uncertainty) & has_flag(args, slot.FREE_SIGN_FLAG)
    return RobustProblem(link, uncertainty, margin, free_sign, effort)


@inlined
def exact_channel_plan(
    args: KernelArguments,
    problem: Problem,
    has_two_subspaces: bool,
    limit: Floats,
    wanted: Mask,
    effort: Effort,
) -> Plan:
    """The least power, by the request's method, if the channels have no error."""
    single = _SINGLE_ITERATIONS if args.iterations >= slot.DEFAULT_ITERATIONS else 0
    plan = least_power(problem, Iterations(single, args.iterations - single))
    # A row is not muted for its power while the optimum might still fit.
    undecided = (plan.power > limit) & (plan.bound <= limit)
    if has_two_subspaces and args.iterations >= slot.DEFAULT_ITERATIONS:
        narrow = problem.geometry.down_sin < problem.geometry.sin
        undecided = undecided | (narrow & ~(plan.power <= plan.bound * _SETTLED))
    wanted = wanted & (undecided & (args.iterations > 0) | args.exact)
    return prove_optimal(problem, plan, wanted, effort)


@not_inlined
def _with_guarantee(
    args: KernelArguments, context: Context, has_two_subspaces: bool, nominal: Plan, searched: Mask
) -> tuple[Plan, Floats]:
    errors = context.uncertainty.error1, context.uncertainty.error2
    if has_two_subspaces:
        errors = errors_at_antennas(errors, context.basis, context.output.scratch)
    link = weakest_channels(context.link, errors[0], errors[1])
    weakest = least_power(problem_for(link), _WEAKEST_ITERATIONS)
    possible = is_feasible(link)
    reshape = not has_flag(args, slot.SCALE_ONLY_FLAG)
    start = weakest.alpha if reshape else nominal.alpha
    robust = robust_problem(args, context.link, context.uncertainty, context.effort)
    alpha, power = robust_plan(robust, start, searched & possible, reshape)
    status = where(~possible, INFEASIBLE, where(power < math.inf, OK, full(NO_GUARANTEE)))
    return Plan(alpha, power, weakest.bound), status


@inlined
def row_limit(values: Values, context: Context) -> Floats:
    """In the reduced problem's units."""
    return values.max_power_watts / context.basis.watts


@inlined
def plan_rows(
    args: KernelArguments,
    reduced: ReducedBlock,
    has_two_subspaces: bool,
    status: Floats,
    seeks_guarantee: bool,
) -> tuple[Plan, Floats]:
    """The least power for each row that is OK so far, and the statuses that follow.

    Unless it `seeks_guarantee`, a row with channel errors gets only its bound.
    """
    context = reduced.context
    problem = problem_for(context.link)
    uncertain = (status == OK) & is_uncertain(context.uncertainty)
    nominal = (status == OK) & (~uncertain | has_flag(args, slot.SCALE_ONLY_FLAG))
    plan = Plan(zero_matrix(), full(0.0), full(0.0))
    # Exact channels take the same work whether they are feasible or not.
    if any_row(nominal) or not any_row(uncertain):
        limit = row_limit(reduced.values, context)
        plan = exact_channel_plan(args, problem, has_two_subspaces, limit, nominal, context.effort)
    if any_row(uncertain):
        searched = uncertain & seeks_guarantee
        robust, verdict = _with_guarantee(args, context, has_two_subspaces, plan, searched)
        plan = where(uncertain, robust, plan)
        status = where(uncertain, verdict, status)
    if context.output.coloured:
        # Near the edge of feasibility, the power magnifies what whitening loses of an SNR.
        growth = abs(problem.constraint1.growth) + abs(problem.constraint2.growth)
        loss = CHOLESKY_ERROR * context.basis.condition * context.basis.condition * (1.0 + growth)
        plan = Plan(plan.alpha, plan.power, plan.bound / (1.0 + loss))
    return plan, status


@inlined
def need_watts(plan: Plan, status: Floats, watts: Floats) -> Floats:
    """What the targets take, or infinity."""
    need = plan.power * watts
    return where((status == OK) & (need > 0.0), need, full(math.inf))


@inlined
def has_usable_channels(reduced: ReducedBlock) -> Mask:
    """The rows that best effort can serve."""
    geometry, first, second = reduced.context.link
    is_wanted = ~((reduced.status == INVALID) | (reduced.status == SKIPPED))
    has_downlinks = first.noise + second.noise < math.inf
    usable: Mask = is_wanted & has_downlinks & (geometry.snr1 > 0.0) & (geometry.snr2 > 0.0)
    return usable


@not_inlined
def with_best_effort(
    args: KernelArguments, context: Context, precoder: Precoder, budget: Floats, wanted: Mask
) -> Precoder:
    """`precoder`, with the most that their budgets give for the wanted rows that have a signal."""
    robust = robust_problem(args, context.link, context.uncertainty, context.effort)
    planned = budget * PLANNED_SHARE
    alpha, factor = best_effort(robust, best_effort_start(robust.link, planned), planned, wanted)
    best = Precoder(alpha, factor * BEST_EFFORT_SLACK, budget)
    return where(wanted & (factor > 0.0), best, precoder)
