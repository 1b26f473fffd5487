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
)
from relayd.solver.antennas.expansion import write_matrices
from relayd.solver.blocks.loading import PlannedBlock
from relayd.solver.blocks.planning import has_usable_channels, row_limit, with_best_effort
from relayd.solver.blocks.results import (
    RowResult,
    clear_matrices,
    is_served,
    write_figures,
    write_gains,
)
from relayd.solver.effort import has_time_to_repeat, is_needed
from relayd.solver.inputs import KernelArguments, Values, has_flag
from relayd.solver.reduced.algebra import Matrix
from relayd.solver.reduced.guarantee import is_uncertain
from relayd.solver.reduced.optimum import Plan
from relayd.solver.statuses import BEST_EFFORT, IMPRECISE, OK, OVER_POWER_LIMIT

# A row that is over its limit by more than this share is muted without being rounded first.
_MOST_ROUNDING = 0.01


@inlined
def at_targets(alpha: Matrix) -> Precoder:
    return Precoder(alpha, full(1.0), full(math.inf))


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
    output, basis, link, _, _ = context
    spends = precoder.budget < math.inf
    written = spends | (planned.status == OK)
    verified = spends | (written & ~safe)
    wants_gains = has_flag(args, slot.RETURN_GAINS_FLAG)
    if not (any_row(verified) or wants_gains or args.matrix_format == Q15):
        write_matrices(output, basis, precoder.alpha, written)
        return planned

    delivery = quantise_and_verify(context, precoder, written, verified)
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
    values: Values,
    context: Context,
    precoder: Precoder,
    planned: RowResult,
    safe: Mask,
    budget: Floats,
    bound: Floats,
) -> RowResult:
    """Write the rows' matrices and figures. Those that are not `safe` are measured as rounded.

    A row that rounding costs its targets gets best effort, if its `budget` is finite.
    """
    limit = row_limit(values, context)
    effort = context.effort
    result = planned
    for attempt in range(2):
        result = _write_and_judge(args, context, precoder, planned, limit, safe)
        has_failed = (budget < math.inf) & (planned.status == OK) & ~(result.status == OK)
        if attempt or not (any_row(has_failed) and has_time_to_repeat(effort, 2.0)):
            break
        precoder = with_best_effort(args, context, precoder, budget, has_failed)
    write_figures(args, context.output.block, values, result, bound, context.basis.watts)
    return result


@inlined
def deliver_alone(args: KernelArguments, planned: PlannedBlock, is_measured: bool) -> RowResult:
    """Deliver each row's plan, or its best effort if that is asked for and the plan will not do.

    If `is_measured`, every figure is the rounded matrix's, even where the plan's would do.
    """
    reduced, plan, status = planned
    values, context, _, _ = reduced
    forecast, safe = _forecast(context, plan, status, row_limit(values, context))
    precoder = at_targets(plan.alpha)
    budget = full(math.inf)
    if has_flag(args, slot.BEST_EFFORT_FLAG):
        most_watts = minimum(values.max_power_watts, args.max_slot_power_watts)
        budget = where(has_usable_channels(reduced), most_watts / context.basis.watts, budget)
        falls_short = (budget < math.inf) & ~(forecast.status == OK)
        if is_needed(context.effort, falls_short):
            precoder = with_best_effort(args, context, precoder, budget, falls_short)
    safe = safe & (not is_measured)
    return deliver_block(args, values, context, precoder, forecast, safe, budget, plan.bound)
