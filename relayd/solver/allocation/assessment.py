"""Ask the policy what a plan's rows send, and judge whether other weights could do much better."""

import math
from typing import NamedTuple

from relayd.jit.llvm import inlined, not_inlined
from relayd.jit.vectors import count_rows
from relayd.solver.allocation import policies
from relayd.solver.allocation.capping import fits, sum_at_cap, useful_cap
from relayd.solver.allocation.limits import back_off_by, back_off_for_rounding
from relayd.solver.allocation.policies.allotment import Allotment, Demand
from relayd.solver.allocation.workspace import (
    SlotPlan,
    Workspace,
    total_index,
    weighted_index,
)
from relayd.solver.inputs import KernelArguments

# Where every row is served, plans end at this duality gap, as a share of the power: 0.035 dB.
POWER_GAP = 0.008
# An antenna with room to spare is expected to take at most this many times its present load.
MOST_GROWTH = 2.0
# Plans go on while more than this share of the rows is behind the weights.
_MOST_BEHIND = 0.02


class Assessment(NamedTuple):
    demand: Demand
    allotment: Allotment
    total_watts: float  # that are allotted. This decides between plans of equal merit
    may_all_fit: bool  # under other weights
    is_catching_up: bool  # rows that follow the weights only in part would now go much further
    is_unfinished: bool  # another plan is due, even under the same weights
    is_converged: bool


@inlined
def is_better(first: Assessment, second: Assessment) -> bool:
    if first.allotment.merit == second.allotment.merit:
        return first.total_watts < second.total_watts
    return first.allotment.merit > second.allotment.merit


@inlined
def _duality_gap(workspace: Workspace, all_fit: bool) -> float:
    """The weighted watts that go unused, where using them would help."""
    sums = workspace.sums
    used = sums.requested if all_fit else sums.allotted
    logs = workspace.weights.logs
    gap = 0.0
    room = 0.0 if workspace.antennas else math.inf
    for m in range(workspace.antennas):
        room += sums.backed_off[m] if sums.requested[m] else 0.0
        if logs[m] > 0.0:
            gap += math.expm1(logs[m]) * (sums.backed_off[m] - used[m])
    total = total_index(workspace)
    return gap if all_fit else gap + min(room, sums.backed_off[total]) - used[total]


@inlined
def _count_rows(workspace: Workspace, plan: SlotPlan) -> tuple[int, int, int]:
    """Those that request power, those that fall short with it, and those behind the weights."""
    rows = short = behind = 0
    for block in range(workspace.blocks):
        rows += count_rows(plan.requests[block] > 0.0)
        short += count_rows(plan.deficits[block] > 0.0)
        behind += count_rows(workspace.clipping[block].is_behind)
    return rows, short, behind


@not_inlined
def assess(
    args: KernelArguments, workspace: Workspace, plan: SlotPlan, planned_cap: float, back_off: float
) -> Assessment:
    """Fill the allotments. They leave `back_off` of each limit, or if 0 what rounding needs."""
    sums = workspace.sums
    useful = useful_cap(workspace, plan)
    sum_at_cap(workspace, plan, plan.requests, useful, sums.requested)
    if back_off:
        back_off_by(workspace, back_off)
    else:
        back_off_for_rounding(args, workspace)
    demand = Demand(fits(workspace, sums.requested, sums.backed_off), useful, planned_cap)
    allotment: Allotment = policies.allot(workspace.policy, args, workspace, plan, demand)

    total, weighted = total_index(workspace), weighted_index(workspace)
    gap = _duality_gap(workspace, demand.all_fit)
    may_all_fit = sums.requested[weighted] <= sums.allotted[weighted] + gap
    if demand.all_fit:
        is_converged = gap <= POWER_GAP * sums.requested[total]
    else:
        is_converged = gap < allotment.negligible_watts and not may_all_fit
    # The gap takes each row's plan to be the best for the weights. The first only sketches best
    # effort, and a row that is behind the weights is about to follow them further.
    rows, short, behind = _count_rows(workspace, plan)
    is_catching_up = behind > _MOST_BEHIND * rows
    is_unfinished = is_catching_up | allotment.is_misshapen | ((short > 0) & (planned_cap == 0.0))
    return Assessment(
        demand=demand,
        allotment=allotment,
        total_watts=sums.allotted[total],
        may_all_fit=may_all_fit,
        is_catching_up=is_catching_up,
        is_unfinished=is_unfinished,
        is_converged=is_converged & (not is_unfinished),
    )


@inlined
def relax(args: KernelArguments, workspace: Workspace, plan: SlotPlan, demand: Demand) -> float:
    """Ask the policy again, with one limit on the weighted total in place of one on each antenna.

    The sums of that answer show which antennas are overloaded. Return its cap.
    """
    sums = workspace.sums
    pool = 0.0 if workspace.antennas else math.inf
    for m in range(workspace.antennas):
        room = min(sums.backed_off[m], MOST_GROWTH * sums.requested[m])
        pool += math.exp(workspace.weights.logs[m]) * room
        sums.pooled[m] = math.inf
    sums.pooled[total_index(workspace)] = sums.backed_off[total_index(workspace)]
    sums.pooled[weighted_index(workspace)] = pool
    cap: float = policies.relax(workspace.policy, args, workspace, plan, demand)
    return cap
