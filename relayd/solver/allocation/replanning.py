"""The passes that answer new weights: a new plan, or the stored one rebalanced."""

import math

from relayd.jit.llvm import WIDTH, inlined, not_inlined
from relayd.jit.vectors import Floats, Mask, any_row, full, minimum, sqrt, where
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
    RowFlags,
    StoredPlan,
    Workspace,
    choices_of,
    loads_of,
    total_index,
)
from relayd.solver.antennas.reduction import Uplinks, link_between, load_downlinks
from relayd.solver.antennas.scratch import scratch_in
from relayd.solver.antennas.subspace import Subspace
from relayd.solver.antennas.weighting import Weights, rebalanced, weighted_subspace, weights_from
from relayd.solver.blocks.memory import BlockMemory
from relayd.solver.blocks.planning import exact_channel_plan, robust_problem
from relayd.solver.blocks.reducing import is_reciprocal, uncertainty_of
from relayd.solver.inputs import (
    Block,
    KernelArguments,
    Values,
    has_flag,
    has_row_limit,
    read_values,
)
from relayd.solver.reduced.algebra import Matrix, Symmetric
from relayd.solver.reduced.guarantee import is_uncertain
from relayd.solver.reduced.problem import at_power, is_feasible, problem_for
from relayd.solver.reduced.robust import capped_plan
from relayd.solver.reduced.service import need_of, shortfalls_of
from relayd.solver.statuses import OK

# These find the heaviest weight that a row can heed to within 30%, among those up to 2500.
_BISECTIONS = 5
_LOWEST_LEAST_ROOT = 0.02


@inlined
def _weighted_rows(
    args: KernelArguments,
    values: Values,
    up: Uplinks,
    down: Subspace,
    reciprocal: Mask,
    unweighted: Mask,
) -> WeightedRows:
    link, unit = link_between(up, down, values)
    return WeightedRows(
        robust=robust_problem(args, link, uncertainty_of(args, values, up, down, reciprocal)),
        down=down,
        watts=up.noise_watts * unit * unit,
        limit_watts=values.max_power_watts,
        is_unweighted=unweighted,
    )


@inlined
def _direction(workspace: Workspace, stored: StoredPlan, alpha: Matrix, need: Floats) -> Direction:
    """Under `mute`, no row changes its class: best effort must not change which rows are OK."""
    is_served = stored.flags.is_served
    was_ok = stored.status == OK
    return Direction(
        alpha=alpha,
        need=need,
        may_be_ok=is_served & (was_ok | workspace.shares),
        may_fall_short=is_served & (~was_ok | workspace.shares),
    )


@inlined
def _most_watts(workspace: Workspace, index: int, rows: WeightedRows, cap: float) -> Floats:
    """What a row may spend in its own problem, if its shape stays about as it was."""
    true_share = loads_of(workspace, total_index(workspace))[index]
    true_share = where(true_share > 0.0, true_share, full(1.0))
    cap_watts = full(cap if workspace.shares else math.inf)
    return where(
        rows.is_unweighted,
        minimum(cap_watts * true_share, rows.limit_watts),
        minimum(cap_watts, rows.limit_watts / true_share),
    )


@inlined
def _plan_direction(
    args: KernelArguments, rows: WeightedRows, stored: StoredPlan, most: Floats, steps: int
) -> tuple[Matrix, Floats]:
    """α, and its need where that is known."""
    robust = rows.robust
    alpha = stored.alpha
    need = full(math.nan)
    uncertain = is_uncertain(robust.uncertainty)
    has_closed_form = stored.flags.is_served & (~uncertain | has_flag(args, slot.SCALE_ONLY_FLAG))
    is_done = has_closed_form
    if any_row(has_closed_form):
        has_closed_form = has_closed_form & is_feasible(robust.link)
        problem = problem_for(robust.link)
        plan = exact_channel_plan(args, problem, True, full(math.inf), has_closed_form)
        power = plan.power
        if any_row(has_closed_form & uncertain):
            identity = Symmetric(full(1.0), full(0.0), full(1.0))
            power = where(uncertain, need_of(shortfalls_of(robust, plan.alpha, identity)), power)
        is_done = has_closed_form & (power <= most)
        alpha = where(is_done, plan.alpha, alpha)
        need = where(is_done & ~uncertain, power, need)
    searched = stored.flags.is_served & ~is_done
    if any_row(searched):
        alpha = where(searched, capped_plan(robust, alpha, most, searched, steps), alpha)
    return alpha, need


@not_inlined
def plan_block_again(
    args: KernelArguments,
    block: Block,
    workspace: Workspace,
    memory: BlockMemory,
    sensitivities: SensitivityMemory,
    this_pass: Pass,
) -> None:
    """Each row takes the least weighted power, or if that is over the cap, its best effort there.

    A row that the weights would cost its guarantee, or take over its own limit, ignores them.
    Under `mute` with a limit on each row, it heeds as much of them as a bisection finds it can.
    """
    index = block.start // WIDTH
    stored = workspace.plans[index]
    need_watts = workspace.demands[index].need_watts
    flags = stored.flags
    weights = weights_from(workspace.inverse_roots, workspace.antennas)
    scratch = scratch_in(memory.scratch, args, True)
    values, _ = read_values(args, block)
    scales = load_downlinks(args, block, values, scratch)
    bisections = _BISECTIONS if has_row_limit(args) and not workspace.shares else 0
    least_root = full(0.0)
    unweighted = least_root > 0.0
    serving_root = full(1.0)
    failing_root = where(stored.status == OK, _LOWEST_LEAST_ROOT, serving_root)
    for attempt in range(bisections + 2):
        down = weighted_subspace(weights, least_root, scratch, scales)
        reciprocal = is_reciprocal(args, flags.is_white, weights, least_root)
        rows = _weighted_rows(args, values, workspace.uplinks[index], down, reciprocal, unweighted)
        most = _most_watts(workspace, index, rows, this_pass.cap) / rows.watts
        most = where(unweighted & (least_root < 1.0), math.inf, most)
        alpha, need = _plan_direction(args, rows, stored, most, this_pass.steps)
        direction = _direction(workspace, stored, alpha, need)
        offer = demand_for(workspace, sensitivities, scratch, rows, direction, need_watts)
        is_lost = flags.is_served & ~(offer.demand.claim > 0.0)
        if attempt == 0:
            unweighted = is_lost
        else:
            serving_root = where(is_lost, serving_root, least_root)
            failing_root = where(is_lost, least_root, failing_root)
        if attempt > bisections or not any_row(unweighted):
            break
        least_root = sqrt(serving_root * failing_root) if attempt < bisections else serving_root
        least_root = where(unweighted, least_root, full(0.0))

    demand, loads, _ = offer
    # An exact plan is at its need already, and scaling would only add rounding.
    geometry = rows.robust.link.geometry
    at_need = at_power(geometry, alpha, demand.claim / (rows.watts * loads.weighted))
    alpha = where((demand.status == OK) & ~(need >= 0.0), at_need, alpha)
    alpha = where(demand.claim > 0.0, alpha, stored.alpha)
    flags = RowFlags(flags.is_loaded, unweighted, flags.is_white, flags.is_served)
    workspace.plans[index] = StoredPlan(alpha, stored.status, stored.bound, flags)
    if not workspace.shares:
        workspace.least_roots[index] = least_root
    enter_demand(workspace, sensitivities, index, rows, offer, this_pass)


@not_inlined
def rebalance_block(
    args: KernelArguments,
    block: Block,
    workspace: Workspace,
    memory: BlockMemory,
    sensitivities: SensitivityMemory,
    this_pass: Pass,
) -> None:
    """Move each row's power among the antennas, but hold what its terminals hear."""
    index = block.start // WIDTH
    stored = workspace.plans[index]
    need_watts = workspace.demands[index].need_watts
    least_root = choices_of(workspace, index).least_root
    planned_weights = weights_from(workspace.planned_inverse_roots, workspace.antennas)
    weights = weights_from(workspace.inverse_roots, workspace.antennas)
    scratch = scratch_in(memory.scratch, args, True)
    values, _ = read_values(args, block)
    scales = load_downlinks(args, block, values, scratch)
    planned = weighted_subspace(planned_weights, least_root, scratch, scales)
    down, alpha = rebalanced(planned, stored.alpha, weights, least_root, scratch)
    reciprocal = is_held_reciprocal(
        args, stored.flags.is_white, least_root, planned_weights, weights
    )
    unweighted = stored.flags.is_unweighted
    rows = _weighted_rows(args, values, workspace.uplinks[index], down, reciprocal, unweighted)
    direction = _direction(workspace, stored, alpha, full(math.nan))
    offer = demand_for(workspace, sensitivities, scratch, rows, direction, need_watts)
    enter_demand(workspace, sensitivities, index, rows, offer, this_pass)


@inlined
def is_held_reciprocal(
    args: KernelArguments,
    is_white: Mask,
    least_root: Floats,
    planned_weights: Weights,
    weights: Weights,
) -> Mask:
    """Where a rebalanced row still transmits in the subspace in which it receives."""
    was_reciprocal = is_reciprocal(args, is_white, planned_weights, least_root)
    return is_reciprocal(args, was_reciprocal, weights, least_root)
