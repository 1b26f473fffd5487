"""The last word on the limits. It is judged on the rounded matrices, whatever came before."""

import numpy as np

from relayd.jit.decibels import from_db
from relayd.jit.llvm import WIDTH, inlined, not_inlined
from relayd.jit.memory import load, pointer_to
from relayd.jit.vectors import full, where
from relayd.model import slot
from relayd.solver.allocation.admission import admit_in_order, sort_rows
from relayd.solver.allocation.capping import fits, sum_at_cap
from relayd.solver.allocation.limits import back_off_by
from relayd.solver.allocation.workspace import SlotPlan, Workspace, by_row
from relayd.solver.antennas.delivery import POWER_GUARD
from relayd.solver.blocks.results import is_served, mute
from relayd.solver.inputs import KernelArguments, block_at, figure_address
from relayd.solver.statuses import BEST_EFFORT

# What must stay unused of a limit, to cover the rounding of a sum.
GUARD_SHARE = 1.0 - 1.0 / POWER_GUARD


@inlined
def sum_delivered(workspace: Workspace, plan: SlotPlan) -> None:
    sum_at_cap(workspace, plan, workspace.allotments, np.inf, workspace.sums.allotted)


@inlined
def leaves(workspace: Workspace, share: float) -> bool:
    """Whether what was delivered leaves this share of every limit."""
    back_off_by(workspace, share)
    return fits(workspace, workspace.sums.allotted, workspace.sums.backed_off)


@not_inlined
def mute_what_does_not_fit(args: KernelArguments, workspace: Workspace, plan: SlotPlan) -> None:
    """The delivered rows replace the plan's requests, and are admitted as under `mute`."""
    zero = full(0.0)
    for index in range(workspace.blocks):
        start, size = block_at(args, index * WIDTH)
        status = load(np.uint8, args.buffers.status + start, size)
        margin_db = load(np.float64, figure_address(args, slot.MARGIN, start), size)
        plan.requests[index] = where(is_served(status), workspace.allotments[index], zero)
        plan.deficits[index] = where(status == BEST_EFFORT, from_db(-margin_db), zero)
    back_off_by(workspace, GUARD_SHARE)
    sort_rows(args, workspace, plan)
    admit_in_order(args, workspace, plan, workspace.sums.backed_off, workspace.sums.allotted, True)
    powers = pointer_to(np.float64, figure_address(args, slot.POWER, 0))
    for row in range(args.rows):
        if by_row(plan.requests)[row] > by_row(workspace.allotments)[row]:
            is_short = by_row(plan.deficits)[row] > 0.0
            mute(args, row, by_row(workspace.needs)[row] if is_short else powers[row])
