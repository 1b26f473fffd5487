"""The policy `maximize`: the highest cap for every row. Its merit is the sum of the margins."""

import math

from relayd.jit.llvm import inlined
from relayd.solver.allocation.policies import share
from relayd.solver.allocation.policies.allotment import Allotment, Demand
from relayd.solver.allocation.workspace import SlotPlan, Workspace
from relayd.solver.inputs import KernelArguments

MOST_PLANS = share.MOST_PLANS
STOPS_AT_TARGETS = False
RESIZES_ROWS = True

relax = share.relax


@inlined
def allot(
    _args: KernelArguments, workspace: Workspace, plan: SlotPlan, demand: Demand
) -> Allotment:
    return share.allot_up_to_cap(workspace, plan, demand, math.inf)
