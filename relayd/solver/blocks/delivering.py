"""From a block's plans to its statuses, matrices and figures."""

import math

from relayd.jit.llvm import inlined
from relayd.jit.vectors import Floats, Mask, any_row, full, minimum, where
from relayd.model import slot
from relayd.model.fields import Q15
from relayd.solver.antennas.delivery import (
    POWER_GUARD,
    Context,
    Precoder,
    predict,
    quantise_and_verify,
    quantise_and_verify_not_inlined,
)
from relayd.solver.antennas.expansion import write_matrices
from relayd.solver.blocks.planning import plan_best_effort, robust_problem, row_limit
from relayd.solver.blocks.reducing import ReducedBlock
from relayd.solver.blocks.results import (
    RowResult,
    clear_matrices,
    is_served,
    write_figures,
    write_gains,
)
from relayd.solver.inputs import KernelArguments, has_flag
from relayd.solver.reduced.guarantee import is_uncertain
from relayd.solver.reduced.optimum import Plan
from relayd.solver.statuses import BEST_EFFORT, IMPRECISE, OK, OVER_POWER_LIMIT, OVER_SLOT_LIMIT

# A row that is over its limit by more than this share is muted without being rounded first.
_MOST_ROUNDING = 0.01


@inlined
def at_targets(plan: Plan) -> Precoder:
    return Precoder(plan.alpha, full(1.0), full(math.inf))


@inlined
def _forecast(
    context: Context, plan: Plan, status: Floats, limit: Floats
) -> tuple[RowResult, Mask]:
    """The result before rounding, and where rounding cannot change it."""
    metrics, error_bound, safe = predict(context, plan.alpha, plan.power)
    watts = plan.power * context.basis.watts
    status = where((status == OK) & ~((watts < math.inf) & (watts > 0.0)), IMPRECISE, status)
    far_over = plan.power * (1.0 - minimum(error_bound, _MOST_ROUNDING)) > limit
    status = where((status == OK) & far_over, OVER_POWER_LIMIT, status)
    within_limit = plan.power * (POWER_GUARD + error_bound) <= limit
    safe = safe & within_limit & ~is_uncertain(context.uncertainty)
    return RowResult(status, metrics, error_bound), safe


@inlined
def _write_and_judge(
    args: KernelArguments,
    context: Context,
    precoder: Precoder,
    planned: RowResult,
    limit: Floats,
    safe: Mask,
) -> RowResult:
    """Write the matrices and the gains."""
    output, basis, link, _ = context
    spends = precoder.budget < math.inf
    written = spends | (planned.status == OK)
    verified = spends | (written & ~safe)
    wants_gains = has_flag(args, slot.RETURN_GAINS_FLAG)
    if not (any_row(verified) or wants_gains or args.matrix_format == Q15):
        write_matrices(output, basis, precoder.alpha, written)
        return planned

    if args.is_fast_path:
        delivery = quantise_and_verify(context, precoder, written, verified)
    else:
        delivery = quantise_and_verify_not_inlined(context, precoder, written, verified)
    measured = delivery.metrics
    watts = measured.power * basis.watts
    holds = delivery.holds & (watts < math.inf) & (watts > 0.0)
    meets = (measured.sinr1 >= link.receiver1.target) & (measured.sinr2 >= link.receiver2.target)
    judged = where(measured.power * POWER_GUARD > limit, OVER_POWER_LIMIT, full(OK))
    judged = where(spends & ~meets, BEST_EFFORT, judged)
    result = where(verified & holds, RowResult(judged, measured, full(0.0)), planned)
    status = where(verified & ~holds & (planned.status == OK), IMPRECISE, result.status)
    if any_row(written & ~is_served(status)):
        clear_matrices(args, output.block, written & ~is_served(status))
    if wants_gains:
        write_gains(args, output.block, basis, delivery, is_served(status))
    return RowResult(status, result.metrics, result.error_bound)


@inlined
def deliver_block(
    args: KernelArguments,
    reduced: ReducedBlock,
    plan: Plan,
    status: Floats,
    precoder: Precoder,
    budget: Floats,
    over_cap: Mask,
    is_measured: bool,
) -> RowResult:
    """Deliver `precoder`, or best effort where the plan is `over_cap` or misses its targets.

    `budget` is the power for that best effort, and infinite for a row that is to get none.
    If `is_measured`, every figure is the rounded matrix's, even where the plan's would do.
    """
    context = reduced.context
    limit = row_limit(reduced)
    planned, safe = _forecast(context, plan, status, limit)
    safe = safe & (not is_measured)
    falls_short = over_cap | ((budget < math.inf) & ~(planned.status == OK))
    searched = falls_short
    result = planned
    for _ in range(2):
        if any_row(searched):
            robust = robust_problem(args, context.link, context.uncertainty)
            effort = plan_best_effort(robust, budget, searched)
            precoder = where(searched & (effort.factor > 0.0), effort, precoder)
            # A cap can be too small to give any signal, and the plan must not go out in its place.
            is_stuck = over_cap & ~(precoder.budget < math.inf) & (planned.status == OK)
            status = where(is_stuck, OVER_SLOT_LIMIT, planned.status)
            planned = RowResult(status, planned.metrics, planned.error_bound)
        result = _write_and_judge(args, context, precoder, planned, limit, safe)
        # Rounding can fail a plan that was only just within reach.
        searched = (budget < math.inf) & ~falls_short & ~(result.status == OK)
        if not any_row(searched):
            break
    block = context.output.block
    write_figures(args, block, reduced.values, result, plan.bound, context.basis.watts)
    return result
