"""The passes that write the matrices, and enter what those really send."""

import math

from relayd.jit.llvm import WIDTH, inlined, not_inlined
from relayd.jit.vectors import Floats, full, minimum, no_rows, sqrt, where
from relayd.model import slot
from relayd.solver.allocation import policies
from relayd.solver.allocation.pass_kinds import Pass
from relayd.solver.allocation.workspace import (
    SlotPlan,
    Workspace,
    loads_of,
    plan_of,
    roots_of,
    total_index,
)
from relayd.solver.antennas.delivery import Precoder, RowMetrics
from relayd.solver.antennas.weighting import weights_from
from relayd.solver.blocks.delivering import at_targets, deliver_alone, deliver_block
from relayd.solver.blocks.loading import plan_block
from relayd.solver.blocks.memory import BlockMemory
from relayd.solver.blocks.planning import BEST_EFFORT_SLACK, PLANNED_SHARE, need_watts
from relayd.solver.blocks.reducing import prefetch_around, reduce_block, restore_block, true_noise
from relayd.solver.blocks.results import RowResult, is_served
from relayd.solver.inputs import Block, KernelArguments, has_flag
from relayd.solver.reduced.algebra import scale_matrix
from relayd.solver.reduced.service import shortfall_at
from relayd.solver.statuses import OK, OVER_SLOT_LIMIT


@inlined
def solve_alone(
    args: KernelArguments, block: Block, workspace: Workspace, memory: BlockMemory, has_limit: bool
) -> None:
    """The single pass. If the slot `has_limit`, rows may be muted afterwards."""
    weights = weights_from(memory.inverse_roots, 0)
    reduced = reduce_block(args, block, memory, weights, true_noise())
    prefetch_around(args, block, True)
    planned = plan_block(args, memory, weights, reduced, True)
    result = deliver_alone(args, planned, has_limit)
    if has_limit:
        index = block.start // WIDTH
        watts = planned.reduced.context.basis.watts
        served = is_served(result.status)
        workspace.needs[index] = need_watts(planned.plan, planned.status, watts)
        workspace.allotments[index] = where(served, result.metrics.power * watts, full(0.0))
        loads_of(workspace, plan_of(workspace, 0), index)[total_index(workspace)] = full(1.0)


@inlined
def _enter_delivered(
    workspace: Workspace,
    plan: SlotPlan,
    memory: BlockMemory,
    index: int,
    result: RowResult,
    watts: Floats,
) -> None:
    """Correct the loads, so that with the same allotments they sum to what was delivered."""
    zero = full(0.0)
    allotment = workspace.allotments[index]
    is_allotted = allotment > 0.0
    served = is_served(result.status)
    total = where(served, result.metrics.power * watts / allotment, zero)
    loads = loads_of(workspace, plan, index)
    loads[total_index(workspace)] = where(is_allotted, total, loads[total_index(workspace)])
    measured = zero
    for m in range(workspace.antennas):
        measured += memory.loads[m]
    per_measured = total / measured
    for m in range(workspace.antennas):
        loads[m] = where(is_allotted, where(served, memory.loads[m] * per_measured, zero), loads[m])


@not_inlined
def deliver_allotments(
    args: KernelArguments, block: Block, workspace: Workspace, memory: BlockMemory, this_pass: Pass
) -> None:
    """Each row keeps its planned shape, since its allotment was found for that shape's loads."""
    index = block.start // WIDTH
    plan = plan_of(workspace, this_pass.source)
    uplinks, status, bound, _ = workspace.rows[index]
    weights = weights_from(roots_of(workspace, plan, index), workspace.antennas)
    values, context = restore_block(args, block, memory, weights, uplinks)
    prefetch_around(args, block, True)

    basis = context.basis
    shape = plan.shapes[index]
    allotment = workspace.allotments[index]
    sends = allotment > 0.0
    meets = (plan.deficits[index] == 0.0) & (allotment >= plan.requests[index])
    power = minimum(allotment / shape.price, values.max_power_watts) / basis.watts
    resized = Precoder(
        alpha=scale_matrix(sqrt(PLANNED_SHARE * allotment / shape.watts), shape.alpha),
        factor=BEST_EFFORT_SLACK / shortfall_at(shape.shortfalls, allotment),
        budget=power,
    )
    precoder = where(sends & ~meets, resized, at_targets(shape.alpha))

    zero = full(0.0)
    status = where(sends, OK, where(status == OK, OVER_SLOT_LIMIT, status))
    reported = where(sends, power, workspace.needs[index] / basis.watts)
    planned = RowResult(status, RowMetrics(reported, zero, zero, zero), zero)
    resizes: bool = policies.resizes_rows(workspace.policy)
    has_best_effort = resizes or has_flag(args, slot.BEST_EFFORT_FLAG)
    budget = where(sends & meets & has_best_effort, power, full(math.inf))
    bound = bound / basis.unit / basis.unit
    result = deliver_block(args, values, context, precoder, planned, no_rows(), budget, bound)
    _enter_delivered(workspace, plan, memory, index, result, basis.watts)
