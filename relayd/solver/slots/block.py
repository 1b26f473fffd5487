"""One block of rows, from its channels to its statuses, matrices and figures.

Every choice is made row by row with masks. A stage is skipped only when no row of the block
needs it, so a row's answer never depends on its neighbours.
"""

import math
from typing import NamedTuple

import numpy as np

from relayd.jit.decibels import to_db
from relayd.jit.llvm import compiled, inlined
from relayd.jit.memory import prefetch, store
from relayd.jit.vectors import Lanes, Mask, any_lane, full, maximum, minimum, where
from relayd.model import Status, slot
from relayd.model.slot import sample_bytes
from relayd.solver.antennas.delivery import (
    INSIDE_LIMIT,
    POWER_GUARD,
    Context,
    Outcome,
    exposures_to_rounding,
    meet_budget,
    meet_targets,
    predict,
)
from relayd.solver.antennas.expansion import (
    Canvas,
    measure,
    store_row,
    write_matrices,
)
from relayd.solver.antennas.reduction import Scratch, reduce_block
from relayd.solver.inputs import Block, Job, Values, cell, has_flag, read_active, read_values
from relayd.solver.plane.algebra import complex_zero, stretch
from relayd.solver.plane.best_effort import best_effort
from relayd.solver.plane.optimum import Plan, least_power, prove_optimal
from relayd.solver.plane.problem import (
    Problem,
    exact_sinrs,
    is_feasible,
    problem_for,
    with_targets_times,
)
from relayd.solver.plane.robust import robust_plan

OK, INFEASIBLE, INVALID, SKIPPED, IMPRECISE = (float(status) for status in list(Status)[:5])
NO_GUARANTEE = float(Status.NO_GUARANTEE)
OVER_POWER_LIMIT = float(Status.OVER_POWER_LIMIT)
BEST_EFFORT = float(Status.BEST_EFFORT)
# The dual bound is itself computed in floating point. This covers its rounding: 1e-7 dB.
_BOUND_GUARD = 1 + 2.3e-8
# Rounding may cost a best-effort row this much, 0.004 dB, before it is corrected.
_BEST_EFFORT_SLACK = 0.999


class Verdict(NamedTuple):
    status: Lanes
    outcome: Outcome
    drift: Lanes  # the share by which the delivered power may exceed `outcome.power`


@inlined
def _is_uncertain(context: Context) -> Mask:
    return (context.link.demand1.error > 0.0) | (context.link.demand2.error > 0.0)


@inlined
def _plan(
    job: Job, context: Context, problem: Problem, status: Lanes, limit: Lanes
) -> tuple[Plan, Lanes]:
    plan = least_power(problem, job.iterations)
    # A row is not muted for its power while the optimum might still fit.
    undecided = (plan.power > limit) & (plan.bound <= limit) & (job.iterations > 0)
    plan = prove_optimal(problem, plan, (status == OK) & (undecided | job.exact))
    uncertain = (status == OK) & _is_uncertain(context)
    if any_lane(uncertain):
        scale_only = has_flag(job, slot.SCALE_ONLY)
        robust, possible = robust_plan(
            context.link, exposures_to_rounding(context), plan, scale_only
        )
        plan = where(uncertain, robust, plan)
        status = where(uncertain & ~(robust.power < math.inf), NO_GUARANTEE, status)
        status = where(uncertain & ~possible, INFEASIBLE, status)
    return plan, status


@inlined
def _deliver(
    job: Job, context: Context, problem: Problem, plan: Plan, status: Lanes, limit: Lanes
) -> Verdict:
    outcome, drift, safe = predict(context, plan)
    planned = status == OK
    far_over = plan.power * (1.0 - minimum(drift, 0.01)) > limit
    safe = safe & (plan.power * (POWER_GUARD + drift) <= limit) & ~_is_uncertain(context)
    safe = safe & (job.max_slot_power_watts == math.inf)
    delicate = planned & ~safe & ~far_over
    if any_lane(delicate):
        measured, meets = meet_targets(context, problem, plan.alpha, delicate)
        outcome, drift = where(delicate, measured, outcome), where(delicate, 0.0, drift)
        status = where(delicate & ~meets, IMPRECISE, status)
    status = where((status == OK) & (outcome.power * POWER_GUARD > limit), OVER_POWER_LIMIT, status)
    watts = outcome.power * context.basis.watts
    in_range = (watts < math.inf) & (watts > 0.0)
    return Verdict(where(planned & ~in_range, IMPRECISE, status), outcome, drift)


@compiled
def _rescue(
    context: Context, verdict: Verdict, needy: Mask, budget: Lanes, scale_only: bool
) -> Verdict:
    link, budget = context.link, budget * INSIDE_LIMIT
    reshape = needy & _is_uncertain(context) & (not scale_only)
    alpha = best_effort(link, exposures_to_rounding(context), budget, reshape)
    # Rounding may swamp a terminal with a faint signal. Protect what the plan gives it.
    sinr1, sinr2 = exact_sinrs(link, alpha)
    reached = minimum(sinr1 / link.demand1.target, sinr2 / link.demand2.target)
    aim = with_targets_times(link, reached * _BEST_EFFORT_SLACK)
    lowered = Context(context.canvas, context.basis, aim, context.ignore_echo)
    lifted, held = meet_targets(lowered, problem_for(aim), alpha, needy & ~_is_uncertain(context))
    outcome, usable = meet_budget(context, where(held, lifted.alpha, alpha), budget, needy)
    meets = (outcome.sinr1 >= link.demand1.target) & (outcome.sinr2 >= link.demand2.target)
    rescued = Verdict(where(meets, OK, full(BEST_EFFORT)), outcome, full(0.0))
    return where(needy & usable, rescued, verdict)


@inlined
def _write_figure(job: Job, block: Block, figure: int, value: Lanes) -> None:
    store(np.float64, cell(job, job.buffers.figures, figure, block.start), block.size, value)


@inlined
def _write_figures(
    job: Job, block: Block, values: Values, verdict: Verdict, bound: Lanes, watts: Lanes
) -> None:
    status, outcome, drift = verdict
    served = (status == OK) | (status == BEST_EFFORT)
    sinr1_db = where(~served, -math.inf, to_db(outcome.sinr1))
    sinr2_db = where(~served, -math.inf, to_db(outcome.sinr2))
    gap_db = maximum(full(0.0), to_db(outcome.power * (_BOUND_GUARD + drift) / bound))
    margin_db = minimum(
        sinr1_db - values.terminal1.target_db, sinr2_db - values.terminal2.target_db
    )
    has_power = served | (status == OVER_POWER_LIMIT)
    store(np.uint8, job.buffers.status + block.start, block.size, status)
    _write_figure(job, block, slot.POWER, where(~has_power, 0.0, outcome.power * watts))
    _write_figure(job, block, slot.GAP, where(~(status == OK), 0.0, gap_db))
    _write_figure(job, block, slot.SINR1, sinr1_db)
    _write_figure(job, block, slot.SINR2, sinr2_db)
    _write_figure(job, block, slot.MATRIX_SCALE, where(~served, 0.0, outcome.q15_scale))
    _write_figure(job, block, slot.MARGIN, where(~served, -math.inf, margin_db))


@compiled
def _write_gains(context: Context, outcome: Outcome, served: Mask, address: int, size: int) -> None:
    basis, row = context.basis, context.canvas.scratch.row
    gains = measure(context.canvas, basis, outcome.alpha).gains
    per_u1, per_u2 = basis.norm1 * basis.unit, basis.norm2 * basis.unit
    # `row` may be shorter than four, but what follows it in the scratch is no longer needed.
    row[0] = where(served, stretch(per_u1 * basis.norm1, gains.echo1), complex_zero())
    row[1] = where(served, stretch(per_u1 * basis.norm2, gains.link1), complex_zero())
    row[2] = where(served, stretch(per_u2 * basis.norm1, gains.link2), complex_zero())
    row[3] = where(served, stretch(per_u2 * basis.norm2, gains.echo2), complex_zero())
    store_row(np.float64, (address, slot.GAINS_BYTES, size), 4, row)


@inlined
def _prefetch(job: Job, block: Block) -> None:
    """Fetch this block's matrices and the next one's channels while the arithmetic runs."""
    buffers, (start, size) = job.buffers, block
    matrix = job.antennas * job.antennas * sample_bytes(job.matrix_format)
    channel = job.antennas * sample_bytes(job.channel_format)
    prefetch(buffers.matrices + start * matrix, size * matrix)
    prefetch(buffers.channel1 + (start + size) * channel, size * channel)
    prefetch(buffers.channel2 + (start + size) * channel, size * channel)


@inlined
def solve_block(job: Job, block: Block, scratch: Scratch) -> None:
    values, valid = read_values(job, block)
    link, basis, finite = reduce_block(job, block, values, scratch)
    canvas = Canvas(scratch, job.antennas, job.matrix_format)
    context = Context(canvas, basis, link, has_flag(job, slot.IGNORE_ECHO))
    active = read_active(job, block)
    status = where(is_feasible(link), OK, full(INFEASIBLE))
    status = where(~active, SKIPPED, where(~(valid & finite), INVALID, status))

    _prefetch(job, block)
    problem, limit = problem_for(link), values.max_power_watts / basis.watts
    plan, status = _plan(job, context, problem, status, limit)
    verdict = _deliver(job, context, problem, plan, status, limit)
    if has_flag(job, slot.BEST_EFFORT):
        budget = minimum(values.max_power_watts, job.max_slot_power_watts) / basis.watts
        needy = active & valid & finite & ~(verdict.status == OK) & (budget < math.inf)
        if any_lane(needy):
            verdict = _rescue(context, verdict, needy, budget, has_flag(job, slot.SCALE_ONLY))

    outcome, buffers = verdict.outcome, job.buffers
    served = (verdict.status == OK) | (verdict.status == BEST_EFFORT)
    _write_figures(job, block, values, verdict, plan.bound, basis.watts)
    write_matrices(canvas, basis, outcome.alpha, outcome.q15_scale, served, buffers.matrices, block)
    if has_flag(job, slot.RETURN_GAINS):
        address = buffers.gains + block.start * slot.GAINS_BYTES
        _write_gains(context, outcome, served, address, block.size)
