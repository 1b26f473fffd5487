"""One Newton step on the logarithms of the antennas' weights.

The step brings the logarithm of each load over its room, its excess, to one common aim, or leaves
it lower with a weight of 1. The derivatives are exact for rows whose terminals hear the same as
before. New plans give way further, by a stiffness that is fitted to the last step.
"""

import math
from typing import NamedTuple

from relayd.jit.llvm import inlined, not_inlined
from relayd.jit.memory import advance, stack_array
from relayd.jit.pointers import Pointer
from relayd.model.fields import MAX_ANTENNAS
from relayd.solver.allocation.assessment import MOST_SUMS, POWER_GAP, Assessment
from relayd.solver.allocation.sensitivity import Sensitivities, add_up_chunks
from relayd.solver.allocation.sharing import highest_cap
from relayd.solver.allocation.workspace import Workspace, total_index, weighted_index

_PLANNED_STIFFNESS = 0.5
# Held rows have none, but a little keeps the equations solvable.
_LEAST_STIFFNESS = 0.02
_MOST_STIFFNESS = 30.0
# The rest are natural logarithms. A longer step than this says little of the stiffness.
_LONGEST_FITTED_STEP = 1.5
# An antenna with more room than this, or with no limit, counts as having this much.
_LOWEST_EXCESS = -7.0
# An antenna's step is at most this long, plus this much for each unit that it is from the aim.
_LONGEST_STEP = 1.0
_STEP_PER_EXCESS = 0.5
# After a step that turned back, the next is at most this share of it. Then the limit grows again.
_SHRINKAGE = 0.5
_GROWTH = 1.2
# The aim is at most this far inside the limits. Under `share` they are to be used, and under `mute`
# a step that misses by a little costs a whole pass.
_MOST_INSIDE_SHARING = 0.004
_MOST_INSIDE_MUTING = 0.025
# This weight takes 10^-52 of a load, and still leaves its root squared a normal number.
_HEAVIEST = 60.0


class Step(NamedTuple):
    cap: float  # about the cap that the new weights will allow
    stiffness: float
    radius: float  # the most that a step may change the logarithm of two weights' ratio
    length: float  # the most that this one changed a weight's logarithm


@inlined
def set_weights(workspace: Workspace, log_weights: Pointer[float]) -> None:
    for m in range(workspace.antennas):
        workspace.log_weights[m] = log_weights[m]
        if workspace.limits[m] > 0.0:
            workspace.inverse_roots[m] = math.exp(-0.5 * log_weights[m])


@inlined
def first_step(workspace: Workspace, is_replanned: bool) -> Step:
    """What `step_weights` takes as the last step, before there is one."""
    for m in range(workspace.antennas):
        workspace.last_steps[m] = 0.0
        workspace.last_log_loads[m] = 0.0
    stiffness = _PLANNED_STIFFNESS if is_replanned else _LEAST_STIFFNESS
    return Step(math.inf, stiffness, math.inf, math.inf)


@inlined
def _apply_weights(workspace: Workspace, sums: Sensitivities, weights: Pointer[float]) -> None:
    """Put the factors of W into the sums, and let the cap hold the capped rows' total."""
    n = workspace.antennas
    capped = 0.0
    for m in range(n):
        weights[m] = math.exp(workspace.log_weights[m])
        sums.loads[m] *= weights[m]
        sums.capped_loads[m] *= weights[m]
        sums.leveraged_loads[m] *= weights[m] * weights[m]
        capped += sums.capped_loads[m]
    pair = 0
    for m in range(n):
        for k in range(m):
            sums.pairs[pair] *= weights[m] * weights[k]
            if capped > 0.0:
                sums.pairs[pair] += sums.capped_loads[m] * (sums.capped_loads[k] / capped)
            pair += 1


@inlined
def _planned_pair(sums: Sensitivities, m: int, k: int, leveraged: float) -> float:
    """What a stiffness of 1 adds to a pair's derivative."""
    if not leveraged > 0.0:
        return 0.0
    return sums.leveraged_loads[m] * (sums.leveraged_loads[k] / leveraged)


@inlined
def _sum(values: Pointer[float], length: int) -> float:
    total = 0.0
    for index in range(length):
        total += values[index]
    return total


@inlined
def _log_load(workspace: Workspace, m: int) -> float:
    return math.log(max(workspace.wanted[m], 1e-300))


@inlined
def _fitted_stiffness(workspace: Workspace, sums: Sensitivities, stiffness: float) -> float:
    """The one with which the derivatives would have foretold the last step's effect."""
    n = workspace.antennas
    steps = workspace.last_steps
    leveraged = _sum(sums.leveraged_loads, n)
    mean_step = 0.0
    for m in range(n):
        mean_step += steps[m] * sums.loads[m]
    mean_step /= _sum(sums.loads, n)
    observed = held = planned = longest = 0.0
    pair = 0
    for m in range(n):
        change = _log_load(workspace, m) - workspace.last_log_loads[m]
        observed -= sums.loads[m] * (steps[m] - mean_step) * change
        for k in range(m):
            difference = steps[m] - steps[k]
            held += sums.pairs[pair] * difference * difference
            planned += _planned_pair(sums, m, k, leveraged) * difference * difference
            longest = max(longest, abs(difference))
            pair += 1
    if not planned > 0.0 or longest > _LONGEST_FITTED_STEP:
        return stiffness
    return min(max((observed - held) / planned, 0.3 * stiffness, _LEAST_STIFFNESS), _MOST_STIFFNESS)


@inlined
def _excess(workspace: Workspace, m: int) -> float:
    if not workspace.wanted[m] > 0.0:
        return _LOWEST_EXCESS
    return max(math.log(workspace.wanted[m] / workspace.rooms[m]), _LOWEST_EXCESS)


@inlined
def _aim(workspace: Workspace, sums: Sensitivities, assessment: Assessment) -> float:
    """The excess at which all rows would fit, or else the least that the antennas can share."""
    n = workspace.antennas
    total = workspace.wanted[total_index(workspace)]
    weighted = workspace.wanted[weighted_index(workspace)]
    # Aim inside the limits by half of the gap that is allowed, so that a small miss still fits.
    inside = 0.5 * POWER_GAP * total / max(weighted - total, 1e-300)
    inside = min(inside, _MOST_INSIDE_SHARING if workspace.shares else _MOST_INSIDE_MUTING)
    mean = 0.0
    for m in range(n):
        mean += sums.loads[m] * _excess(workspace, m)
    aim = max(math.log(weighted / assessment.demand_watts) - inside, mean / _sum(sums.loads, n))
    return max(aim, math.log(max(total / workspace.rooms[total_index(workspace)], 1e-300)))


@inlined
def _longest_step(excess: float) -> float:
    """For an antenna this far from the aim. In the end, a load falls as its weight squared."""
    return _LONGEST_STEP + _STEP_PER_EXCESS * abs(excess)


@inlined
def _write_equations(
    workspace: Workspace, sums: Sensitivities, stiffness: float, aim: float, slopes: Pointer[float]
) -> None:
    """Row m is J_m·z ≥ its last entry, for the new logarithms z. `slopes` gets J's diagonal."""
    n = workspace.antennas
    leveraged = _sum(sums.leveraged_loads, n)
    for m in range(n):
        row = advance(workspace.equations, m * (n + 1))
        slope = 0.0
        wanted = _excess(workspace, m) - aim
        for k in range(n):
            row[k] = 0.0
            if k != m and sums.loads[m] > 0.0:
                pair = sums.pairs[max(m, k) * (max(m, k) - 1) // 2 + min(m, k)]
                row[k] = -(pair + stiffness * _planned_pair(sums, m, k, leveraged)) / sums.loads[m]
                slope -= row[k]
                wanted += row[k] * (workspace.log_weights[k] - workspace.log_weights[m])
        row[m] = slopes[m] = slope
        row[n] = wanted if workspace.rooms[m] < math.inf else -math.inf


@inlined
def _solve_equations(workspace: Workspace, logs: Pointer[float]) -> None:
    """Start with every weight at 1, and free the antenna that is furthest over, one at a time."""
    n = workspace.antennas
    equations = workspace.equations
    for m in range(n):
        logs[m] = 0.0
    for _ in range(n - 1):
        chosen = -1
        most = 0.0
        for m in range(n):
            row = advance(equations, m * (n + 1))
            if not logs[m] and row[n] > most and row[m] > 0.0:
                chosen = m
                most = row[n]
        if chosen < 0:
            break
        logs[chosen] = 1.0
        pivot = advance(equations, chosen * (n + 1))
        for m in range(n):
            row = advance(equations, m * (n + 1))
            factor = row[chosen] / pivot[chosen] if m != chosen else 0.0
            for k in range(n + 1):
                row[k] -= factor * pivot[k]
    for m in range(n):
        row = advance(equations, m * (n + 1))
        logs[m] = max(row[n] / row[m], 0.0) if logs[m] else 0.0


@inlined
def _median_step(workspace: Workspace, sums: Sensitivities, logs: Pointer[float]) -> float:
    """The step of the antennas that carry most of the weighted power, against which others move."""
    n = workspace.antennas
    median = 0.0
    least_distance = math.inf
    for m in range(n):
        step = logs[m] - workspace.log_weights[m]
        distance = 0.0
        for k in range(n):
            distance += sums.loads[k] * abs(logs[k] - workspace.log_weights[k] - step)
        if distance < least_distance:
            median = step
            least_distance = distance
    return median


@inlined
def _curved(step: float, slope: float, excess: float) -> float:
    """A long step, corrected: a load's inverse root is about linear in its weight itself."""
    longest = _longest_step(excess)
    if step > 0.0 and slope > 0.0:
        step = math.log1p(2.0 * math.expm1(min(0.5 * slope * step, _HEAVIEST)) / slope)
    return min(max(step, -longest), longest)


@inlined
def _limit_steps(
    workspace: Workspace,
    sums: Sensitivities,
    aim: float,
    slopes: Pointer[float],
    logs: Pointer[float],
) -> None:
    """Change each antenna's part of the step to one that the derivatives can be trusted for."""
    n = workspace.antennas
    median = _median_step(workspace, sums, logs)
    lowest = math.inf
    heaviest_load = -1.0
    for m in range(n):
        is_lowest = logs[m] == 0.0
        step = logs[m] - workspace.log_weights[m] - median
        step = _curved(step, slopes[m], _excess(workspace, m) - aim)
        logs[m] = workspace.log_weights[m] + step
        if is_lowest:
            if sums.loads[m] > heaviest_load:
                lowest = logs[m]
                heaviest_load = sums.loads[m]
            logs[m] = -math.inf
    for m in range(n):
        logs[m] = min(max(logs[m] - lowest, 0.0), _HEAVIEST)


@inlined
def _within_radius(
    workspace: Workspace, sums: Sensitivities, logs: Pointer[float], radius: float
) -> float:
    """Shorten the step to the trust radius, and return that. It shrinks when a step turns back."""
    n = workspace.antennas
    agreement = length = last_length = 0.0
    for m in range(n):
        for k in range(m):
            step = logs[m] - workspace.log_weights[m] - (logs[k] - workspace.log_weights[k])
            last_step = workspace.last_steps[m] - workspace.last_steps[k]
            agreement += sums.loads[m] * (sums.loads[k] * step * last_step)
            length = max(length, abs(step))
            last_length = max(last_length, abs(last_step))
    radius = _SHRINKAGE * last_length if agreement < 0.0 else _GROWTH * radius
    if length > radius:
        lowest = math.inf
        for m in range(n):
            logs[m] += (1.0 - radius / length) * (workspace.log_weights[m] - logs[m])
            lowest = min(lowest, logs[m] if workspace.limits[m] > 0.0 else math.inf)
        for m in range(n):
            logs[m] = max(logs[m] - lowest, 0.0)
    return radius


@inlined
def _expected_cap(
    workspace: Workspace, assessment: Assessment, aim: float, logs: Pointer[float]
) -> float:
    """About the cap that the new weights will allow."""
    n = workspace.antennas
    scale = math.exp(-aim)
    before = scale * workspace.wanted[weighted_index(workspace)]
    after = 0.0
    for m in range(n):
        load = min(scale * workspace.wanted[m], workspace.rooms[m])
        after += math.exp(logs[m]) * (workspace.rooms[m] if logs[m] > 0.0 else load)
    if before >= assessment.demand_watts:
        return max(assessment.cap, assessment.wanted_cap) * after / before
    if not workspace.shares:
        return assessment.wanted_cap * max(scale, 1.0) * after / before
    rooms = stack_array(0.0, MOST_SUMS)
    for index in range(n + 1):
        rooms[index] = math.inf
    rooms[weighted_index(workspace)] = before
    return highest_cap(workspace, rooms, assessment.wanted_cap) * after / before


@not_inlined
def step_weights(workspace: Workspace, assessment: Assessment, last: Step) -> Step:
    """Change the weights after a pass."""
    n = workspace.antennas
    logs = stack_array(0.0, MAX_ANTENNAS)
    slopes = stack_array(0.0, MAX_ANTENNAS)
    no_step = Step(assessment.wanted_cap, last.stiffness, last.radius, 0.0)
    sums = add_up_chunks(workspace)
    _apply_weights(workspace, sums, logs)
    has_loads = 0.0 < _sum(sums.loads, n) < math.inf
    if not (has_loads and 0.0 < workspace.wanted[weighted_index(workspace)] < math.inf):
        return no_step
    stiffness = _fitted_stiffness(workspace, sums, last.stiffness)
    aim = _aim(workspace, sums, assessment)
    _write_equations(workspace, sums, stiffness, aim, slopes)
    _solve_equations(workspace, logs)
    _limit_steps(workspace, sums, aim, slopes, logs)
    radius = _within_radius(workspace, sums, logs, last.radius)
    if not _sum(logs, n) < math.inf:
        return no_step
    length = 0.0
    for m in range(n):
        workspace.last_steps[m] = logs[m] - workspace.log_weights[m]
        workspace.last_log_loads[m] = _log_load(workspace, m)
        length = max(length, abs(workspace.last_steps[m]))
    cap = _expected_cap(workspace, assessment, aim, logs)
    set_weights(workspace, logs)
    return Step(cap, stiffness, radius, length)
