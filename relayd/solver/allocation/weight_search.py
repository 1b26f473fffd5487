"""The search for the antennas' weights: Newton's steps, with one pass after each."""

import math

from relayd.jit.llvm import inlined, not_inlined
from relayd.jit.pointers import Pointer
from relayd.solver.allocation.assessment import Assessment, as_settled, assess
from relayd.solver.allocation.muting import sort_rows
from relayd.solver.allocation.pass_kinds import PLAN, REBALANCE, REDUCE, Pass, with_cap
from relayd.solver.allocation.passes import Job, job_of, run_pass
from relayd.solver.allocation.weights import first_step, set_weights, step_weights
from relayd.solver.allocation.workspace import Workspace, copy_numbers, even_share
from relayd.solver.reduced.search import MOST_STEPS
from relayd.solver.statuses import BEST_EFFORT, OK

# After the first plan, a slot gets at most this many more, and then this many rebalancings.
PLANS = 3
REBALANCINGS = 3
# On exact channels, `share` first makes up to this many plans with no cap, while all rows may fit.
_UNCAPPED_PLANS = 6
# With few rows the loads are less smooth, and passes cost less. So a slot with fewer rows than
# this gets more passes in proportion, up to this many times as many.
_FULL_SLOT_ROWS = 256
_MOST_EXTRA = 6
# Nor are they smooth under `mute`, where a row is all or nothing.
_MUTING_EXTRA = 3
# In a full slot under `share`, a plan takes one Newton step from the last, and so evaluates twice.
_WARM_STEPS = 2
# Once a step changes no weight by more than this share, the weights have stopped moving.
_LEAST_STEP = 1e-3
# Going back to earlier weights must gain this much margin, or a row, to be worth its pass.
_LEAST_GAIN_DB = 0.005


@inlined
def _extra(workspace: Workspace) -> int:
    """How many times as many passes as the fewest."""
    extra = min(max(_FULL_SLOT_ROWS // workspace.rows, 1), _MOST_EXTRA)
    return extra if workspace.shares else max(extra, _MUTING_EXTRA)


@inlined
def _planning_pass(workspace: Workspace, kind: int, cap: float) -> Pass:
    steps = _WARM_STEPS if _extra(workspace) == 1 else MOST_STEPS
    lowest_class = BEST_EFFORT if workspace.shares else OK
    return Pass(kind=kind, cap=cap, steps=steps, lowest_class=lowest_class, sorted_rows=0)


@inlined
def rebalancing_pass(job: Pointer[Job], lowest_class: float) -> Pass:
    """Under `mute` the rows keep their order, so that the loads follow the weights smoothly."""
    args = job_of(job).args
    workspace = job_of(job).workspace
    rows = 0 if workspace.shares else sort_rows(args, workspace, lowest_class)
    return Pass(kind=REBALANCE, cap=math.inf, steps=0, lowest_class=lowest_class, sorted_rows=rows)


@not_inlined
def run_and_assess(job: Pointer[Job], this_pass: Pass) -> Assessment:
    workspace = job_of(job).workspace
    if this_pass.kind == PLAN:
        copy_numbers(workspace.planned_inverse_roots, workspace.inverse_roots, workspace.antennas)
    run_pass(job, this_pass)
    return assess(job_of(job).args, workspace, this_pass)


@inlined
def _is_as_good(workspace: Workspace, last: Assessment, best: Assessment) -> bool:
    tolerance = _LEAST_GAIN_DB if workspace.shares else 0.5 / (workspace.rows + 1)
    if best.all_fit and not last.is_settled:
        # They may differ only in power, which the tolerance would hide.
        tolerance = 0.0
    return last.merit >= best.merit - tolerance


@not_inlined
def improve(job: Pointer[Job], this_pass: Pass, last: Assessment) -> Assessment:
    """Step the weights until they settle, with this pass after each step. End on the best seen."""
    workspace = job_of(job).workspace
    is_replanned = this_pass.kind == PLAN
    best = last
    copy_numbers(workspace.best_log_weights, workspace.log_weights, workspace.antennas)
    step = first_step(workspace, is_replanned)
    passes = (PLANS if is_replanned else REBALANCINGS) * _extra(workspace)
    uncapped_plans = _UNCAPPED_PLANS if is_replanned else 0
    while passes:
        if last.is_settled or step.length < _LEAST_STEP:
            break
        step = step_weights(workspace, last, step)
        cap = step.cap
        if last.may_all_fit and uncapped_plans:
            # A row that is planned for a cap would seem to need more than it does.
            cap = math.inf
            uncapped_plans -= 1
        else:
            passes -= 1
        last = run_and_assess(job, with_cap(this_pass, cap))
        if last.merit >= best.merit:
            best = last
            copy_numbers(workspace.best_log_weights, workspace.log_weights, workspace.antennas)
    if _is_as_good(workspace, last, best):
        return last
    set_weights(workspace, workspace.best_log_weights)
    again = run_and_assess(job, with_cap(this_pass, min(best.cap, best.wanted_cap)))
    # If the balanced weights served worse, rebalancing would only go back towards them.
    return as_settled(again) if last.is_settled else again


@inlined
def reduce_and_plan(job: Pointer[Job]) -> Assessment:
    workspace = job_of(job).workspace
    return run_and_assess(job, _planning_pass(workspace, REDUCE, 2.0 * even_share(workspace)))


@inlined
def plan_again(job: Pointer[Job], last: Assessment) -> Assessment:
    return improve(job, _planning_pass(job_of(job).workspace, PLAN, math.inf), last)
