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
    tune,
)
from relayd.solver.reduced.algebra import Matrix
from relayd.solver.reduced.guarantee import is_uncertain
from relayd.solver.reduced.problem import is_feasible, problem_for, with_targets_times
from relayd.solver.reduced.robust import RobustProblem, capped_plan
from relayd.solver.reduced.search import MOST_STEPS
from relayd.solver.reduced.service import in_watts, need_of, shortfall_at, shortfalls_of, unit_gram
from relayd.solver.statuses import OK

_DB_PER_LOG_WEIGHT = -5.0 / math.log(10.0)  # of W^(−1/2)
# A row's next span aims just short of its limit, and changes by a factor within these.
_SPAN_AIM = 0.97
_LEAST_SPAN_CHANGE, _MOST_SPAN_CHANGE = 0.05, 2.0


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
def _span_change(headroom: Floats, extra: Floats, is_lost: Mask) -> Floats:
    """What following the weights adds to a row's power grows about as the square of its reach."""
    change = _SPAN_AIM * sqrt(headroom / maximum(extra, 1e-300))
    change = minimum(maximum(change, _LEAST_SPAN_CHANGE), _MOST_SPAN_CHANGE)
    # An infinite need, or a row that lost its signal, says nothing of how far is too far.
    return where((extra < math.inf) & (headroom >= 0.0), change, where(is_lost, 0.5, full(1.0)))


@inlined
def _with_reach_times(span: Floats, change: Floats, k: float) -> Floats:
    """A row's reach is 1 − W^(−1/2) for its largest weight. It saturates, as the power does."""
    reach = change * (1.0 - from_db(span * (k * _DB_PER_LOG_WEIGHT)))
    return where(reach < 1.0, to_db(1.0 - reach) * (1.0 / (k * _DB_PER_LOG_WEIGHT)), full(math.inf))


@inlined
def _plan_direction(
    args: KernelArguments,
    workspace: Workspace,
    robust: RobustProblem,
    alpha: Matrix,
    budget: Floats,
    target_share: Floats,
    wanted: Mask,
    this_pass: Pass,
) -> tuple[Matrix, Mask]:
    """α, and where it just meets the targets as it stands.

    A row is expected to reach `target_share` of its targets. On exact channels, the least power for
    that share is the best effort at about its budget, so it needs no search.
    """
    effort = robust.effort
    uncertain = is_uncertain(robust.uncertainty)
    is_scaled = uncertain & (target_share == 1.0) & has_flag(args, slot.SCALE_ONLY_FLAG)
    is_closed = wanted & (~uncertain | is_scaled)
    is_at_need = is_done = no_rows()
    if any_row(is_closed):
        link = with_targets_times(robust.link, target_share)
        is_closed = is_closed & is_feasible(link)
        is_at_need = is_closed & (target_share == 1.0)
        plan = exact_channel_plan(args, problem_for(link), True, full(math.inf), is_at_need, effort)
        power = plan.power
        if any_row(is_closed & uncertain):
            power = where(uncertain, need_of(shortfalls_of(robust, plan.alpha, unit_gram())), power)
        is_found = is_closed & (plan.power < math.inf)
        alpha = where(is_found, plan.alpha, alpha)
        is_near = ~uncertain & (this_pass.steps.most <= MOST_STEPS)
        is_done = is_found & (is_near | (is_at_need & (power <= budget)))
    searched = wanted & ~is_done
    if is_needed(effort, searched):
        criterion = criterion_of(workspace)
        best = capped_plan(robust, alpha, budget, criterion, searched, this_pass.steps)
        alpha = where(searched, best, alpha)
    return alpha, is_done & is_at_need & ~uncertain


@inlined
def _kept_request(
    workspace: Workspace, source: SlotPlan, index: int, has_new_weights: bool
) -> tuple[Request, Floats]:
    """The last plan's at the present weights, and the factor by which those change its price."""
    alpha, watts, price, shortfalls, span, is_behind = source.shapes[index]
    factor = full(1.0)
    if has_new_weights:
        factor = weighted_sum(workspace, loads_of(workspace, source, index))
    shape = Shape(
        alpha, watts * factor, price * factor, in_watts(shortfalls, factor), span, is_behind
    )
    request = where(factor > 0.0, source.requests[index] * factor, full(0.0))
    return Request(shape, request, source.deficits[index], full(math.inf)), factor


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
    """Each row takes the least weighted power, or if that is over its budget, its best effort."""
    index = block.start // WIDTH
    source, target = plan_of(workspace, this_pass.source), plan_of(workspace, this_pass.target)
    uplinks, first_status, _, may_send = workspace.rows[index]
    last = source.shapes[index]
    is_held_back = (source.requests[index] > this_pass.cap) | (source.deficits[index] > 0.0)
    wanted = may_send & (is_held_back | this_pass.has_new_weights)
    if not is_needed(memory.effort, wanted):
        _copy_block(workspace, source, target, index)
        return
    followed = _follow_weights(workspace, last.span, memory.inverse_roots)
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
    limit_watts = values.max_power_watts

    was_ok = first_status == OK
    may_be_short = wanted & may_fall_short(args, workspace, was_ok)
    budget = minimum(limit_watts * last.price, this_pass.cap) / watts
    budget = where(may_be_short, budget, full(math.inf))
    reached = 1.0 / shortfall_at(
        last.shortfalls, minimum(limit_watts * last.price, this_pass.last_cap)
    )
    if policies.stops_at_targets(workspace.policy):
        reached = minimum(reached, 1.0)
    alpha, is_at_need = _plan_direction(
        args,
        workspace,
        robust,
        last.alpha,
        budget,
        where(may_be_short, reached, full(1.0)),
        wanted,
        this_pass,
    )
    may_be_ok = wanted & (was_ok | policies.resizes_rows(workspace.policy))
    request = request_for(
        workspace,
        WeightedRows(robust, scratch, down, watts, limit_watts),
        Direction(alpha, is_at_need, may_be_ok, may_be_short),
        memory.loads,
    )

    is_kept = ~(request.watts > 0.0)
    span = last.span
    is_behind = no_rows()
    if any_row(may_send & (is_kept | (span < math.inf))):
        free_watts = workspace.needs[index]
        headroom = where(may_be_short, math.nan, limit_watts - free_watts)
        extra = request.need_watts - free_watts
        is_lost = wanted & is_kept
        change = _span_change(headroom, extra, is_lost)
        is_clipped = is_lost | (span <= followed)
        span = where(is_clipped, _with_reach_times(followed, change, tune(args, 5, 1.0)), span)
        is_behind = (
            is_clipped & (is_lost | (change > tune(args, 7, 1.2))) & (span > tune(args, 8, 0.1))
        )
        kept, factor = _kept_request(workspace, source, index, this_pass.has_new_weights)
        request = where(is_kept, kept, request)
        for m in range(workspace.antennas):
            kept_load = loads_of(workspace, source, index)[m] / factor
            memory.loads[m] = where(is_kept, kept_load, memory.loads[m])
            kept_root = roots_of(workspace, source, index)[m]
            memory.inverse_roots[m] = where(is_kept, kept_root, memory.inverse_roots[m])
    shape = request.shape
    shape = Shape(shape.alpha, shape.watts, shape.price, shape.shortfalls, span, is_behind)
    request = Request(shape, request.watts, request.deficit, request.need_watts)
    store_request(workspace, target, index, request, memory.loads)
    for m in range(workspace.antennas):
        roots_of(workspace, target, index)[m] = memory.inverse_roots[m]
