"""How many times a slot's blocks are visited, and what each visit does.

One sweep is enough, unless rows share a limit or antennas have one. Then sweeps that only plan
find the antennas' prices and the level of the cap, and a last one delivers.
"""

import math
from typing import Any, NamedTuple

from relayd.jit.llvm import inlined, not_inlined
from relayd.jit.memory import stack_array
from relayd.solver.antennas.delivery import POWER_GUARD
from relayd.solver.slots.ledger import (
    BOUNDLESS,
    INFINITY_BITS,
    MOST_SUMS,
    Ledger,
    add_up,
    as_float,
    hottest,
    usage,
)
from relayd.solver.slots.prices import FIRST_STIFFNESS, Prices, raise_prices, set_logs

_MOST_ROUNDS, _MOST_OVERLOADED_ROUNDS, _MOST_DELIVERIES = 48, 12, 6
# The duality gap at which prices are good enough, as a share of the power: 0.035 dB.
_GAP = 0.008
# The same, and the hottest antenna's excess, when some rows must give way at any prices.
_OVERLOADED_GAP = 0.025
# What a level leaves of a binding limit, for rounding and for shapes that change with it.
_SLOT_SPARE, _ANTENNA_SPARE, _LEAST_USAGE = 5e-4, 4e-3, 0.99
# Two levels that are this near in their bits differ by 0.01% or less.
_NEAR_BITS = 2**39


class Sweep(NamedTuple):
    is_first: bool
    plans: bool  # or else the drafts stand
    delivers: bool
    priced: bool
    level: float  # the cap on each row's watts


class Progress(NamedTuple):
    rounds: int
    deliveries: int
    stiffness: float
    least_excess: float


NO_PROGRESS = Progress(0, 0, FIRST_STIFFNESS, math.inf)


@inlined
def first_sweep(ledger: Ledger, shares: bool) -> Sweep:
    return Sweep(True, True, not (ledger.antennas or shares), False, math.inf)


@inlined
def _weighted_usage(ledger: Ledger, prices: Prices, sums: Any) -> float:
    """Above 1, the rows do not fit at these prices or at any others."""
    largest = used = room = 0.0
    for index in range(1, ledger.antennas + 1):
        largest = max(largest, ledger.limits[index] if ledger.limits[index] < math.inf else 0.0)
    for m in range(ledger.antennas):
        if sums[1 + m] > 0.0:
            weight = math.exp(prices.logs[m])
            used += weight * sums[1 + m]
            room += weight * min(ledger.limits[1 + m], ledger.limits[0], 1e3 * largest)
    return max(used / room if used else 0.0, sums[0] / ledger.limits[0])


@not_inlined
def _level(
    ledger: Ledger, prices: Prices, shares: bool, weighted: bool, aim: float, sums: Any
) -> float:
    """The highest level at which the usage is `aim`, or infinity. Fill `sums` for it."""
    trial, above = stack_array(0.0, MOST_SUMS), stack_array(0.0, MOST_SUMS)
    low, high, middle, low_usage, high_usage = 0, INFINITY_BITS, INFINITY_BITS, 0.0, math.inf
    for index in range(ledger.antennas + 1):
        sums[index] = 0.0
    while high - low > _NEAR_BITS:
        add_up(ledger, as_float(middle), shares, trial)
        used = (
            _weighted_usage(ledger, prices, trial)
            if weighted
            else usage(ledger, trial, ledger.limits)
        )
        fits = used <= (1.0 / POWER_GUARD if middle == INFINITY_BITS else aim)
        for index in range(ledger.antennas + 1):
            (sums if fits else above)[index] = trial[index]
        low, low_usage = (middle, used) if fits else (low, low_usage)
        high, high_usage = (high, high_usage) if fits else (middle, used)
        middle = low + (high - low) // 2
    if low < high and high_usage < math.inf:
        # Part of the next row counts, so that prices do not jump as it comes and goes.
        part = (aim - low_usage) / (high_usage - low_usage)
        for index in range(ledger.antennas + 1):
            sums[index] += part * (above[index] - sums[index])
    return as_float(low)


@inlined
def _excess(ledger: Ledger, sums: Any) -> float:
    """The logarithm of the hottest antenna's power over its limit."""
    return math.log(max(1e-300, hottest(ledger, sums)))


@inlined
def _judge(
    ledger: Ledger, prices: Prices, shares: bool, guard: float, sums: Any
) -> tuple[float, float, float, bool]:
    """The level at these prices, the excess there, the excess to aim for, and if they will do."""
    level = _level(ledger, prices, shares, True, 1.0, sums)
    excess, gap, stake = _excess(ledger, sums), 0.0, 0.0
    for m in range(ledger.antennas):
        if prices.logs[m] > 0.0:
            price, limit = math.expm1(prices.logs[m]), min(ledger.limits[1 + m], BOUNDLESS)
            gap, stake = (
                gap + price * (limit * (1.0 - guard) - sums[1 + m]),
                stake + price * sums[1 + m],
            )
    aim = -guard - 0.5 * _GAP * sums[0] / max(stake, sums[0])
    if level == math.inf:
        return level, excess, aim, excess <= -guard and gap <= _GAP * sums[0]
    will_do = excess <= _OVERLOADED_GAP and gap <= _OVERLOADED_GAP * sums[0]
    if will_do and not shares and level > 0.5 * BOUNDLESS:
        # Only best effort has to give way, so the rows before it must really fit.
        others = stack_array(0.0, MOST_SUMS)
        add_up(ledger, level, False, others)
        will_do = _excess(ledger, others) <= -guard
    return level, excess, aim, will_do


@not_inlined
def next_sweep(
    ledger: Ledger, prices: Prices, shares: bool, guard: float, last: Sweep, progress: Progress
) -> tuple[Sweep, Progress]:
    """A sweep that neither plans nor delivers is the end. Rounding may add `guard` to a load."""
    rounds, deliveries, stiffness, least_excess = progress
    sums, end = stack_array(0.0, MOST_SUMS), Sweep(False, False, False, False, 0.0)
    if last.delivers:
        add_up(ledger, last.level, shares, sums)
        used, deliveries = usage(ledger, sums, ledger.limits) * POWER_GUARD, deliveries + 1
        is_wasteful = last.level < math.inf and used < _LEAST_USAGE and deliveries < 4
        if (used <= 1.0 and not is_wasteful) or deliveries == _MOST_DELIVERIES:
            return end, progress

    # Deliveries keep their shapes, so once one has shared a limit, only its level may change.
    if ledger.antennas and rounds <= _MOST_ROUNDS and not (last.delivers and last.level < math.inf):
        level, excess, aim, will_do = _judge(ledger, prices, shares, guard * 2**deliveries, sums)
        if max(excess, -guard) <= least_excess:
            least_excess = max(excess, -guard)
            for m in range(ledger.antennas):
                prices.best_logs[m] = prices.logs[m]
        if not will_do:
            if rounds < (_MOST_ROUNDS if level == math.inf else _MOST_OVERLOADED_ROUNDS):
                stiffness, rounds = raise_prices(ledger, prices, sums, aim, stiffness), rounds + 1
            else:
                set_logs(prices, prices.best_logs, ledger.antennas)
                rounds = _MOST_ROUNDS + 1
            sweep = Sweep(False, True, False, True, level if shares else math.inf)
            return sweep, Progress(rounds, deliveries, stiffness, least_excess)
    if last.delivers and not shares:
        return end, progress
    spare = (_ANTENNA_SPARE if ledger.antennas else _SLOT_SPARE) * 2 ** max(deliveries - 2, 0)
    level = _level(ledger, prices, True, False, 1.0 - spare, sums) if shares else math.inf
    return Sweep(False, False, True, last.priced, level), Progress(
        rounds, deliveries, stiffness, least_excess
    )
