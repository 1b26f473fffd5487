"""The passes that write the matrices, and enter what those really send."""

import math

from relayd.jit.llvm import WIDTH, inlined, not_inlined
from relayd.jit.vectors import Floats, any_row, full, maximum, minimum, no_rows, where
from relayd.model import slot
from relayd.solver.allocation.replanning import is_held_reciprocal
from relayd.solver.allocation.sensitivity import SensitivityMemory, share_among_antennas
from relayd.solver.allocation.workspace import (
    Demand,
    StoredPlan,
    Workspace,
    choices_of,
    loads_of,
    total_index,
)
from relayd.solver.antennas.delivery import Precoder
from relayd.solver.antennas.weighting import Weights, rebalanced, weights_from
from relayd.solver.blocks.delivering import at_targets, deliver_block
from relayd.solver.blocks.loading import plan_block
from relayd.solver.blocks.memory import BlockMemory
from relayd.solver.blocks.planning import (
    BEST_EFFORT_SLACK,
    PLANNED_SHARE,
    has_usable_channels,
    need_watts,
    robust_problem,
)
from relayd.solver.blocks.reducing import (
    ReducedBlock,
    context_for,
    no_choices,
    prefetch_around,
    reduce_block,
    reduce_block_not_inlined,
)
from relayd.solver.blocks.results import RowResult, is_served
from relayd.solver.inputs import Block, KernelArguments, has_flag
from relayd.solver.reduced.algebra import Matrix
from relayd.solver.reduced.optimum import Plan
from relayd.solver.reduced.problem import at_power
from relayd.solver.reduced.service import shortfall_at, shortfalls_of
from relayd.solver.statuses import IMPRECISE, OK, OVER_SLOT_LIMIT


@inlined
def _measured_shortfall(reduced: ReducedBlock, result: RowResult) -> Floats:
    _, first, second = reduced.context.link
    metrics = result.metrics
    return maximum(first.target / metrics.sinr1, second.target / metrics.sinr2)


@inlined
def solve_alone(
    args: KernelArguments, block: Block, workspace: Workspace, memory: BlockMemory, has_limit: bool
) -> None:
    """The single pass. If the slot `has_limit`, rows may be muted afterwards."""
    weights = Weights(workspace.inverse_roots, False, False)
    reduced = reduce_block(args, block, memory, weights, no_choices())
    prefetch_around(args, block, True)
    reduced, plan, status, _ = plan_block(args, memory, weights, reduced)
    watts = reduced.context.basis.watts
    budget = full(math.inf)
    if has_flag(args, slot.BEST_EFFORT_FLAG):
        most_watts = minimum(reduced.values.max_power_watts, args.max_slot_power_watts)
        budget = where(has_usable_channels(reduced), most_watts / watts, budget)
    no_row = no_rows()
    result = deliver_block(args, reduced, plan, status, at_targets(plan), budget, no_row, has_limit)
    if has_limit:
        index = block.start // WIDTH
        served = is_served(result.status)
        claim = where(served, result.metrics.power * watts, full(0.0))
        need = where(result.status == OK, claim, need_watts(plan, status, watts))
        workspace.misses[index] = _measured_shortfall(reduced, result)
        workspace.demands[index] = Demand(result.status, claim, need)
        loads_of(workspace, total_index(workspace))[index] = where(served, 1.0, full(0.0))


@inlined
def _is_rebalanced(workspace: Workspace) -> bool:
    differs = False
    for m in range(workspace.antennas):
        differs |= workspace.inverse_roots[m] != workspace.planned_inverse_roots[m]
    return differs


@inlined
def _reduce_at_final_weights(
    args: KernelArguments,
    block: Block,
    workspace: Workspace,
    memory: BlockMemory,
    stored: StoredPlan,
) -> tuple[ReducedBlock, Matrix]:
    """The beams are formed again, as keeping them would take more memory than the answer."""
    weights = weights_from(workspace.inverse_roots, workspace.antennas)
    planned = weights_from(workspace.planned_inverse_roots, workspace.antennas)
    choices = choices_of(workspace, block.start // WIDTH)
    if not _is_rebalanced(workspace):
        return reduce_block_not_inlined(args, block, memory, planned, choices), stored.alpha
    with_own_beams = Weights(planned.inverse_roots, True, planned.any_is_off)
    reduced = reduce_block_not_inlined(args, block, memory, with_own_beams, choices)
    output, basis, _, _ = reduced.context
    down, alpha = rebalanced(basis.down, stored.alpha, weights, choices.least_root, output.scratch)
    reciprocal = is_held_reciprocal(
        args, stored.flags.is_white, choices.least_root, planned, weights
    )
    context = context_for(
        args,
        reduced.values,
        output,
        (basis.up, down),
        basis.noise_watts,
        basis.condition,
        reciprocal,
    )
    return ReducedBlock(reduced.values, context, reduced.status, reduced.is_white), alpha


@inlined
def _enter_delivered(
    workspace: Workspace,
    memory: BlockMemory,
    index: int,
    result: RowResult,
    watts: Floats,
    allowed_watts: Floats,
) -> None:
    """Correct the loads, so that with the same claims they sum to what was delivered."""
    zero = full(0.0)
    demand = workspace.demands[index]
    sent_watts = result.metrics.power * watts
    served = is_served(result.status) & (allowed_watts > 0.0)
    total = where(served, sent_watts / allowed_watts, zero)
    loads_of(workspace, total_index(workspace))[index] = total
    measured = zero
    for m in range(workspace.antennas):
        measured += memory.loads[m]
    per_measured = total / measured
    for m in range(workspace.antennas):
        loads_of(workspace, m)[index] = where(served, memory.loads[m] * per_measured, zero)
    if not workspace.shares:
        need = where(result.status == OK, sent_watts, demand.need_watts)
        workspace.demands[index] = Demand(result.status, demand.claim, need)


@not_inlined
def deliver_at_cap(
    args: KernelArguments,
    block: Block,
    workspace: Workspace,
    memory: BlockMemory,
    sensitivities: SensitivityMemory,
    cap: float,
) -> None:
    """Each row sends its claim, or the cap if that is less."""
    index = block.start // WIDTH
    stored = workspace.plans[index]
    demand = workspace.demands[index]
    reduced, alpha = _reduce_at_final_weights(args, block, workspace, memory, stored)
    prefetch_around(args, block, True)
    output, basis, link, uncertainty = reduced.context
    infinite = full(math.inf)
    claims = demand.claim > 0.0
    allowed_watts = minimum(demand.claim, cap)
    meets = (demand.status == OK) & (demand.claim <= cap)
    bound = stored.bound / basis.unit / basis.unit
    plan = Plan(alpha, demand.need_watts / basis.watts, bound)
    precoder = at_targets(plan)
    status = stored.status

    if workspace.antennas:
        # The shape stays as it was planned, since the cap was found for that shape's loads.
        loads = share_among_antennas(
            sensitivities.shares,
            workspace.inverse_roots,
            output.scratch,
            basis.down,
            link.geometry,
            alpha,
        )
        power = allowed_watts / (basis.watts * loads.weighted)
        true_power = minimum(power * loads.total, reduced.values.max_power_watts / basis.watts)
        resized = at_power(link.geometry, alpha, where(meets, power, power * PLANNED_SHARE))
        alpha = where(meets & (not _is_rebalanced(workspace)), alpha, resized)
        shortfall = infinite
        if any_row(claims & ~meets):
            shortfalls = shortfalls_of(robust_problem(args, link, uncertainty), alpha, loads.gram)
            shortfall = shortfall_at(shortfalls, power)
        effort = Precoder(alpha, BEST_EFFORT_SLACK / shortfall, true_power)
        plan = Plan(alpha, where(claims, true_power, plan.power), bound)
        precoder = where(claims & ~meets, effort, at_targets(plan))
        status = where(claims, OK, where(status == OK, OVER_SLOT_LIMIT, status))
        has_best_effort = workspace.shares or has_flag(args, slot.BEST_EFFORT_FLAG)
        budget = where(meets & has_best_effort, true_power, infinite)
        over_cap = no_rows()
    else:
        most_watts = minimum(reduced.values.max_power_watts, cap)
        budget = where(claims, most_watts / basis.watts, infinite)
        over_cap = claims & (demand.need_watts > cap)
        status = where(~claims & (status == OK), IMPRECISE, status)
    result = deliver_block(args, reduced, plan, status, precoder, budget, over_cap, True)
    _enter_delivered(workspace, memory, index, result, basis.watts, allowed_watts)
