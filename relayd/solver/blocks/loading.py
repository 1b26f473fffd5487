"""Planning for more noise than there is, when channel errors meet noise that is very uneven.

Whitening turns the receive beams towards a quiet antenna, and so magnifies its channel's error.
Diagonal loading turns them part of the way back, and white noise all the way. A plan for more
noise holds for less, so a row that suffers is planned in these ways too, and takes the best.
"""

from typing import NamedTuple

from relayd.jit.llvm import inlined, not_inlined
from relayd.jit.vectors import Floats, Mask, any_row, full, maximum, no_rows, where
from relayd.solver.antennas.reduction import errors_at_antennas
from relayd.solver.antennas.weighting import Weights
from relayd.solver.blocks.memory import BlockMemory
from relayd.solver.blocks.planning import has_usable_channels, need_watts, plan_rows
from relayd.solver.blocks.reducing import (
    AssumedNoise,
    ReducedBlock,
    loading_watts,
    reduce_block_not_inlined,
    true_noise,
)
from relayd.solver.effort import has_time_to_repeat
from relayd.solver.inputs import KernelArguments, has_two_subspaces
from relayd.solver.reduced.guarantee import may_have_signal, sure_signal
from relayd.solver.reduced.optimum import Plan
from relayd.solver.statuses import INFEASIBLE, NO_GUARANTEE, OK, SKIPPED

# Loading is tried if a row's guarantee takes this many times its bound, 1.8 dB more,
_COSTLY = 1.5
# if whitening has magnified an uplink's error by this factor,
_MAGNIFIED = 1.5
# and if loading adds this share to the noise in the quietest direction.
_NOTICEABLE = 0.1
# Whitened errors that sum to this share of their channels leave little signal that is guaranteed.
_LARGE_ERRORS = 0.5
# White noise is tried for a row that is sure of less signal than this, in amplitude.
_FAINT_SIGNAL = 0.1


class PlannedBlock(NamedTuple):
    reduced: ReducedBlock
    plan: Plan
    status: Floats  # before any limit, and before rounding


@inlined
def _sure_signal(reduced: ReducedBlock) -> Floats:
    return sure_signal(reduced.context.link.geometry, reduced.context.uncertainty)


@inlined
def _worth_trying(planned: PlannedBlock) -> AssumedNoise:
    reduced, plan, status = planned
    output, basis, _, uncertainty, _ = reduced.context
    is_costly = (status == OK) & (plan.power > _COSTLY * plan.bound)
    falls_short = (status == NO_GUARANTEE) | (status == INFEASIBLE)
    if not any_row(is_costly | falls_short):
        return true_noise()
    whitened = uncertainty.error1, uncertainty.error2
    first, second = errors_at_antennas(whitened, basis, output.scratch)
    is_usable = has_usable_channels(reduced) & may_have_signal(first, second) & ~reduced.is_white
    is_magnified: Mask = whitened[0].uplink > _MAGNIFIED * first.uplink
    is_magnified = is_magnified | (whitened[1].uplink > _MAGNIFIED * second.uplink)
    quietest_watts = basis.noise_watts / (basis.up.basis_norm * basis.up.basis_norm)
    is_noticeable = loading_watts(reduced.values) > _NOTICEABLE * quietest_watts
    has_errors = maximum(first.uplink, second.uplink) > 0.0
    return AssumedNoise(
        is_loaded=is_usable & (is_costly | falls_short) & is_magnified & is_noticeable,
        is_flattened=is_usable & falls_short & has_errors & (_sure_signal(reduced) < _FAINT_SIGNAL),
    )


@not_inlined
def _best_of_all(
    args: KernelArguments,
    memory: BlockMemory,
    weights: Weights,
    planned: PlannedBlock,
    worth_trying: AssumedNoise,
    seeks_guarantee: bool,
) -> PlannedBlock:
    reduced, plan, status = planned
    _, basis, _, uncertainty, effort = reduced.context
    block = reduced.context.output.block
    need = need_watts(plan, status, basis.watts)
    signal = _sure_signal(reduced)
    has_large_errors = uncertainty.error1.uplink + uncertainty.error2.uplink > _LARGE_ERRORS
    chosen = true_noise()
    is_current = True  # `reduced` and the scratch are for the chosen noise
    for is_flattening in (False, True):
        tried = worth_trying.is_loaded
        trial = AssumedNoise(tried, no_rows())
        if is_flattening:
            tried = worth_trying.is_flattened & ~(status == OK) & (signal < _FAINT_SIGNAL)
            trial = AssumedNoise(chosen.is_loaded & ~tried, tried)
        if not (any_row(tried) and has_time_to_repeat(effort, 2.0)):
            continue
        reduced = reduce_block_not_inlined(args, block, memory, weights, trial)
        wanted = where(tried, reduced.status, full(SKIPPED))
        other, verdict = plan_rows(args, reduced, True, wanted, seeks_guarantee)
        other_need = need_watts(other, verdict, reduced.context.basis.watts)
        other_signal = _sure_signal(reduced)
        # With no guarantee either way, best effort gains where the errors were taking its signal.
        is_stronger = other_signal > signal if is_flattening else has_large_errors
        wins = tried & ((other_need < need) | (~(status == OK) & is_stronger))
        plan = where(wins, other, plan)
        need = where(wins, other_need, need)
        signal = where(wins, other_signal, signal)
        # Only the verdict for the true covariance is a proof.
        status = where(wins & (verdict == OK), OK, status)
        chosen = where(wins, trial, chosen)
        is_current = not any_row(tried & ~wins)
    if not is_current:
        reduced = reduce_block_not_inlined(args, block, memory, weights, chosen)
    # Nor is any other bound a bound.
    bound = planned.plan.bound * (basis.watts / reduced.context.basis.watts)
    return PlannedBlock(reduced, Plan(plan.alpha, plan.power, bound), status)


@inlined
def plan_block(
    args: KernelArguments,
    memory: BlockMemory,
    weights: Weights,
    reduced: ReducedBlock,
    seeks_guarantee: bool,
) -> PlannedBlock:
    """Each row's least power, for whichever noise it does best to assume."""
    two_subspaces = has_two_subspaces(args, weights.any_differs)
    plan, status = plan_rows(args, reduced, two_subspaces, reduced.status, seeks_guarantee)
    planned = PlannedBlock(reduced, plan, status)
    if args.has_errors and args.buffers.covariance:
        tried = _worth_trying(planned)
        if any_row(tried.is_loaded | tried.is_flattened):
            return _best_of_all(args, memory, weights, planned, tried, seeks_guarantee)
    return planned
