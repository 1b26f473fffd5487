"""What a block's rows ask of the shared limits, given their directions under some weights."""

import math
from typing import NamedTuple

from relayd.jit.llvm import inlined, not_inlined
from relayd.jit.vectors import Floats, Mask, any_row, full, minimum, where
from relayd.solver.allocation.pass_kinds import REBALANCE, Pass
from relayd.solver.allocation.sensitivity import (
    RowLoads,
    SensitivityMemory,
    add_sensitivities,
    share_among_antennas,
)
from relayd.solver.allocation.workspace import Demand, Workspace, loads_of, total_index
from relayd.solver.antennas.scratch import Scratch
from relayd.solver.antennas.subspace import Subspace
from relayd.solver.reduced.algebra import Matrix
from relayd.solver.reduced.robust import RobustProblem
from relayd.solver.reduced.service import Shortfalls, in_watts, need_of, shortfall_at, shortfalls_of
from relayd.solver.statuses import BEST_EFFORT, OK, OVER_SLOT_LIMIT

# The smoothed step from admitted to muted is 1/(1 + (claim/cap)^8), which is about 1 dB wide.
_EDGE_SQUARINGS = 3
_EDGE_SLOPE = float(2**_EDGE_SQUARINGS)
_FAR_OVER_CAP = 1e6


class WeightedRows(NamedTuple):
    """A block's problems under some weights."""

    robust: RobustProblem
    down: Subspace
    watts: Floats  # the weighted watts that the problem's power is counted in
    limit_watts: Floats  # the limit on each row's true watts
    is_unweighted: Mask


class Offer(NamedTuple):
    """All that follows from a direction."""

    demand: Demand
    loads: RowLoads
    shortfalls: Shortfalls  # for a power in weighted watts


class Direction(NamedTuple):
    """What a row would send, and what it is allowed to be."""

    alpha: Matrix
    need: Floats  # in the problem's units; NaN to work it out from α
    may_be_ok: Mask
    may_fall_short: Mask


@not_inlined
def demand_for(
    workspace: Workspace,
    memory: SensitivityMemory,
    scratch: Scratch,
    rows: WeightedRows,
    direction: Direction,
    reported_watts: Floats,
) -> Offer:
    geometry = rows.robust.link.geometry
    loads = share_among_antennas(
        memory.shares, workspace.inverse_roots, scratch, rows.down, geometry, direction.alpha
    )
    shortfalls = shortfalls_of(rows.robust, direction.alpha, loads.gram)
    need = where(direction.need >= 0.0, direction.need, need_of(shortfalls))
    true_watts = rows.watts * loads.total
    weighted_watts = rows.watts * loads.weighted
    need_watts = need * true_watts
    is_ok = direction.may_be_ok & (need_watts <= rows.limit_watts)
    is_ok = is_ok & (need_watts > 0.0) & (need * weighted_watts < math.inf)
    claim = minimum(need * weighted_watts, rows.limit_watts * (loads.weighted / loads.total))
    if not workspace.shares:
        claim = where(is_ok, claim, rows.limit_watts * (loads.weighted / loads.total))

    shortfalls = in_watts(shortfalls, weighted_watts)
    has_signal = (shortfall_at(shortfalls, claim) < math.inf) & (claim > 0.0)
    is_short = direction.may_fall_short & has_signal & ((claim < math.inf) | workspace.shares)
    if not workspace.shares and any_row(rows.is_unweighted):
        # No weights can move such a row off an antenna that it overloads by itself.
        for m in range(workspace.antennas):
            load = claim * (memory.shares[m].load / loads.weighted)
            can_fit = ~rows.is_unweighted | (load <= workspace.limits[m])
            is_ok = is_ok & can_fit
            is_short = is_short & can_fit
    status = where(is_ok, OK, where(is_short, BEST_EFFORT, full(OVER_SLOT_LIMIT)))
    claim = where(is_ok | is_short, claim, full(0.0))
    return Offer(Demand(status, claim, reported_watts), loads, shortfalls)


@inlined
def _expected_watts(workspace: Workspace, demand: Demand, this_pass: Pass) -> tuple[Floats, Floats]:
    """About what each row will send, and the share by which the cap cuts that as its claim grows.

    These only weight the rows in the Newton step's derivatives.
    """
    zero = full(0.0)
    if workspace.shares:
        watts = minimum(demand.claim, this_pass.cap)
        elasticity = where(demand.claim > this_pass.cap, 1.0, zero)
    else:
        # A row over the cap is muted. Derivatives need that step smoothed.
        ratio = minimum(demand.claim / this_pass.cap, _FAR_OVER_CAP)
        for _ in range(_EDGE_SQUARINGS):
            ratio = ratio * ratio
        admitted = 1.0 / (1.0 + ratio)
        watts = demand.claim * admitted
        elasticity = zero if this_pass.kind == REBALANCE else _EDGE_SLOPE * (1.0 - admitted)
    counts = (demand.status == OK) | (demand.status == this_pass.lowest_class)
    return where(counts & (watts < math.inf), watts, zero), elasticity


@not_inlined
def enter_demand(
    workspace: Workspace,
    memory: SensitivityMemory,
    index: int,
    rows: WeightedRows,
    offer: Offer,
    this_pass: Pass,
) -> None:
    """Store what `demand_for` found for block `index`, and add it to the chunk's sums."""
    demand, loads, shortfalls = offer
    zero = full(0.0)
    claims = demand.claim > 0.0
    per_weighted = 1.0 / loads.weighted
    workspace.demands[index] = demand
    if workspace.shares:
        workspace.shortfalls[index] = shortfalls
    else:
        workspace.misses[index] = shortfall_at(shortfalls, demand.claim)
    for m in range(workspace.antennas):
        loads_of(workspace, m)[index] = where(claims, memory.shares[m].load * per_weighted, zero)
    totals = loads_of(workspace, total_index(workspace))
    totals[index] = where(claims, loads.total * per_weighted, zero)

    watts, elasticity = _expected_watts(workspace, demand, this_pass)
    power = where(claims, watts * per_weighted, zero)
    responds = where(rows.is_unweighted, 0.0, power)
    capped = where(responds > 0.0, responds * elasticity, zero)
    add_sensitivities(
        memory,
        workspace.antennas,
        rows.robust.link.geometry,
        loads.covariance,
        power,
        responds,
        capped,
        this_pass.kind != REBALANCE,
    )
