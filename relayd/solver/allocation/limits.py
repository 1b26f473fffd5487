"""A slot's shared limits: which it has, and how much of each the plans may use."""

import math

from relayd.jit.llvm import WIDTH, inlined
from relayd.jit.vectors import any_row, count_rows
from relayd.model import slot
from relayd.model.fields import MUTE, Q15
from relayd.solver.allocation import policies
from relayd.solver.allocation.workspace import Limits, Workspace, total_index, weighted_index
from relayd.solver.antennas.delivery import rounding
from relayd.solver.inputs import (
    KernelArguments,
    antenna_limit,
    block_at,
    has_flag,
    has_row_limit,
    read_active,
    read_values,
)

# Rounding, and its repair, seldom add more than these shares to a sum.
_FLOAT_ALLOWANCE = 2e-5
_Q15_ALLOWANCE = 5e-4
# Q15 also adds noise to each antenna, at most about this many times the bound on rounding.
_Q15_NOISE = 1.5


@inlined
def limits_of(args: KernelArguments) -> Limits:
    antennas = args.antennas if args.sizes[slot.ANTENNA_POWER] else 0
    is_finite = args.max_slot_power_watts < math.inf
    for antenna in range(antennas):
        is_finite |= antenna_limit(args, antenna) < math.inf
    # With nothing to divide, a policy that stops at the targets has nothing to decide.
    policy = args.slot_policy
    if not is_finite and policies.stops_at_targets(policy):
        policy = MUTE
    need_plans = antennas > 0 or policies.resizes_rows(policy)
    return Limits(need_plans or is_finite, need_plans, antennas, policy)


@inlined
def _is_bounded(args: KernelArguments, limits: Limits) -> bool:
    """Whether the limits keep the slot's total power finite."""
    every_antenna = limits.antennas > 0
    for antenna in range(limits.antennas):
        every_antenna &= antenna_limit(args, antenna) < math.inf
    if every_antenna or args.max_slot_power_watts < math.inf:
        return True
    for start in range(0, args.rows, WIDTH):
        block = block_at(args, start)
        if any_row(
            read_active(args, block) & (read_values(args, block)[0].max_power_watts == math.inf)
        ):
            return False
    return True


@inlined
def check_limits(args: KernelArguments, limits: Limits) -> int:
    """Refuse a slot whose rows would take all the power that there is."""
    if not (policies.stops_at_targets(limits.policy) or _is_bounded(args, limits)):
        return slot.UNBOUNDED_POWER
    has_limit = has_row_limit(args) or policies.resizes_rows(limits.policy)
    if has_flag(args, slot.BEST_EFFORT_FLAG) and not has_limit:
        return slot.NEEDS_POWER_LIMIT
    return slot.ACCEPTED


@inlined
def read_limits(args: KernelArguments, workspace: Workspace) -> None:
    """Fill the limits, and give a weight of 1 to every antenna that is on."""
    limits = workspace.sums.limits
    for m in range(workspace.antennas):
        limits[m] = antenna_limit(args, m)
        workspace.sums.allotted[m] = 0.0
        workspace.weights.logs[m] = 0.0
        workspace.weights.inverse_roots[m] = 1.0 if limits[m] > 0.0 else 0.0
    limits[total_index(workspace)] = args.max_slot_power_watts
    limits[weighted_index(workspace)] = math.inf


@inlined
def count_active(args: KernelArguments) -> int:
    rows = 0
    for start in range(0, args.rows, WIDTH):
        rows += count_rows(read_active(args, block_at(args, start)))
    return rows


@inlined
def finite_total(workspace: Workspace) -> float:
    """The watts that the finite limits allow together, or infinity if there are none."""
    limits = workspace.sums.limits
    antennas = 0.0
    for m in range(workspace.antennas):
        antennas += limits[m] if limits[m] < math.inf else 0.0
    return min(antennas or math.inf, limits[total_index(workspace)])


@inlined
def back_off_by(workspace: Workspace, share: float) -> None:
    for index in range(weighted_index(workspace) + 1):
        workspace.sums.backed_off[index] = (1.0 - share) * workspace.sums.limits[index]


@inlined
def back_off_for_rounding(args: KernelArguments, workspace: Workspace) -> None:
    """The antennas are taken to send what is requested of them, or else their limits."""
    is_q15 = args.matrix_format == Q15
    back_off_by(workspace, _Q15_ALLOWANCE if is_q15 else _FLOAT_ALLOWANCE)
    n = workspace.antennas
    limits = workspace.sums.limits
    if not (is_q15 and n):
        return
    total = 0.0
    for m in range(n):
        total += min(workspace.sums.requested[m], limits[m])
    total = min(total, limits[total_index(workspace)])
    noise = _Q15_NOISE * rounding(Q15, n) * math.sqrt(total / n)
    for m in range(n):
        # To round is at most to double.
        amplitude = max(1.0 - noise / math.sqrt(limits[m]), 0.5) if limits[m] else 1.0
        workspace.sums.backed_off[m] *= amplitude * amplitude
