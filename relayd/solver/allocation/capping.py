"""Sums over a plan's rows when each sends its request, or one common cap if that is less."""

import math

from relayd.jit.llvm import inlined, not_inlined
from relayd.jit.pointers import Pointer
from relayd.jit.vectors import Floats, full, largest_row, maximum, sum_rows, where
from relayd.solver.allocation.workspace import SlotPlan, Workspace, loads_of, weighted_index

# Each of Newton's steps halves the rows at the cap or the room that is left, so this is plenty.
_MOST_STEPS = 40
# A step that raises the cap by less than this share is the last.
_LAST_STEP = 1e-4
# With this many times the power at which its two noises are equal, a row is within 0.04 dB of
# all that any power could give it.
_SATURATED = 100.0


@inlined
def _below_and_at(
    workspace: Workspace, plan: SlotPlan, watts: Pointer[Floats], index: int, cap: float
) -> tuple[float, float]:
    """A sum's part from the rows within the cap, and its part from the others for each watt."""
    zero = full(0.0)
    below = at = zero
    is_weighted = index == weighted_index(workspace)
    for block in range(workspace.blocks):
        load = full(1.0) if is_weighted else loads_of(workspace, plan, block)[index]
        is_within = (watts[block] <= cap) & (watts[block] < math.inf)
        below += where(is_within, watts[block], zero) * load
        at += where(is_within, zero, load)
    return sum_rows(below), sum_rows(at)


@not_inlined
def sum_at_cap(
    workspace: Workspace, plan: SlotPlan, watts: Pointer[Floats], cap: float, sums: Pointer[float]
) -> None:
    for index in range(weighted_index(workspace) + 1):
        below, at = _below_and_at(workspace, plan, watts, index, cap)
        sums[index] = below + cap * at if at > 0.0 else below


@inlined
def fits(workspace: Workspace, sums: Pointer[float], limits: Pointer[float]) -> bool:
    all_fit = True
    for index in range(weighted_index(workspace) + 1):
        all_fit &= sums[index] <= limits[index]
    return all_fit


@not_inlined
def highest_cap(
    workspace: Workspace, plan: SlotPlan, limits: Pointer[float], guess: float
) -> float:
    """The highest at which every sum is within its limit, or infinity.

    A sum is concave in the cap. So each of its tangents reaches the limit at a cap that fits, and
    Newton's method rises to the answer from below.
    """
    cap = guess
    for step in range(_MOST_STEPS):
        higher = math.inf
        for index in range(weighted_index(workspace) + 1):
            if limits[index] < math.inf:
                below, at = _below_and_at(workspace, plan, plan.requests, index, cap)
                if at > 0.0 or below > limits[index]:
                    higher = min(higher, max(limits[index] - below, 0.0) / max(at, 1e-300))
        if higher == math.inf:
            return higher
        if step > 0 and higher <= cap * (1.0 + _LAST_STEP):
            return max(higher, cap)
        cap = higher
    return cap


@inlined
def useful_cap(workspace: Workspace, plan: SlotPlan) -> float:
    """The cap above which no row gains anything worth having."""
    most = full(0.0)
    for block in range(workspace.blocks):
        request = plan.requests[block]
        first, second = plan.shapes[block].shortfalls
        saturated = _SATURATED * maximum(first.noise, second.noise)
        saturated = saturated / maximum(first.floor, second.floor)
        most = maximum(most, where(request < math.inf, request, saturated))
    return largest_row(most)
