"""One step of the antennas' weights, from the overloads of the relaxed allotment.

The model of the loads carries the large moves, the measured overloads correct it, and a secant
through the last step speeds up the end.
"""

import math
from typing import NamedTuple

from relayd.jit.llvm import inlined, not_inlined
from relayd.jit.memory import stack_array
from relayd.jit.pointers import Pointer
from relayd.model.fields import MAX_ANTENNAS
from relayd.solver.allocation.assessment import MOST_GROWTH, POWER_GAP
from relayd.solver.allocation.load_model import model_loads
from relayd.solver.allocation.workspace import Workspace, total_index, weighted_index

_MODEL_ROUNDS = 10
# A load falls about as its weight to the power of −1 over this.
_MODEL_RATE = 0.6
# The weights aim this far inside the limits, so that a near miss still fits.
_AIM_INSIDE = 0.004
# A slot that is overloaded by more than this factor is weighted as if it were by this.
_MOST_OVERLOAD = 100.0
# Keeps the square of every weight in range.
_LARGEST_LOG = 150.0
_LEAST_INVERSE = math.exp(-_LARGEST_LOG)
# The secant's correction is at most this many times as long as the step.
_LONGEST_CORRECTION = 2.0


class Step(NamedTuple):
    length: float  # the largest change in a log weight
    growth: float  # the factor by which the pooled limit has grown


@inlined
def _overload_factor(workspace: Workspace) -> float:
    """What turns a relaxed load over its limit into an overload that the weights should remove."""
    sums = workspace.sums
    total, weighted = total_index(workspace), weighted_index(workspace)
    factor = min(sums.requested[weighted] / sums.relaxed[weighted], _MOST_OVERLOAD)
    slot_overload = factor * sums.relaxed[total] / sums.backed_off[total]
    # Aiming inside leaves a duality gap, which must stay small enough to stop at.
    inside = _AIM_INSIDE
    surcharge = sums.relaxed[weighted] - sums.relaxed[total]
    if surcharge > 0.0:
        inside = min(inside, 0.5 * POWER_GAP * sums.relaxed[total] / surcharge)
    return factor / max(1.0 - inside, slot_overload)


@inlined
def _balance_model(workspace: Workspace, steps: Pointer[float]) -> None:
    """Fill `steps` with what balances the model, once that agrees with the measured overloads."""
    n = workspace.antennas
    sums, logs = workspace.sums, workspace.weights.logs
    inverses = stack_array(0.0, MAX_ANTENNAS)
    loads = stack_array(0.0, MAX_ANTENNAS)
    corrections = stack_array(0.0, MAX_ANTENNAS)
    factor = _overload_factor(workspace)
    for m in range(n):
        inverses[m] = math.exp(-logs[m])
    for count in range(_MODEL_ROUNDS):
        model_loads(workspace, inverses, loads)
        largest = _LEAST_INVERSE
        for m in range(n):
            load = max(loads[m], 1e-300)
            if not count:
                overload = factor * sums.relaxed[m] / sums.backed_off[m]
                corrections[m] = overload / load if sums.relaxed[m] else 0.0
            inverse = inverses[m] * math.exp(-_MODEL_RATE * math.log(corrections[m] * load))
            inverses[m] = max(inverse, _LEAST_INVERSE) if inverse < 1.0 else 1.0
            # An antenna that carries nothing must not hold the others' weights up.
            largest = max(largest, inverses[m]) if sums.relaxed[m] else largest
        for m in range(n):
            inverses[m] = min(inverses[m] / largest, 1.0)
    for m in range(n):
        steps[m] = -math.log(inverses[m]) - logs[m]


@inlined
def _covariance(
    first: Pointer[float], second: Pointer[float], shares: Pointer[float], n: int
) -> float:
    """A common factor in the weights changes nothing, so steps are compared without their means."""
    mean1 = mean2 = total = 0.0
    for m in range(n):
        mean1 += shares[m] * first[m]
        mean2 += shares[m] * second[m]
    for m in range(n):
        total += shares[m] * (first[m] - mean1) * (second[m] - mean2)
    return total


@inlined
def _add_secant(workspace: Workspace, steps: Pointer[float], new_logs: Pointer[float]) -> None:
    """Anderson's method of depth one."""
    n = workspace.antennas
    sums = workspace.sums
    logs, _, last_logs, last_steps, _ = workspace.weights
    shares = stack_array(0.0, MAX_ANTENNAS)
    changes = stack_array(0.0, MAX_ANTENNAS)
    moves = stack_array(0.0, MAX_ANTENNAS)
    for m in range(n):
        shares[m] = math.exp(logs[m]) * sums.relaxed[m] / sums.relaxed[weighted_index(workspace)]
        changes[m] = last_steps[m] - steps[m]
        moves[m] = last_logs[m] + last_steps[m] - new_logs[m]
    blend = -_covariance(changes, steps, shares, n) / _covariance(changes, changes, shares, n)
    relative = _covariance(steps, steps, shares, n) / _covariance(moves, moves, shares, n)
    most = _LONGEST_CORRECTION * math.sqrt(relative)
    if not (abs(blend) < math.inf and most >= 0.0):
        return
    blend = min(max(blend, -most), most)
    least = math.inf
    for m in range(n):
        moves[m] = new_logs[m] + blend * moves[m]
        least = min(least, moves[m]) if sums.relaxed[m] else least
    for m in range(n):
        is_idle = new_logs[m] <= 0.0 and sums.backed_off[m] >= MOST_GROWTH * sums.requested[m]
        new_logs[m] = 0.0 if is_idle else min(max(moves[m] - least, 0.0), _LARGEST_LOG)


@not_inlined
def step_weights(workspace: Workspace, is_first: bool) -> Step:
    n = workspace.antennas
    sums = workspace.sums
    logs, inverse_roots, last_logs, last_steps, _ = workspace.weights
    if not (n and sums.relaxed[weighted_index(workspace)] > 0.0):
        return Step(length=0.0, growth=1.0)
    steps = stack_array(0.0, MAX_ANTENNAS)
    new_logs = stack_array(0.0, MAX_ANTENNAS)
    _balance_model(workspace, steps)
    for m in range(n):
        new_logs[m] = logs[m] + steps[m]
    if not is_first:
        _add_secant(workspace, steps, new_logs)

    length = pool = new_pool = 0.0
    for m in range(n):
        room = min(sums.backed_off[m], MOST_GROWTH * sums.relaxed[m])
        pool += math.exp(logs[m]) * room
        new_pool += math.exp(new_logs[m]) * room
        length = max(length, abs(new_logs[m] - logs[m]))
        last_logs[m], last_steps[m], logs[m] = logs[m], steps[m], new_logs[m]
        inverse_roots[m] = math.exp(-0.5 * logs[m]) if sums.limits[m] else 0.0
    return Step(length, new_pool / pool)
