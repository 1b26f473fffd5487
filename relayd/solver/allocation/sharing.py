"""The policy `share`: one cap on every row's weighted power."""

import math

from relayd.jit.decibels import to_db
from relayd.jit.llvm import inlined, not_inlined
from relayd.jit.pointers import Pointer
from relayd.jit.vectors import count_rows, full, largest_row, maximum, minimum, sum_rows, where
from relayd.solver.allocation.workspace import Workspace, loads_of, weighted_index
from relayd.solver.reduced.service import shortfall_at

# Each of Newton's steps halves the rows at the cap or the room that is left, so this is plenty.
_MOST_STEPS = 40
# A step that raises the cap by less than this share is the last.
_LAST_STEP = 1e-4
# With this many times the power at which its two noises are equal, a row is within 0.04 dB of
# all that any power could give it.
_SATURATED = 100.0
# What a row that the weights leave with no signal counts for, in dB.
_LOST_DB = -300.0


@inlined
def _below_and_at(workspace: Workspace, index: int, cap: float) -> tuple[float, float]:
    """A sum's part from the rows within the cap, and its part from the others for each watt."""
    zero = full(0.0)
    below = at = zero
    is_weighted = index == weighted_index(workspace)
    loads = loads_of(workspace, 0 if is_weighted else index)
    for block in range(workspace.blocks):
        claim = workspace.demands[block].claim
        load = full(1.0) if is_weighted else loads[block]
        is_within = (claim <= cap) & (claim < math.inf)
        below += where(is_within, claim, zero) * load
        at += where(is_within, zero, load)
    return sum_rows(below), sum_rows(at)


@not_inlined
def sum_at_cap(workspace: Workspace, cap: float, sums: Pointer[float]) -> None:
    for index in range(weighted_index(workspace) + 1):
        below, at = _below_and_at(workspace, index, cap)
        sums[index] = below + cap * at if at > 0.0 else below


@inlined
def has_hopeless_rows(workspace: Workspace) -> bool:
    """Whether any row claims infinitely much."""
    return _below_and_at(workspace, weighted_index(workspace), math.inf)[1] > 0.0


@inlined
def fits(workspace: Workspace, sums: Pointer[float], rooms: Pointer[float]) -> bool:
    all_fit = True
    for index in range(weighted_index(workspace) + 1):
        all_fit &= sums[index] <= rooms[index]
    return all_fit


@not_inlined
def highest_cap(workspace: Workspace, rooms: Pointer[float], guess: float) -> float:
    """The highest at which every sum is within its room, or infinity.

    A sum is concave in the cap. So each of its tangents reaches the room at a cap that fits, and
    Newton's method rises to the answer from below.
    """
    cap = guess
    for step in range(_MOST_STEPS):
        higher = math.inf
        for index in range(weighted_index(workspace) + 1):
            if rooms[index] < math.inf:
                below, at = _below_and_at(workspace, index, cap)
                if at > 0.0 or below > rooms[index]:
                    higher = min(higher, max(rooms[index] - below, 0.0) / max(at, 1e-300))
        if higher == math.inf:
            return higher
        if step > 0 and higher <= cap * (1.0 + _LAST_STEP):
            return max(higher, cap)
        cap = higher
    return cap


@not_inlined
def useful_cap(workspace: Workspace) -> float:
    """The cap above which no row gains anything worth having."""
    most = full(0.0)
    for block in range(workspace.blocks):
        claim = workspace.demands[block].claim
        first, second = workspace.shortfalls[block]
        saturated = _SATURATED * maximum(first.noise, second.noise)
        saturated = saturated / maximum(first.floor, second.floor)
        most = maximum(most, where(claim < math.inf, claim, saturated))
    return largest_row(most)


@not_inlined
def mean_margin_db(workspace: Workspace, cap: float) -> tuple[float, float]:
    """Over all rows, with an OK row as zero; and the share of the rows that the cap holds back."""
    total = full(0.0)
    capped = 0
    for block in range(workspace.blocks):
        claim = workspace.demands[block].claim
        shortfall = shortfall_at(workspace.shortfalls[block], minimum(claim, cap))
        margin = minimum(-to_db(shortfall), 0.0)
        is_lost = workspace.plans[block].flags.is_served & ~(claim > 0.0)
        total += where(claim > 0.0, margin, where(is_lost, _LOST_DB, full(0.0)))
        capped += count_rows(claim > cap)
    return sum_rows(total) / workspace.rows, capped / workspace.rows
