"""How well the rows would be served under the present weights, and what better ones could gain."""

import math
from typing import NamedTuple

from relayd.jit.llvm import inlined, not_inlined
from relayd.jit.memory import stack_array
from relayd.jit.pointers import Pointer
from relayd.model.fields import MAX_ANTENNAS, Q15
from relayd.solver.allocation.muting import (
    COUNT,
    admit_in_order,
    fill_in_order,
    sort_rows,
    sum_classes,
)
from relayd.solver.allocation.pass_kinds import PLAN, REBALANCE, Pass
from relayd.solver.allocation.sharing import (
    fits,
    has_hopeless_rows,
    highest_cap,
    mean_margin_db,
    sum_at_cap,
    useful_cap,
)
from relayd.solver.allocation.workspace import (
    Workspace,
    copy_numbers,
    total_index,
    weighted_index,
)
from relayd.solver.antennas.delivery import rounding
from relayd.solver.inputs import KernelArguments

MOST_SUMS = MAX_ANTENNAS + 2
# The duality gap at which weights are good enough, as a share of the power. Where every row is
# served that is 0.035 dB of power, and under a cap it is at most 0.09 dB of the mean margin.
POWER_GAP = 0.008
_MARGIN_GAP = 0.02
# What a shape planned for another cap loses, as a share of its SINR, for each neper between them.
_RESIZING_LOSS = 0.1
# Rounding, and its repair, seldom add more than these shares to a sum.
_FLOAT_ALLOWANCE = 2e-5
_Q15_ALLOWANCE = 5e-4
# Q15 also adds noise to each antenna, at most about this many times the bound on rounding.
_Q15_NOISE = 1.5
# An antenna with room to spare is expected to take at most this many times its present load.
_MOST_GROWTH = 2.0
# Less power only decides between weights that serve equally well.
_POWER_WORTH = 1e-6


class Assessment(NamedTuple):
    cap: float  # the highest at which everything fits; infinite under `mute`
    merit: float  # more is better: under `share` the mean margin in dB, under `mute` a row count
    wanted_cap: float  # the cap for which the workspace's `wanted` holds the sums
    demand_watts: float  # what the rows would send with no shared limit, weighted
    all_fit: bool  # no row has to give way
    may_all_fit: bool  # under `share`: other weights might serve every row in full
    is_settled: bool  # no other weights would gain anything worth a pass


@inlined
def as_settled(assessment: Assessment) -> Assessment:
    return Assessment(
        cap=assessment.cap,
        merit=assessment.merit,
        wanted_cap=assessment.wanted_cap,
        demand_watts=assessment.demand_watts,
        all_fit=assessment.all_fit,
        may_all_fit=assessment.may_all_fit,
        is_settled=True,
    )


@inlined
def set_rooms(args: KernelArguments, workspace: Workspace, sums: Pointer[float]) -> None:
    """Leave room for rounding, if the antennas send about these sums or else their limits."""
    n = workspace.antennas
    is_q15 = args.matrix_format == Q15
    total = 0.0
    for m in range(n):
        total += min(sums[m], workspace.limits[m])
    total = min(total, workspace.limits[total_index(workspace)])
    noise = _Q15_NOISE * rounding(Q15, n) * math.sqrt(total / max(n, 1)) if is_q15 else 0.0
    for index in range(weighted_index(workspace) + 1):
        limit = workspace.limits[index]
        # To round is at most to double.
        amplitude = max(1.0 - noise / math.sqrt(limit), 0.5) if index < n and limit else 1.0
        allowance = _Q15_ALLOWANCE if is_q15 else _FLOAT_ALLOWANCE
        workspace.rooms[index] = limit * amplitude * amplitude * (1.0 - allowance)


@inlined
def _pool_rooms(workspace: Workspace, demand: Pointer[float], pooled: Pointer[float]) -> None:
    """One room for the weighted total, in place of one for each antenna."""
    weighted = 0.0
    for m in range(workspace.antennas):
        room = min(workspace.rooms[m], _MOST_GROWTH * demand[m])
        weighted += math.exp(workspace.log_weights[m]) * room
        pooled[m] = math.inf
    pooled[total_index(workspace)] = workspace.rooms[total_index(workspace)]
    pooled[weighted_index(workspace)] = weighted


@inlined
def _duality_gap(workspace: Workspace, all_fit: bool) -> float:
    """The weighted watts that go unused, where using them would help."""
    gap = all_rooms = 0.0
    for m in range(workspace.antennas):
        all_rooms += workspace.rooms[m]
        if workspace.log_weights[m] > 0.0:
            gap += math.expm1(workspace.log_weights[m]) * (workspace.rooms[m] - workspace.sent[m])
    if all_fit:
        return gap
    total = total_index(workspace)
    return gap + min(all_rooms, workspace.rooms[total]) - workspace.sent[total]


@inlined
def _power_merit(workspace: Workspace) -> float:
    return -_POWER_WORTH * math.log(max(workspace.sent[total_index(workspace)], 1e-300))


@inlined
def _assess_sharing(args: KernelArguments, workspace: Workspace, this_pass: Pass) -> Assessment:
    demand = stack_array(0.0, MOST_SUMS)
    pooled = stack_array(0.0, MOST_SUMS)
    weighted = weighted_index(workspace)
    useful = useful_cap(workspace)
    sum_at_cap(workspace, useful, demand)
    set_rooms(args, workspace, demand)
    cap = highest_cap(workspace, workspace.rooms, this_pass.cap)
    all_fit = cap >= useful
    wanted_cap = useful
    if all_fit:
        copy_numbers(workspace.sent, demand, weighted + 1)
        copy_numbers(workspace.wanted, demand, weighted + 1)
    else:
        sum_at_cap(workspace, cap, workspace.sent)
        _pool_rooms(workspace, demand, pooled)
        wanted_cap = min(highest_cap(workspace, pooled, cap), useful)
        sum_at_cap(workspace, wanted_cap, workspace.wanted)
    margin_db, capped_share = mean_margin_db(workspace, cap)

    gap = _duality_gap(workspace, all_fit)
    loss = 0.0
    if this_pass.kind != REBALANCE and cap < math.inf:
        planned_cap = this_pass.cap if this_pass.kind == PLAN else math.inf
        loss = _RESIZING_LOSS * capped_share * abs(math.log(cap / planned_cap))
    is_overloaded = not all_fit and demand[weighted] > workspace.sent[weighted] + gap
    # Only on exact channels is a plan the least that a row can take, and an overload a proof.
    may_all_fit = not (is_overloaded or args.has_errors or has_hopeless_rows(workspace))
    if all_fit:
        is_settled = gap <= POWER_GAP * demand[total_index(workspace)] and loss <= _MARGIN_GAP
    else:
        is_settled = is_overloaded and gap / workspace.sent[weighted] + loss <= _MARGIN_GAP
    return Assessment(
        cap=cap,
        merit=margin_db + _power_merit(workspace),
        wanted_cap=wanted_cap,
        demand_watts=demand[weighted],
        all_fit=all_fit,
        may_all_fit=may_all_fit,
        is_settled=is_settled,
    )


@inlined
def _assess_muting(args: KernelArguments, workspace: Workspace, this_pass: Pass) -> Assessment:
    demand = stack_array(0.0, MOST_SUMS)
    pooled = stack_array(0.0, MOST_SUMS)
    weighted = weighted_index(workspace)
    ok_rows, best_effort_rows = sum_classes(workspace, this_pass.lowest_class, demand)
    set_rooms(args, workspace, demand)
    all_fit = fits(workspace, demand, workspace.rooms)
    wanted_cap = math.inf
    next_share = 0.0
    if all_fit:
        copy_numbers(workspace.sent, demand, weighted + 1)
        copy_numbers(workspace.wanted, demand, weighted + 1)
        is_settled = _duality_gap(workspace, True) <= POWER_GAP * demand[total_index(workspace)]
    else:
        count = this_pass.sorted_rows or sort_rows(args, workspace, this_pass.lowest_class)
        most_rows = ok_rows + best_effort_rows
        admission = admit_in_order(args, workspace, count, math.inf, COUNT)
        ok_rows, best_effort_rows, next_share = admission
        # No weights serve more rows than would fit if the antennas pooled all their room.
        _pool_rooms(workspace, workspace.rooms, pooled)
        if not fits(workspace, demand, pooled):
            most_rows, _ = fill_in_order(workspace, count, pooled, workspace.wanted)
        is_settled = ok_rows + best_effort_rows >= most_rows
        _pool_rooms(workspace, demand, pooled)
        if fits(workspace, demand, pooled):
            copy_numbers(workspace.wanted, demand, weighted + 1)
        else:
            _, wanted_cap = fill_in_order(workspace, count, pooled, workspace.wanted)

    # All best-effort rows together, and part of the next row, are worth less than one OK row.
    merit = ok_rows + (best_effort_rows + next_share) / (workspace.rows + 1)
    return Assessment(
        cap=math.inf,
        merit=merit + _power_merit(workspace) / (workspace.rows + 1),
        wanted_cap=wanted_cap,
        demand_watts=demand[weighted],
        all_fit=all_fit,
        may_all_fit=False,
        is_settled=is_settled,
    )


@not_inlined
def assess(args: KernelArguments, workspace: Workspace, this_pass: Pass) -> Assessment:
    """After a pass. This also fills the workspace's `rooms`, `sent` and `wanted`."""
    if workspace.shares:
        return _assess_sharing(args, workspace, this_pass)
    return _assess_muting(args, workspace, this_pass)
