"""The policy `mute`: as many whole rows as fit, from the cheapest. Its merit is their count."""

import math

from relayd.jit.llvm import inlined, not_inlined
from relayd.jit.pointers import Pointer
from relayd.jit.vectors import count_rows
from relayd.solver.allocation.admission import (
    admit_in_order,
    fill_in_order,
    leave_out_best_effort,
    sort_rows,
)
from relayd.solver.allocation.policies.allotment import Allotment, Demand
from relayd.solver.allocation.workspace import SlotPlan, Workspace, weighted_index
from relayd.solver.inputs import KernelArguments

MOST_PLANS = 7
STOPS_AT_TARGETS = True
RESIZES_ROWS = False

# All the best-effort rows that a slot can have are worth less than one OK row.
_BEST_EFFORT_MERIT = 2.0**-32


@inlined
def _copy_requested(workspace: Workspace, sums: Pointer[float]) -> None:
    for index in range(weighted_index(workspace) + 1):
        sums[index] = workspace.sums.requested[index]


@not_inlined
def allot(args: KernelArguments, workspace: Workspace, plan: SlotPlan, demand: Demand) -> Allotment:
    ok_rows = best_effort_rows = 0
    for block in range(workspace.blocks):
        workspace.allotments[block] = plan.requests[block]
        requests, is_short = plan.requests[block] > 0.0, plan.deficits[block] > 0.0
        ok_rows += count_rows(requests & ~is_short)
        best_effort_rows += count_rows(requests & is_short)
    missing_watts = 0.0
    if demand.all_fit:
        _copy_requested(workspace, workspace.sums.allotted)
    else:
        sort_rows(args, workspace, plan)
        admission = admit_in_order(args, workspace, plan)
        if best_effort_rows and admission.ok_rows < ok_rows:
            # Best effort has no say in the weights until every OK row fits.
            leave_out_best_effort(args, workspace, plan)
        ok_rows, best_effort_rows, missing_watts = admission
    merit = ok_rows + _BEST_EFFORT_MERIT * best_effort_rows
    return Allotment(cap=math.inf, merit=merit, negligible_watts=missing_watts, is_misshapen=False)


@inlined
def relax(args: KernelArguments, workspace: Workspace, plan: SlotPlan, demand: Demand) -> float:
    if demand.all_fit:
        _copy_requested(workspace, workspace.sums.relaxed)
    else:
        fill_in_order(args, workspace, plan)
    return math.inf
