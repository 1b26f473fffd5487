"""Serve a slot's rows as well as its shared limits and its time limit allow.

Plan every row, ask the policy what each sends, and step the antennas' weights. Go round again until
little can be gained, and deliver the best plan. Nothing here knows which policy it serves.
"""

import math
from typing import NamedTuple

from relayd.jit.llvm import inlined
from relayd.jit.pointers import Pointer
from relayd.solver.allocation import policies
from relayd.solver.allocation.assessment import Assessment, assess, is_better, relax
from relayd.solver.allocation.enforcement import (
    GUARD_SHARE,
    leaves,
    mute_what_does_not_fit,
    sum_delivered,
)
from relayd.solver.allocation.limits import count_active, finite_total
from relayd.solver.allocation.load_model import sample_downlinks
from relayd.solver.allocation.pass_kinds import (
    DELIVER,
    FIRST_PLAN,
    PLAN,
    SOLVE,
    Pass,
    block_work,
    plain_pass,
)
from relayd.solver.allocation.passes import Job, effort_of, job_of, run_pass
from relayd.solver.allocation.weights import Step, step_weights
from relayd.solver.allocation.workspace import plan_of
from relayd.solver.effort import (
    CONVERGED,
    NO_PLANS,
    OUT_OF_PLANS,
    OUT_OF_TIME,
    STALLED,
    ends_in_time,
    is_exhaustive,
    read_clock,
)

# While other weights might still serve every row, a slot may take this many plans after its first.
PLANS_WHILE_ALL_MAY_FIT = 6
# With few rows the loads are less smooth, and plans cost less. So a slot with fewer active rows
# than this gets more plans in proportion, up to this many.
_FULL_SLOT_ROWS = 256
MOST_PLANS = 16
# Once a step changes no weight by more than this share, the weights have stopped moving.
_LEAST_STEP = 1e-3
# Where no cap is expected, rows are planned for this many times the most that any can use.
_SPARE_CAP = 4.0

# A delivery is repeated if rounding took it over a limit, or left this share of every limit unused.
MOST_DELIVERIES = 4
_WASTE = 0.01
# The first repeat leaves this share of a limit for rounding, and each next this many times more.
_FIRST_RETREAT = 5e-4
_RETREAT_GROWTH = 4.0


class Outcome(NamedTuple):
    """What the allocator did, as a TRACE describes it."""

    plans: int
    deliveries: int
    stop_reason: int


@inlined
def allocate(job: Pointer[Job]) -> Outcome:
    """Solve the slot, and leave the sums that it sends as the workspace's allotted ones."""
    workspace = job_of(job).workspace
    best = 0
    if job_of(job).limits.need_plans:
        best, assessment, plans, stop_reason = _plan(job)
        outcome = Outcome(plans, _deliver(job, best, assessment), stop_reason)
    else:
        run_pass(job, plain_pass(SOLVE, best, math.inf, 0.0))
        outcome = Outcome(1, 1, NO_PLANS)
    if job_of(job).limits.exist:
        sum_delivered(workspace, plan_of(workspace, best))
        if not leaves(workspace, GUARD_SHARE) or is_exhaustive(effort_of(job, 0)):
            mute_what_does_not_fit(job_of(job).args, workspace, plan_of(workspace, best))
    return outcome


@inlined
def _can_deliver_after(job: Pointer[Job], now: float, seconds: float) -> bool:
    work = block_work(job_of(job).args, DELIVER) * job_of(job).workspace.blocks
    return ends_in_time(effort_of(job, 0), now, seconds, work / job_of(job).threads)


@inlined
def _next_cap(assessment: Assessment, relaxed_cap: float, step: Step) -> float:
    """The cap that the new weights are forecast to allow."""
    if relaxed_cap >= assessment.demand.useful_cap:
        return _SPARE_CAP * relaxed_cap * math.exp(step.length)
    return max(relaxed_cap, assessment.allotment.cap) * step.growth


@inlined
def _plan(job: Pointer[Job]) -> tuple[int, Assessment, int, int]:
    """Return which plan is the best, its assessment, how many were made, and why no more were."""
    args = job_of(job).args
    workspace = job_of(job).workspace
    rows = max(count_active(args), 1)
    usual: int = policies.most_plans(workspace.policy)
    most = min(max(usual, usual * _FULL_SLOT_ROWS // rows), MOST_PLANS)
    delivery = block_work(args, DELIVER)
    # Work that rows could do without gives way before the plan that follows the floor's does.
    reserved = delivery + 2.0 * block_work(args, PLAN)
    run_pass(job, plain_pass(FIRST_PLAN, 0, 2.0 * finite_total(workspace) / rows, reserved))

    best = latest = 0
    best_assessment = assessment = assess(args, workspace, plan_of(workspace, 0), 0.0, 0.0)
    plans = 1
    started = 0.0
    while True:
        now = read_clock(effort_of(job, 0))
        if assessment.is_converged:
            stop_reason = CONVERGED
            break
        if plans > max(most, PLANS_WHILE_ALL_MAY_FIT if assessment.may_all_fit else 0):
            stop_reason = OUT_OF_PLANS
            break
        if plans > 1 and not _can_deliver_after(job, now, now - started):
            stop_reason = OUT_OF_TIME
            break
        started = now
        relaxed_cap = relax(args, workspace, plan_of(workspace, latest), assessment.demand)
        if plans == 1 and workspace.antennas:
            sample_downlinks(args, workspace)
        step = step_weights(workspace, plans == 1)
        if step.length < _LEAST_STEP and not assessment.is_unfinished:
            stop_reason = STALLED
            break
        cap = _next_cap(assessment, relaxed_cap, step)
        has_new_weights = step.length > 0.0 or assessment.is_catching_up
        run_pass(
            job,
            Pass(PLAN, latest, 1 - best, cap, cap / step.growth, has_new_weights, delivery),
        )
        latest = 1 - best
        plans += 1
        assessment = assess(args, workspace, plan_of(workspace, latest), cap, 0.0)
        if not is_better(best_assessment, assessment):
            best, best_assessment = latest, assessment
    if best != latest or stop_reason == STALLED:
        assess(args, workspace, plan_of(workspace, best), best_assessment.demand.planned_cap, 0.0)
    return best, best_assessment, plans, stop_reason


@inlined
def _deliver(job: Pointer[Job], which: int, assessment: Assessment) -> int:
    """Write the matrices of this plan, and return how often that was done."""
    workspace = job_of(job).workspace
    plan = plan_of(workspace, which)
    cap = assessment.allotment.cap
    retreat = _FIRST_RETREAT
    deliveries = 0
    while True:
        run_pass(job, plain_pass(DELIVER, which, cap, 0.0))
        deliveries += 1
        sum_delivered(workspace, plan)
        is_wasteful = deliveries == 1 and cap < math.inf and leaves(workspace, _WASTE)
        if deliveries == MOST_DELIVERIES or (leaves(workspace, GUARD_SHARE) and not is_wasteful):
            return deliveries
        if not _can_deliver_after(job, read_clock(effort_of(job, 0)), 0.0):
            return deliveries
        assess(job_of(job).args, workspace, plan, assessment.demand.planned_cap, retreat)
        retreat *= _RETREAT_GROWTH
