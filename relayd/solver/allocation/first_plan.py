"""The pass that reduces each row's uplinks, and plans it as if it were alone."""

import math

from relayd.jit.llvm import WIDTH, not_inlined
from relayd.jit.vectors import any_row, full, minimum, no_rows, where
from relayd.solver.allocation import policies
from relayd.solver.allocation.demand import (
    Direction,
    WeightedRows,
    criterion_of,
    may_fall_short,
    request_for,
    store_request,
)
from relayd.solver.allocation.pass_kinds import Pass
from relayd.solver.allocation.workspace import Clipping, Rows, Workspace, plan_of, roots_of
from relayd.solver.antennas.weighting import weights_from
from relayd.solver.blocks.loading import plan_block
from relayd.solver.blocks.memory import BlockMemory
from relayd.solver.blocks.planning import has_usable_channels, need_watts, robust_problem
from relayd.solver.blocks.reducing import (
    prefetch_around,
    reduce_block,
    true_noise,
    uplinks_of,
)
from relayd.solver.effort import is_needed
from relayd.solver.inputs import Block, KernelArguments
from relayd.solver.reduced.guarantee import is_uncertain
from relayd.solver.reduced.robust import best_effort_start, capped_plan
from relayd.solver.reduced.search import UNTIL_PROVEN, Steps
from relayd.solver.statuses import IMPRECISE, OK, OVER_POWER_LIMIT

_LARGEST_FLOAT = 1.79e308
_UNTIL_SIGNAL = Steps(enough=1, most=UNTIL_PROVEN.most)


@not_inlined
def plan_block_first(
    args: KernelArguments, block: Block, workspace: Workspace, memory: BlockMemory, this_pass: Pass
) -> None:
    index = block.start // WIDTH
    target = plan_of(workspace, this_pass.target)
    roots = roots_of(workspace, target, index)
    for m in range(workspace.antennas):
        roots[m] = full(workspace.weights.inverse_roots[m])
    weights = weights_from(roots, workspace.antennas)
    reduced = reduce_block(args, block, memory, weights, true_noise())
    prefetch_around(args, block, False)
    stops: bool = policies.stops_at_targets(workspace.policy)
    reduced, plan, status = plan_block(args, memory, weights, reduced, stops)

    output, basis, link, uncertainty, effort = reduced.context
    limit_watts = reduced.values.max_power_watts
    need = need_watts(plan, status, basis.watts)
    status = where((status == OK) & ~(need < math.inf), IMPRECISE, status)
    status = where((status == OK) & (need > limit_watts), OVER_POWER_LIMIT, status)
    robust = robust_problem(args, link, uncertainty, effort)
    is_usable = has_usable_channels(reduced)
    may_be_short = is_usable & may_fall_short(args, workspace, status == OK)
    is_at_need = (status == OK) & stops
    falls_short = may_be_short & ~is_at_need
    alpha = plan.alpha
    if any_row(may_be_short) and is_needed(effort, falls_short):
        budget = where(limit_watts < math.inf, limit_watts, full(this_pass.cap)) / basis.watts
        start = best_effort_start(link, budget)
        alpha = where(falls_short, start, alpha)
        # Another plan follows. This one need only show each row's signal, which errors can hide.
        searched = falls_short & is_uncertain(uncertainty)
        if args.has_errors:
            best = capped_plan(
                robust, start, budget, criterion_of(workspace), searched, _UNTIL_SIGNAL
            )
            alpha = where(searched, best, alpha)

    rows = WeightedRows(robust, output.scratch, basis.down, basis.watts, limit_watts)
    direction = Direction(alpha, is_at_need, is_at_need, may_be_short)
    request = request_for(workspace, rows, direction, memory.loads)
    store_request(workspace, target, index, request, memory.loads)
    bound = minimum(plan.bound * basis.unit * basis.unit, _LARGEST_FLOAT)
    workspace.rows[index] = Rows(uplinks_of(reduced), status, bound, request.watts > 0.0)
    workspace.clipping[index] = Clipping(full(math.inf), no_rows())
    workspace.needs[index] = need
