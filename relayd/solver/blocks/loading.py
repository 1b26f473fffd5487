"""Diagonal loading, for channel errors under noise that is much lower on some antennas.

Whitening turns the receive beams towards a quiet antenna, and so magnifies its channel's error.
Planning for a little more noise turns them back. Either can be the better, so a row that suffers
is planned both ways.
"""

from typing import NamedTuple

from relayd.jit.llvm import inlined, not_inlined
from relayd.jit.vectors import Floats, Mask, any_row, full, no_rows, where
from relayd.solver.antennas.reduction import errors_at_antennas
from relayd.solver.antennas.weighting import Weights
from relayd.solver.blocks.memory import BlockMemory
from relayd.solver.blocks.planning import has_usable_channels, need_watts, plan_rows
from relayd.solver.blocks.reducing import (
    ReducedBlock,
    RowChoices,
    loading_watts,
    reduce_block_not_inlined,
)
from relayd.solver.inputs import KernelArguments, has_two_subspaces
from relayd.solver.reduced.optimum import Plan
from relayd.solver.statuses import INFEASIBLE, NO_GUARANTEE, OK, SKIPPED

# A row suffers if its guarantee takes this many times its bound, 1.8 dB more,
_COSTLY = 1.5
# if whitening has magnified an uplink's error by this factor,
_MAGNIFIED = 1.5
# and if loading adds this share to the noise in the quietest direction.
_NOTICEABLE = 0.1
# Whitened errors that sum to this share of their channels leave little signal that is guaranteed.
_LARGE_ERRORS = 0.5


class PlannedBlock(NamedTuple):
    reduced: ReducedBlock
    plan: Plan
    status: Floats  # before any limit, and before rounding
    is_loaded: Mask


@inlined
def _might_gain(planned: PlannedBlock) -> Mask:
    reduced, plan, status, _ = planned
    output, basis, _, uncertainty = reduced.context
    is_costly = (status == OK) & (plan.power > _COSTLY * plan.bound)
    suffers: Mask = is_costly | (status == NO_GUARANTEE) | (status == INFEASIBLE)
    quietest_watts = basis.noise_watts / (basis.up.basis_norm * basis.up.basis_norm)
    suffers = suffers & (loading_watts(reduced.values) > _NOTICEABLE * quietest_watts)
    if not any_row(suffers):
        return suffers
    whitened = uncertainty.error1, uncertainty.error2
    first, second = errors_at_antennas(whitened, basis, output.scratch)
    is_magnified: Mask = whitened[0].uplink > _MAGNIFIED * first.uplink
    is_magnified = is_magnified | (whitened[1].uplink > _MAGNIFIED * second.uplink)
    return suffers & is_magnified & has_usable_channels(reduced)


@not_inlined
def _better_of_both(
    args: KernelArguments, memory: BlockMemory, weights: Weights, planned: PlannedBlock, tried: Mask
) -> PlannedBlock:
    context = planned.reduced.context
    block = context.output.block
    zero = full(0.0)
    loaded = reduce_block_not_inlined(args, block, memory, weights, RowChoices(tried, zero))
    plan, status = plan_rows(args, loaded, True, where(tried, loaded.status, full(SKIPPED)))
    watts = loaded.context.basis.watts
    unloaded_need = need_watts(planned.plan, planned.status, context.basis.watts)
    is_cheaper = need_watts(plan, status, watts) < unloaded_need
    # With no guarantee either way, best effort gains from loading where the errors lose its signal.
    errors = context.uncertainty.error1.uplink, context.uncertainty.error2.uplink
    wins = tried & (
        is_cheaper | (~(planned.status == OK) & (errors[0] + errors[1] > _LARGE_ERRORS))
    )
    if any_row(tried & ~wins):
        loaded = reduce_block_not_inlined(args, block, memory, weights, RowChoices(wins, zero))
    # Only the bound for the true covariance is a bound, and only its verdict a proof.
    bound = planned.plan.bound * (context.basis.watts / watts)
    plan = where(wins, Plan(plan.alpha, plan.power, bound), planned.plan)
    status = where(wins & (status == OK), OK, planned.status)
    return PlannedBlock(loaded, plan, status, wins)


@inlined
def plan_block(
    args: KernelArguments, memory: BlockMemory, weights: Weights, reduced: ReducedBlock
) -> PlannedBlock:
    """Each row's least power, with diagonal loading where that takes less."""
    two_subspaces = has_two_subspaces(args, weights.any_differs)
    plan, status = plan_rows(args, reduced, two_subspaces, reduced.status)
    planned = PlannedBlock(reduced, plan, status, no_rows())
    if args.has_errors and args.buffers.covariance:
        tried = _might_gain(planned)
        if any_row(tried):
            return _better_of_both(args, memory, weights, planned, tried)
    return planned
