"""The pass that reduces each row's uplinks, and plans it as if it were alone."""

import math

from relayd.jit.llvm import WIDTH, inlined, not_inlined
from relayd.jit.vectors import Floats, Mask, any_row, full, minimum, no_rows, where
from relayd.model import slot
from relayd.solver.allocation.demand import (
    Direction,
    WeightedRows,
    demand_for,
    enter_demand,
)
from relayd.solver.allocation.pass_kinds import Pass
from relayd.solver.allocation.sensitivity import SensitivityMemory
from relayd.solver.allocation.workspace import (
    Demand,
    RowFlags,
    StoredPlan,
    Workspace,
    loads_of,
    total_index,
)
from relayd.solver.antennas.reduction import uplinks_of
from relayd.solver.antennas.weighting import weights_from
from relayd.solver.blocks.loading import PlannedBlock, plan_block
from relayd.solver.blocks.memory import BlockMemory
from relayd.solver.blocks.planning import (
    has_usable_channels,
    need_watts,
    robust_problem,
)
from relayd.solver.blocks.reducing import (
    no_choices,
    prefetch_around,
    reduce_block_not_inlined,
)
from relayd.solver.inputs import Block, KernelArguments, has_flag, has_row_limit
from relayd.solver.reduced.algebra import Matrix
from relayd.solver.reduced.robust import best_effort_start, capped_plan
from relayd.solver.reduced.search import MOST_STEPS
from relayd.solver.statuses import BEST_EFFORT, IMPRECISE, OK, OVER_POWER_LIMIT

_LARGEST_FLOAT = 1.79e308


@inlined
def _stored(planned: PlannedBlock, alpha: Matrix, status: Floats, is_served: Mask) -> StoredPlan:
    unit = planned.reduced.context.basis.unit
    flags = RowFlags(planned.is_loaded, no_rows(), planned.reduced.is_white, is_served)
    bound = minimum(planned.plan.bound * unit * unit, _LARGEST_FLOAT)
    return StoredPlan(alpha, status, bound, flags)


@inlined
def _enter_for_slot_limit(workspace: Workspace, index: int, planned: PlannedBlock) -> None:
    """With no limits on the antennas, a row's shape can wait for the cap."""
    reduced, plan, status, _ = planned
    zero = full(0.0)
    need = need_watts(plan, status, reduced.context.basis.watts)
    usable = has_usable_channels(reduced)
    claim = where(usable, minimum(need, reduced.values.max_power_watts), zero)
    claimed = where(need <= reduced.values.max_power_watts, OK, full(BEST_EFFORT))
    workspace.plans[index] = _stored(planned, plan.alpha, status, usable)
    workspace.demands[index] = Demand(claimed, claim, need)
    loads_of(workspace, total_index(workspace))[index] = where(usable, 1.0, zero)


@inlined
def _enter_for_antenna_limits(
    args: KernelArguments,
    workspace: Workspace,
    memory: SensitivityMemory,
    index: int,
    planned: PlannedBlock,
    this_pass: Pass,
) -> None:
    reduced, plan, status, _ = planned
    output, basis, link, uncertainty = reduced.context
    limit_watts = reduced.values.max_power_watts
    need = need_watts(plan, status, basis.watts)
    status = where((status == OK) & ~(need < math.inf), IMPRECISE, status)
    status = where((status == OK) & (need > limit_watts), OVER_POWER_LIMIT, status)
    robust = robust_problem(args, link, uncertainty)
    rows = WeightedRows(robust, basis.down, basis.watts, limit_watts, no_rows())

    has_best_effort = workspace.shares or has_flag(args, slot.BEST_EFFORT_FLAG)
    falls_short = has_usable_channels(reduced) & ~(status == OK) & has_best_effort
    alpha = plan.alpha
    if any_row(falls_short):
        budget = where(limit_watts < math.inf, limit_watts, full(this_pass.cap)) / basis.watts
        # With no limit on each row the cap is only a guess, and a later plan refines this one.
        steps = MOST_STEPS if has_row_limit(args) else this_pass.steps
        start = best_effort_start(link, budget)
        alpha = where(falls_short, capped_plan(robust, start, budget, falls_short, steps), alpha)
    known_need = where(status == OK, plan.power, full(math.inf))
    direction = Direction(alpha, known_need, status == OK, falls_short)
    offer = demand_for(workspace, memory, output.scratch, rows, direction, need)
    enter_demand(workspace, memory, index, rows, offer, this_pass)
    workspace.uplinks[index] = uplinks_of(basis.up, basis.noise_watts)
    workspace.plans[index] = _stored(planned, alpha, status, offer.demand.claim > 0.0)


@not_inlined
def reduce_and_plan_block(
    args: KernelArguments,
    block: Block,
    workspace: Workspace,
    memory: BlockMemory,
    sensitivities: SensitivityMemory,
    this_pass: Pass,
) -> None:
    weights = weights_from(workspace.inverse_roots, workspace.antennas)
    reduced = reduce_block_not_inlined(args, block, memory, weights, no_choices())
    prefetch_around(args, block, False)
    planned = plan_block(args, memory, weights, reduced)
    index = block.start // WIDTH
    if workspace.antennas:
        _enter_for_antenna_limits(args, workspace, sensitivities, index, planned, this_pass)
    else:
        _enter_for_slot_limit(workspace, index, planned)
