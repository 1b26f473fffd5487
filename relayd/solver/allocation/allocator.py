"""Serve a slot's rows as well as its shared limits allow, in a bounded number of passes."""

import math

from relayd.jit.llvm import inlined
from relayd.jit.pointers import Pointer
from relayd.model import slot
from relayd.model.fields import Q15
from relayd.solver.allocation.assessment import Assessment, set_rooms
from relayd.solver.allocation.muting import MUTE, WITHDRAW, admit_in_order, sort_rows
from relayd.solver.allocation.pass_kinds import DELIVER, REDUCE, SOLVE, plain_pass
from relayd.solver.allocation.passes import Job, job_of, run_pass
from relayd.solver.allocation.sharing import fits, highest_cap, sum_at_cap, useful_cap
from relayd.solver.allocation.weight_search import (
    improve,
    plan_again,
    rebalancing_pass,
    reduce_and_plan,
    run_and_assess,
)
from relayd.solver.allocation.workspace import Workspace, even_share, weighted_index
from relayd.solver.antennas.delivery import POWER_GUARD
from relayd.solver.inputs import has_flag
from relayd.solver.statuses import BEST_EFFORT, OK

# A delivery is repeated if rounding took it over a limit, or left this share of it or less used.
DELIVERIES = 4
_LEAST_USAGE = 0.99
# The first repeat leaves this share of a limit for rounding, and each next this many times more.
_FIRST_RETREAT = 5e-4
_RETREAT_GROWTH = 4.0


@inlined
def allocate(job: Pointer[Job]) -> None:
    """Solve the slot, and leave the sums that it sends in the workspace's `sent`."""
    workspace = job_of(job).workspace
    cap = math.inf
    if workspace.antennas:
        assessment = reduce_and_plan(job)
        assessment = plan_again(job, assessment)
        assessment = _rebalance(job, assessment)
        cap = _deliver(job, assessment.cap)
    elif workspace.shares:
        run_pass(job, plain_pass(REDUCE, cap))
        cap = _deliver(job, _cap_for_slot_limit(job))
    else:
        run_pass(job, plain_pass(SOLVE, cap))
    if job_of(job).has_limits:
        _mute_what_does_not_fit(job, cap)


@inlined
def _rebalance(job: Pointer[Job], assessment: Assessment) -> Assessment:
    """Under `mute`, this also withdraws the rows for which there is still no room."""
    args = job_of(job).args
    workspace = job_of(job).workspace
    # Under other weights, Q15's rounding could fail an OK row that is near a limit.
    weighs_best_effort = has_flag(args, slot.BEST_EFFORT_FLAG) and args.matrix_format != Q15
    if assessment.all_fit and assessment.is_settled and not weighs_best_effort:
        return assessment
    this_pass = rebalancing_pass(job, BEST_EFFORT if workspace.shares else OK)
    assessment = improve(job, this_pass, assessment)
    if workspace.shares:
        return assessment
    # Best effort has a say only now, so that it cannot cost an OK row.
    if weighs_best_effort and assessment.all_fit:
        this_pass = rebalancing_pass(job, BEST_EFFORT)
        assessment = improve(job, this_pass, run_and_assess(job, this_pass))
    if not assessment.all_fit:
        admit_in_order(args, workspace, this_pass.sorted_rows, math.inf, WITHDRAW)
    return assessment


@inlined
def _set_rooms_to(workspace: Workspace, share: float) -> None:
    for index in range(weighted_index(workspace) + 1):
        workspace.rooms[index] = share * workspace.limits[index]


@inlined
def _sends_at_most(workspace: Workspace, share: float) -> bool:
    """Whether `sent` is within this share of every limit, which `rooms` then holds."""
    _set_rooms_to(workspace, share)
    return fits(workspace, workspace.sent, workspace.rooms)


@inlined
def _cap_for_slot_limit(job: Pointer[Job]) -> float:
    workspace = job_of(job).workspace
    sum_at_cap(workspace, math.inf, workspace.sent)
    if _sends_at_most(workspace, 1.0 / POWER_GUARD):
        return math.inf
    set_rooms(job_of(job).args, workspace, workspace.sent)
    return highest_cap(workspace, workspace.rooms, even_share(workspace))


@inlined
def _deliver(job: Pointer[Job], cap: float) -> float:
    """Write the matrices, and return the cap that they were written for."""
    workspace = job_of(job).workspace
    retreat = _FIRST_RETREAT
    for attempt in range(1, DELIVERIES + 1):
        binds = cap < math.inf
        if workspace.antennas and workspace.shares and not binds:
            # A row that loads no limited antenna may still claim infinitely much.
            cap = useful_cap(workspace)
        run_pass(job, plain_pass(DELIVER, cap))
        if not workspace.shares or attempt == DELIVERIES:
            break
        sum_at_cap(workspace, cap, workspace.sent)
        is_wasteful = binds and attempt == 1 and _sends_at_most(workspace, _LEAST_USAGE)
        if not is_wasteful and _sends_at_most(workspace, 1.0 / POWER_GUARD):
            break
        _set_rooms_to(workspace, 1.0 - retreat)
        cap = highest_cap(workspace, workspace.rooms, cap)
        retreat *= _RETREAT_GROWTH
    return cap


@inlined
def _mute_what_does_not_fit(job: Pointer[Job], cap: float) -> None:
    """This is judged on the rounded matrices, so no limit is exceeded whatever came before."""
    args = job_of(job).args
    workspace = job_of(job).workspace
    sum_at_cap(workspace, cap, workspace.sent)
    if not _sends_at_most(workspace, 1.0 / POWER_GUARD):
        admit_in_order(args, workspace, sort_rows(args, workspace, BEST_EFFORT), cap, MUTE)
