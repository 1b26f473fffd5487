"""One block of rows, from its channels to its statuses, matrices and figures.

Every choice is made row by row with masks. A stage is skipped only when no row of the block
needs it, so a row's answer never depends on its neighbours.
"""

import math
from typing import Any, NamedTuple

from relayd.jit.llvm import WIDTH, inlined
from relayd.jit.memory import prefetch
from relayd.jit.vectors import Floats, Mask, any_row, full, minimum, where
from relayd.model import slot
from relayd.model.fields import Q15
from relayd.model.slot import sample_bytes
from relayd.solver.antennas.delivery import (
    POWER_GUARD,
    Context,
    Precoder,
    predict,
    quantise_and_verify,
    quantise_and_verify_not_inlined,
)
from relayd.solver.antennas.expansion import MatrixOutput, plan_loads, write_matrices
from relayd.solver.antennas.reduction import FrontEnd, errors_in_subspaces, reduce_block
from relayd.solver.antennas.scratch import Antennas, Rows, Scratch
from relayd.solver.antennas.whitening import NoiseFactor, factorise, white_noise
from relayd.solver.inputs import (
    Block,
    KernelArguments,
    Values,
    has_flag,
    has_two_subspaces,
    read_active,
    read_values,
)
from relayd.solver.reduced.guarantee import CsiError, Uncertainty, is_uncertain
from relayd.solver.reduced.optimum import Plan
from relayd.solver.reduced.problem import is_feasible
from relayd.solver.slots import ledger as book
from relayd.solver.slots.ledger import BOUNDLESS, Draft, Ledger, columns_of, enter_shares, no_draft
from relayd.solver.slots.planning import plan_effort, plan_rows, replan_rows, resize_effort
from relayd.solver.slots.results import (
    RowResult,
    clear_matrices,
    is_served,
    write_figures,
    write_gains,
)
from relayd.solver.slots.sweeps import Sweep
from relayd.solver.statuses import (
    BEST_EFFORT,
    IMPRECISE,
    INFEASIBLE,
    INVALID,
    OK,
    OVER_POWER_LIMIT,
    SKIPPED,
)


class Desk(NamedTuple):
    """What the blocks of a sweep have in common."""

    sweep: Sweep
    ledger: Ledger
    shares: bool
    scratch: Scratch
    loads: Any
    cholesky: Antennas
    noise_factor: Any  # the slot's one NoiseFactor, if it has one
    discounts: Any


@inlined
def _noise_factor(args: KernelArguments, block: Block, desk: Desk, values: Values) -> NoiseFactor:
    row_bytes = 16 * args.antennas * args.antennas
    if not args.buffers.covariance:
        return white_noise(values.relay_noise_watts)
    if args.sizes[slot.COVARIANCE] == row_bytes:
        return desk.noise_factor[0]  # type: ignore[no-any-return]
    rows = Rows(args.buffers.covariance + block.start * row_bytes, row_bytes, block.size)
    return factorise(rows, args.antennas, desk.cholesky)


@inlined
def _prefetch(args: KernelArguments, block: Block, delivers: bool) -> None:
    """Fetch this block's matrices and the next one's channels while the arithmetic runs."""
    buffers, (start, size) = args.buffers, block
    matrix = args.antennas * args.antennas * sample_bytes(args.matrix_format)
    channel = args.antennas * sample_bytes(args.channel_format)
    prefetch(buffers.matrices + start * matrix, size * matrix if delivers else 0)
    prefetch(buffers.channel1 + (start + size) * channel, size * channel)
    prefetch(buffers.channel2 + (start + size) * channel, size * channel)


@inlined
def _read(
    args: KernelArguments, block: Block, desk: Desk, pinned: Mask
) -> tuple[Values, Context, Floats]:
    """The block's values, its reduced problem, and the statuses that these alone decide."""
    (values, valid), buffers, priced = (
        read_values(args, block),
        args.buffers,
        desk.sweep.priced,
    )
    noise_factor, coloured, zero = (
        _noise_factor(args, block, desk, values),
        buffers.covariance != 0,
        full(0.0),
    )
    front = FrontEnd(coloured, desk.cholesky, noise_factor, priced, desk.discounts, pinned)
    link, basis = reduce_block(args, block, values, front, desk.scratch)

    errors = CsiError(zero, zero), CsiError(zero, zero)
    if args.has_errors:
        errors = errors_in_subspaces(values, basis)
    reciprocal = (
        noise_factor.white & (pinned | (not priced)) & (buffers.downlink1 | buffers.downlink2 == 0)
    )
    echo = 0.0 if has_flag(args, slot.IGNORE_ECHO_FLAG) else 1.0
    uncertainty = Uncertainty(errors[0], errors[1], where(reciprocal, 1.0, zero), echo)
    target = args.matrix_format, buffers.matrices, block
    output = MatrixOutput(
        desk.scratch, *target, coloured, desk.cholesky, noise_factor.trace, desk.loads
    )

    feasible = is_feasible(link) & (basis.down.norm1 > 0.0) & (basis.down.norm2 > 0.0)
    valid = valid & noise_factor.usable & basis.up.finite & basis.down.finite
    status = where(~valid, INVALID, where(feasible, OK, full(INFEASIBLE)))
    return (
        values,
        Context(output, basis, link, uncertainty),
        where(~read_active(args, block), SKIPPED, status),
    )


@inlined
def _deliver(
    args: KernelArguments,
    desk: Desk,
    context: Context,
    order: Precoder,
    planned: RowResult,
    limit: Floats,
    safe: Mask,
) -> RowResult:
    """Write the matrices and the gains."""
    (output, basis, link, _), status = context, planned.status
    spends = order.budget < math.inf
    drawn = spends | (status == OK)
    needs_verification = spends | (drawn & ~safe)
    if not (
        any_row(needs_verification)
        or has_flag(args, slot.RETURN_GAINS_FLAG)
        or args.matrix_format == Q15
    ):
        write_matrices(output, basis, order.alpha, drawn)
        return planned

    if args.is_fast_path:
        delivery = quantise_and_verify(context, order, drawn, needs_verification)
    else:
        delivery = quantise_and_verify_not_inlined(context, order, drawn, needs_verification)
    measured, watts = delivery.metrics, delivery.metrics.power * basis.watts
    holds = delivery.holds & (watts < math.inf) & (watts > 0.0)
    meets = (measured.sinr1 >= link.receiver1.target) & (measured.sinr2 >= link.receiver2.target)
    judged = where(measured.power * POWER_GUARD > limit, OVER_POWER_LIMIT, full(OK))
    judged = where(spends & ~meets, BEST_EFFORT, judged)
    verdict = where(needs_verification & holds, RowResult(judged, measured, full(0.0)), planned)
    status = where(needs_verification & ~holds & (status == OK), IMPRECISE, verdict.status)
    if any_row(drawn & ~is_served(status)):
        clear_matrices(args, output.block, drawn & ~is_served(status))
    if has_flag(args, slot.RETURN_GAINS_FLAG):
        write_gains(args, output.block, basis, delivery, is_served(status))
    return RowResult(status, verdict.metrics, verdict.error_bound)


@inlined
def _enter(
    desk: Desk, index: int, status: Floats, watts: Floats, need: Floats, most: Floats
) -> None:
    columns, zero = columns_of(desk.ledger, index), full(0.0)
    served = is_served(status) & (watts < math.inf)
    watts, short = where(served, watts, zero), served & (status == BEST_EFFORT)
    claim = minimum(minimum(need, most), BOUNDLESS) if desk.shares else full(BOUNDLESS)
    columns[book.STATUS], columns[book.WATTS] = status, watts
    columns[book.NEED], columns[book.CLAIM] = where(short, need, watts), where(short, claim, watts)
    enter_shares(desk.ledger, index, desk.loads, served)


@inlined
def _draft(
    args: KernelArguments,
    desk: Desk,
    index: int,
    context: Context,
    status: Floats,
    limit: Floats,
) -> Draft:
    """The block's plan in this sweep, whose power is in true watts even under prices."""
    (output, basis, link, _), sweep = context, desk.sweep
    old = no_draft() if sweep.is_first else desk.ledger.drafts[index]
    plan = old.plan
    is_cold = sweep.is_first or has_flag(args, slot.SCALE_ONLY_FLAG | slot.FREE_SIGN_FLAG)
    if not sweep.plans:
        status = old.status
    elif is_cold or any_row(
        (status == OK) & ~(is_uncertain(context.uncertainty) & (old.pinned == 0.0))
    ):
        plan, status = plan_rows(
            args, context, has_two_subspaces(args, sweep.priced), status, limit
        )
    else:
        plan, status = replan_rows(args, context, old.plan, old.status)
    if sweep.is_first:
        servable = where((status == OK) & (plan.power <= limit), 1.0, full(0.0))
        return Draft(status, plan, old.effort, plan.bound, basis.unit, servable, old.pinned)
    power, ratio = plan.power, old.first_unit / basis.unit
    if sweep.priced:
        power = plan_loads(output.scratch, basis, link.geometry, plan.alpha, desk.loads)
    lost = (old.servable > 0.0) & ~((status == OK) & (power <= limit)) & sweep.plans
    plan, pinned = (
        Plan(plan.alpha, power, old.first_bound * ratio * ratio),
        where(lost, 1.0, old.pinned),
    )
    return Draft(status, plan, old.effort, old.first_bound, old.first_unit, old.servable, pinned)


@inlined
def _forecast(context: Context, draft: Draft, limit: Floats) -> tuple[RowResult, Mask]:
    """The verdict before rounding, and where rounding cannot change it."""
    status, power = draft.status, draft.plan.power
    metrics, error_bound, safe = predict(context, draft.plan.alpha, power)
    watts = power * context.basis.watts
    status = where((status == OK) & ~((watts < math.inf) & (watts > 0.0)), IMPRECISE, status)
    far_over = power * (1.0 - minimum(error_bound, 0.01)) > limit
    status = where((status == OK) & far_over, OVER_POWER_LIMIT, status)
    safe = (
        safe & (power * (POWER_GUARD + error_bound) <= limit) & ~is_uncertain(context.uncertainty)
    )
    return RowResult(status, metrics, error_bound), safe


@inlined
def _budget(
    args: KernelArguments, desk: Desk, values: Values, context: Context, status: Floats
) -> Floats:
    """What a row may spend on best effort; infinite if it is to get none."""
    if not (desk.shares or has_flag(args, slot.BEST_EFFORT_FLAG)):
        return full(math.inf)
    level, limits = (
        desk.sweep.level if desk.shares else args.max_slot_power_watts,
        desk.ledger.limits,
    )
    if desk.shares and desk.sweep.is_first:
        # Until there is a level, an even share stands in.
        level = limits[0] / args.rows
        for index in range(1, desk.ledger.antennas + 1):
            level = min(level, limits[index] * desk.ledger.antennas / args.rows)
    geometry, first, second = context.link
    usable = ~((status == INVALID) | (status == SKIPPED)) & (first.noise + second.noise < math.inf)
    usable = usable & (geometry.snr1 > 0.0) & (geometry.snr2 > 0.0)
    return where(~usable, math.inf, minimum(values.max_power_watts, level) / context.basis.watts)


@inlined
def _order(
    args: KernelArguments,
    desk: Desk,
    context: Context,
    draft: Draft,
    budget: Floats,
    needy: Mask,
) -> Precoder:
    """The plan, or for the needy rows best effort."""
    order = Precoder(draft.plan.alpha, full(1.0), full(math.inf))
    if not any_row(needy):
        return order
    if desk.ledger.antennas and desk.sweep.delivers:
        # A new shape would load the antennas otherwise than the level was found for.
        last = where(
            draft.effort.budget < math.inf,
            draft.effort,
            Precoder(order.alpha, order.factor, draft.plan.power),
        )
        resized, is_near = resize_effort(last, budget)
        is_near = is_near & ((draft.status == OK) | (draft.effort.budget < math.inf))
        order, needy = where(needy & is_near, resized, order), needy & ~is_near
    if any_row(needy):
        effort = plan_effort(context, args.flags, desk.sweep.priced, budget, needy, draft.effort)
        order = where(needy & (effort.factor > 0.0), effort, order)
    return order


@inlined
def _keep(desk: Desk, index: int, draft: Draft, order: Precoder) -> None:
    status, plan, _, bound, unit, servable, pinned = draft
    desk.ledger.drafts[index] = Draft(status, plan, order, bound, unit, servable, pinned)


@inlined
def solve_block(args: KernelArguments, block: Block, desk: Desk) -> bool:
    """False if the block must be solved again, because it has pinned some of its rows."""
    sweep, ledger, index = desk.sweep, desk.ledger, block.start // WIDTH
    pinned = full(0.0) if sweep.is_first else ledger.drafts[index].pinned
    values, context, status = _read(args, block, desk, pinned > 0.0)
    _prefetch(args, block, sweep.delivers)
    watts, limit = context.basis.watts, values.max_power_watts / context.basis.watts
    draft = _draft(args, desk, index, context, status, limit)
    if any_row(draft.pinned > pinned):
        _keep(desk, index, draft, draft.effort)
        return False

    planned, safe = _forecast(context, draft, limit)
    need = draft.plan.power * watts
    need = where((draft.status == OK) & (need > 0.0), need, full(math.inf))
    budget = _budget(args, desk, values, context, status)
    needy = (budget < math.inf) & (~(planned.status == OK) | (need > sweep.level))
    verdict = planned
    for _ in range(2):
        order = _order(
            args, desk, context, draft, budget, needy & (sweep.delivers or ledger.antennas > 0)
        )
        if not sweep.delivers:
            break
        verdict = _deliver(args, desk, context, order, planned, limit, safe & (ledger.blocks == 0))
        # Rounding can fail a plan that was only just within reach.
        failed = (budget < math.inf) & ~needy & ~(verdict.status == OK)
        if not any_row(failed):
            break
        needy = needy | failed

    if sweep.delivers:
        write_figures(args, block, values, verdict, draft.plan.bound, watts)
        status, power = verdict.status, verdict.metrics.power
    else:
        spends = order.budget < math.inf if ledger.antennas else needy
        status, power = (
            where(spends, BEST_EFFORT, planned.status),
            where(spends, budget, draft.plan.power),
        )
        if ledger.antennas:
            plan_loads(desk.scratch, context.basis, context.link.geometry, order.alpha, desk.loads)
    if ledger.blocks:
        _keep(desk, index, draft, order)
        _enter(desk, index, status, power * watts, need, values.max_power_watts)
    return True
