"""The pass that plans each row again, for new weights or a new cap.

A row that the weights would leave with no signal, or take over its own limit, keeps its last plan.
From then on it follows them only part of the way, as W^t.
"""

import math

from relayd.jit.decibels import from_db, to_db
from relayd.jit.llvm import WIDTH, inlined, not_inlined
from relayd.jit.pointers import Pointer
from relayd.jit.vectors import Floats, Mask, any_row, full, maximum, minimum, no_rows, sqrt, where
from relayd.model import slot
from relayd.solver.allocation import policies
from relayd.solver.allocation.demand import (
    Direction,
    Request,
    WeightedRows,
    criterion_of,
    may_fall_short,
    request_for,
    store_request,
    weighted_sum,
)
from relayd.solver.allocation.pass_kinds import Pass
from relayd.solver.allocation.workspace import (
    Clipping,
    Shape,
    SlotPlan,
    Workspace,
    loads_of,
    plan_of,
    roots_of,
)
from relayd.solver.antennas.reduction import link_between, load_downlinks
from relayd.solver.antennas.scratch import scratch_in
from relayd.solver.antennas.weighting import weighted_subspace, weights_from
from relayd.solver.blocks.memory import BlockMemory
from relayd.solver.blocks.planning import exact_channel_plan, robust_problem
from relayd.solver.blocks.reducing import uncertainty_of
from relayd.solver.effort import is_needed
from relayd.solver.inputs import (
    Block,
    KernelArguments,
    has_flag,
    has_two_subspaces,
    read_values,
)
from relayd.solver.reduced.algebra import Matrix, zero_matrix
from relayd.solver.reduced.guarantee import is_uncertain
from relayd.solver.reduced.problem import is_feasible, problem_for, with_targets_times
from relayd.solver.reduced.robust import RobustProblem, best_effort_start, capped_plan
from relayd.solver.reduced.search import UNTIL_PROVEN, Steps
from relayd.solver.reduced.service import in_watts, need_of, shortfall_at, shortfalls_of, unit_gram
from relayd.solver.statuses import OK

_DB_PER_LOG_WEIGHT = -5.0 / math.log(10.0)  # of W^(−1/2)
# Under new weights a search need not finish, since the next plan takes it further.
_WARM_STEPS = Steps(enough=2, most=3)
# The weights may take a row up to this share of its own limit. The rest is for rounding.
_USABLE_LIMIT = 0.998
# A row's next reach aims just short of that, and changes by a factor within these.
_REACH_AIM = 0.97
_LEAST_REACH_CHANGE, _MOST_REACH_CHANGE = 0.05, 2.0
# A row is behind the weights if its reach is to grow by this factor, to a span of at least this.
_BEHIND_CHANGE, _BEHIND_SPAN = 1.2, 0.1


@inlined
def _follow_weights(workspace: Workspace, span: Floats, roots: Pointer[Floats]) -> Floats:
    """Fill `roots` for rows with this span, and return the largest log weight in them."""
    logs, inverse_roots, _, _, _ = workspace.weights
    largest = 0.0
    for m in range(workspace.antennas):
        largest = max(largest, logs[m])
    is_clipped = span < largest
    share = where(is_clipped, span * (1.0 / largest), full(1.0))
    for m in range(workspace.antennas):
        roots[m] = full(inverse_roots[m])
        if inverse_roots[m] and any_row(is_clipped):
            roots[m] = where(is_clipped, from_db(share * (_DB_PER_LOG_WEIGHT * logs[m])), roots[m])
    return minimum(span, largest)


@inlined
def _next_clipping(
    span: Floats, followed: Floats, headroom: Floats, extra: Floats, is_lost: Mask
) -> Clipping:
    """Following the weights has added `extra` to a row's power.

    That grows about as the square of its reach: 1 − W^(−1/2), for the largest W that it follows.
    """
    change = _REACH_AIM * sqrt(headroom / maximum(extra, 1e-300))
    change = minimum(maximum(change, _LEAST_REACH_CHANGE), _MOST_REACH_CHANGE)
    # An infinite need, or a row that lost its signal, says nothing of how far is too far.
    change = where((extra < math.inf) & (headroom >= 0.0), change, where(is_lost, 0.5, full(1.0)))
    reach = change * (1.0 - from_db(followed * _DB_PER_LOG_WEIGHT))
    is_clipped = is_lost | (span <= followed)
    changed = where(reach < 1.0, to_db(1.0 - reach) * (1.0 / _DB_PER_LOG_WEIGHT), full(math.inf))
    is_behind = is_clipped & (is_lost | (change > _BEHIND_CHANGE)) & (changed > _BEHIND_SPAN)
    return Clipping(where(is_clipped, changed, span), is_behind)


@inlined
def _weighted_rows(
    args: KernelArguments, block: Block, workspace: Workspace, memory: BlockMemory
) -> WeightedRows:
    """Under the inverse roots in `memory`."""
    uplinks = workspace.rows[block.start // WIDTH].uplinks
    weights = weights_from(memory.inverse_roots, workspace.antennas)
    scratch = scratch_in(memory.scratch, memory.receive_beams, args, True)
    values, _ = read_values(args, block)
    down = uplinks.subspace
    if has_two_subspaces(args, workspace.antennas > 0):
        down = weighted_subspace(weights, scratch, load_downlinks(args, block, values, scratch))
    link, unit = link_between(uplinks, down, values)
    uncertainty = uncertainty_of(args, values, uplinks, down, weights)
    robust = robust_problem(args, link, uncertainty, memory.effort)
    watts = uplinks.noise_watts * unit * unit
    return WeightedRows(robust, scratch, down, watts, values.max_power_watts)


@inlined
def _least_power_for(
    args: KernelArguments, robust: RobustProblem, target_share: Floats, budget: Floats, wanted: Mask
) -> tuple[Matrix, Mask]:
    """α for this share of the targets, and where that will do without a search.

    On exact channels, the least power for the share that a row reaches is its best effort.
    """
    uncertain = is_uncertain(robust.uncertainty)
    is_whole = target_share == 1.0
    wanted = wanted & (~uncertain | (is_whole & has_flag(args, slot.SCALE_ONLY_FLAG)))
    if not any_row(wanted):
        return zero_matrix(), wanted
    link = with_targets_times(robust.link, target_share)
    wanted = wanted & is_feasible(link)
    unlimited = full(math.inf)
    plan = exact_channel_plan(
        args, problem_for(link), True, unlimited, wanted & is_whole, robust.effort
    )
    will_do = wanted & (plan.power < math.inf)
    if any_row(wanted & uncertain):
        need = need_of(shortfalls_of(robust, plan.alpha, unit_gram()))
        will_do = will_do & (~uncertain | (need <= budget))
    return plan.alpha, will_do


@inlined
def _plan_direction(
    args: KernelArguments,
    workspace: Workspace,
    rows: WeightedRows,
    last: Shape,
    wanted: Mask,
    was_ok: Mask,
    this_pass: Pass,
) -> Direction:
    """Each row's least weighted power, or if that is over its budget, its best effort there."""
    robust = rows.robust
    is_exact = ~is_uncertain(robust.uncertainty)
    may_be_short = wanted & may_fall_short(args, workspace, was_ok)
    limit = rows.limit_watts * last.price
    budget = where(may_be_short, minimum(limit, this_pass.cap) / rows.watts, full(math.inf))
    alpha = last.alpha
    is_at_need = no_rows()
    searched = wanted
    steps = UNTIL_PROVEN
    if this_pass.has_new_weights:
        reached = 1.0 / shortfall_at(last.shortfalls, minimum(limit, this_pass.last_cap))
        if policies.stops_at_targets(workspace.policy):
            reached = where(may_be_short, minimum(reached, 1.0), full(1.0))
        planned, will_do = _least_power_for(args, robust, reached, budget, wanted)
        alpha = where(will_do, planned, alpha)
        is_at_need = will_do & is_exact & (reached == 1.0)
        searched = wanted & ~will_do
        steps = _WARM_STEPS
    elif any_row(wanted & is_exact):
        alpha = where(is_exact, best_effort_start(robust.link, budget), alpha)
    if is_needed(robust.effort, searched):
        best = capped_plan(robust, alpha, budget, criterion_of(workspace), searched, steps)
        alpha = where(searched, best, alpha)
    may_be_ok = wanted & (was_ok | policies.resizes_rows(workspace.policy))
    return Direction(alpha, is_at_need, may_be_ok, may_be_short)


@inlined
def _keep_last_plan(
    workspace: Workspace,
    memory: BlockMemory,
    source: SlotPlan,
    index: int,
    request: Request,
    has_new_weights: bool,
) -> Request:
    """Give the rows that request nothing their last plan, at the price of the present weights."""
    is_kept = ~(request.watts > 0.0)
    loads, roots = loads_of(workspace, source, index), roots_of(workspace, source, index)
    factor = weighted_sum(workspace, loads) if has_new_weights else full(1.0)
    for m in range(workspace.antennas):
        memory.loads[m] = where(is_kept, loads[m] / factor, memory.loads[m])
        memory.inverse_roots[m] = where(is_kept, roots[m], memory.inverse_roots[m])
    alpha, watts, price, shortfalls = source.shapes[index]
    kept = Request(
        shape=Shape(alpha, watts * factor, price * factor, in_watts(shortfalls, factor)),
        watts=where(factor > 0.0, source.requests[index] * factor, full(0.0)),
        deficit=source.deficits[index],
        need_watts=request.need_watts,
    )
    return where(is_kept, kept, request)


@inlined
def _copy_block(workspace: Workspace, source: SlotPlan, target: SlotPlan, index: int) -> None:
    target.shapes[index] = source.shapes[index]
    target.requests[index] = source.requests[index]
    target.deficits[index] = source.deficits[index]
    for m in range(workspace.antennas):
        roots_of(workspace, target, index)[m] = roots_of(workspace, source, index)[m]
    for m in range(workspace.antennas + 1):
        loads_of(workspace, target, index)[m] = loads_of(workspace, source, index)[m]


@not_inlined
def plan_block_again(
    args: KernelArguments, block: Block, workspace: Workspace, memory: BlockMemory, this_pass: Pass
) -> None:
    index = block.start // WIDTH
    source, target = plan_of(workspace, this_pass.source), plan_of(workspace, this_pass.target)
    _, first_status, _, may_send = workspace.rows[index]
    is_held_back = (source.requests[index] > this_pass.cap) | (source.deficits[index] > 0.0)
    wanted = may_send & (is_held_back | this_pass.has_new_weights)
    if not is_needed(memory.effort, wanted):
        _copy_block(workspace, source, target, index)
        return
    span = workspace.clipping[index].span
    followed = _follow_weights(workspace, span, memory.inverse_roots)
    rows = _weighted_rows(args, block, workspace, memory)
    direction = _plan_direction(
        args, workspace, rows, source.shapes[index], wanted, first_status == OK, this_pass
    )
    free_watts = workspace.needs[index]
    usable_watts = maximum(rows.limit_watts * _USABLE_LIMIT, free_watts)
    limit_watts = where(direction.may_fall_short, rows.limit_watts, usable_watts)
    rows = WeightedRows(rows.robust, rows.scratch, rows.down, rows.watts, limit_watts)
    request = request_for(workspace, rows, direction, memory.loads)

    is_lost = wanted & ~(request.watts > 0.0)
    if this_pass.has_new_weights and any_row(is_lost | (span < math.inf)):
        headroom = where(direction.may_fall_short, math.nan, limit_watts - free_watts)
        extra = request.need_watts - free_watts
        workspace.clipping[index] = _next_clipping(span, followed, headroom, extra, is_lost)
    elif this_pass.has_new_weights:
        workspace.clipping[index] = Clipping(span, no_rows())
    if any_row(may_send & ~(request.watts > 0.0)):
        request = _keep_last_plan(
            workspace, memory, source, index, request, this_pass.has_new_weights
        )
    store_request(workspace, target, index, request, memory.loads)
    for m in range(workspace.antennas):
        roots_of(workspace, target, index)[m] = memory.inverse_roots[m]
