"""The policy `share`: each need, up to one cap. Its merit is the sum of the margins, up to 0."""

import math

from relayd.jit.decibels import to_db
from relayd.jit.llvm import inlined, not_inlined
from relayd.jit.vectors import count_rows, full, maximum, minimum, sum_rows, where
from relayd.solver.allocation.capping import highest_cap, sum_at_cap
from relayd.solver.allocation.policies.allotment import Allotment, Demand
from relayd.solver.allocation.workspace import SlotPlan, Workspace, weighted_index
from relayd.solver.inputs import KernelArguments
from relayd.solver.reduced.service import shortfall_at

MOST_PLANS = 4
STOPS_AT_TARGETS = True
RESIZES_ROWS = True

# Plans end once they could gain at most this share of the power: 0.09 dB of the mean margin.
_MARGIN_GAP = 0.02
# What a shape planned for another cap loses, as a share of its SINR, for each neper between them.
_RESIZING_LOSS = 0.1
# What a row with no signal counts for, in dB.
_LOST_DB = -100.0


@not_inlined
def allot_up_to_cap(
    workspace: Workspace, plan: SlotPlan, demand: Demand, enough_db: float
) -> Allotment:
    """A margin counts towards the merit as far as `enough_db`."""
    sums = workspace.sums
    all_fit, useful_cap, planned_cap = demand
    highest = highest_cap(workspace, plan, sums.backed_off, planned_cap)
    highest = max(highest, useful_cap) if all_fit else highest
    # A row that loads no limited antenna may still request infinitely much.
    cap = highest if highest < math.inf else useful_cap
    sum_at_cap(workspace, plan, plan.requests, cap, sums.allotted)

    shaping_cap = min(cap, useful_cap)
    zero = full(0.0)
    margins = zero
    rows = resized_rows = 0
    for block in range(workspace.blocks):
        request = plan.requests[block]
        workspace.allotments[block] = watts = minimum(request, cap)
        margin = -to_db(shortfall_at(plan.shapes[block].shortfalls, watts))
        margin = where(request > 0.0, minimum(margin, enough_db), full(_LOST_DB))
        is_ok = (plan.deficits[block] == 0.0) & (request > 0.0) & (request <= cap)
        margins += where(workspace.rows[block].may_send & ~is_ok, maximum(margin, _LOST_DB), zero)
        rows += count_rows(request > 0.0)
        resized_rows += count_rows(request > min(shaping_cap, planned_cap or math.inf))

    loss = 0.0
    if resized_rows:
        nepers = math.log(shaping_cap / min(planned_cap, useful_cap))
        # With room for every request, a row that was planned for less may yet meet its targets.
        loss = math.inf if all_fit and nepers > 0.0 else _RESIZING_LOSS * abs(nepers)
        loss *= resized_rows / rows
    return Allotment(
        cap=highest,
        merit=sum_rows(margins),
        negligible_watts=(_MARGIN_GAP - loss) * sums.allotted[weighted_index(workspace)],
        is_misshapen=not loss <= _MARGIN_GAP,
    )


@inlined
def allot(
    _args: KernelArguments, workspace: Workspace, plan: SlotPlan, demand: Demand
) -> Allotment:
    return allot_up_to_cap(workspace, plan, demand, 0.0)


@not_inlined
def relax(_args: KernelArguments, workspace: Workspace, plan: SlotPlan, demand: Demand) -> float:
    cap = demand.useful_cap
    if not demand.all_fit:
        cap = min(highest_cap(workspace, plan, workspace.sums.pooled, demand.planned_cap), cap)
    sum_at_cap(workspace, plan, plan.requests, cap, workspace.sums.relaxed)
    return cap
