"""What a block's rows request of the shared limits, given their matrices' directions."""

import math
from typing import NamedTuple

from relayd.jit.llvm import inlined, not_inlined
from relayd.jit.pointers import Pointer
from relayd.jit.vectors import Floats, Mask, full, maximum, sqrt, where
from relayd.model import slot
from relayd.solver.allocation import policies
from relayd.solver.allocation.workspace import Shape, SlotPlan, Workspace, loads_of, total_index
from relayd.solver.antennas.delivery import POWER_GUARD
from relayd.solver.antennas.scratch import Scratch
from relayd.solver.antennas.subspace import Subspace
from relayd.solver.antennas.weighting import antenna_loads
from relayd.solver.inputs import KernelArguments, has_flag
from relayd.solver.reduced.algebra import Matrix, scale_matrix
from relayd.solver.reduced.cone import CAPPED, MAX_MIN
from relayd.solver.reduced.problem import power_of
from relayd.solver.reduced.robust import RobustProblem
from relayd.solver.reduced.service import in_watts, need_of, shortfall_at, shortfalls_of, unit_gram


class WeightedRows(NamedTuple):
    """A block's problems under some weights."""

    robust: RobustProblem
    scratch: Scratch  # which holds the send beams
    down: Subspace
    watts: Floats  # the watts that the problems' power is counted in
    limit_watts: Floats  # the limit on each row's true watts


class Direction(NamedTuple):
    """What a row would send, and what it is allowed to be."""

    alpha: Matrix
    is_at_need: Mask  # α just meets the targets as it stands
    may_be_ok: Mask
    may_fall_short: Mask


class Request(NamedTuple):
    shape: Shape
    watts: Floats  # weighted, and zero if the direction will not do
    deficit: Floats
    need_watts: Floats  # true, or infinite


@inlined
def may_fall_short(args: KernelArguments, workspace: Workspace, was_ok: Mask) -> Mask:
    """A policy that sends whole rows gives best effort only to those that were never OK."""
    resizes: bool = policies.resizes_rows(workspace.policy)
    return (~was_ok & has_flag(args, slot.BEST_EFFORT_FLAG)) | resizes


@inlined
def criterion_of(workspace: Workspace) -> int:
    return CAPPED if policies.stops_at_targets(workspace.policy) else MAX_MIN


@inlined
def weighted_sum(workspace: Workspace, loads: Pointer[Floats]) -> Floats:
    total = full(0.0)
    for m in range(workspace.antennas):
        root = workspace.weights.inverse_roots[m]
        total += loads[m] * (1.0 / (root * root) if root else 0.0)
    return total


@not_inlined
def request_for(
    workspace: Workspace, rows: WeightedRows, direction: Direction, loads: Pointer[Floats]
) -> Request:
    """This also fills `loads` with what each weighted watt adds to each antenna's sum."""
    alpha = direction.alpha
    geometry = rows.robust.link.geometry
    power = true_power = weighted_power = power_of(geometry, alpha)
    gram = unit_gram()
    if workspace.antennas:
        gram = antenna_loads(loads, rows.scratch, rows.down, geometry, alpha)
        weighted_power = weighted_sum(workspace, loads)
        per_weighted = 1.0 / weighted_power
        true_power = full(0.0)
        for m in range(workspace.antennas):
            true_power += loads[m]
            loads[m] = loads[m] * per_weighted
    watts = weighted_power * rows.watts
    price = weighted_power / true_power
    shortfalls = in_watts(shortfalls_of(rows.robust, alpha, gram), watts / power)
    need = where(direction.is_at_need, watts, need_of(shortfalls))
    limit = rows.limit_watts * price

    stops: bool = policies.stops_at_targets(workspace.policy)
    fits = need <= limit * POWER_GUARD  # a need that is at its limit may have been rounded over it
    is_ok = direction.may_be_ok & (need > 0.0) & (need < math.inf) & fits & stops
    deficit = shortfall_at(shortfalls, limit)
    is_bounded = (limit < math.inf) | policies.resizes_rows(workspace.policy)
    is_short = direction.may_fall_short & (deficit < math.inf) & (limit > 0.0) & is_bounded
    is_short = is_short & (watts > 0.0) & (watts < math.inf)
    # A plan that is at its need stays as it is, since scaling would only add rounding.
    alpha = where(is_ok & ~direction.is_at_need, scale_matrix(sqrt(need / watts), alpha), alpha)
    return Request(
        shape=Shape(alpha, where(is_ok, need, watts), price, shortfalls),
        watts=where(is_ok, need, where(is_short, limit, full(0.0))),
        deficit=where(is_short & ~is_ok, maximum(deficit, 1e-300), full(0.0)),
        need_watts=need / price,
    )


@inlined
def store_request(
    workspace: Workspace, plan: SlotPlan, index: int, request: Request, loads: Pointer[Floats]
) -> None:
    zero = full(0.0)
    sends = request.watts > 0.0
    plan.shapes[index] = request.shape
    plan.requests[index] = request.watts
    plan.deficits[index] = request.deficit
    stored = loads_of(workspace, plan, index)
    for m in range(workspace.antennas):
        stored[m] = where(sends, loads[m], zero)
    stored[total_index(workspace)] = where(sends, 1.0 / request.shape.price, zero)
