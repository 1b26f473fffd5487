"""Weights on the antennas' powers, which move a slot's load away from those over their limits.

Rows that minimise the weighted power are the cheapest that give those loads. Raising one weight by
a share lowers that antenna's power by about `stiffness` times that share, and raising them all
changes nothing. Each round solves this model, and learns the stiffness from the round before.
"""

import math
from typing import Any, NamedTuple

from relayd.jit.llvm import inlined, not_inlined
from relayd.jit.memory import advance, stack_array
from relayd.model.fields import MAX_ANTENNAS
from relayd.solver.slots.ledger import Ledger

FIRST_STIFFNESS = 1.5
_STIFFNESS_RANGE = (0.01, 4.0)
# These three are natural logarithms.
_HEAVIEST, _LONGEST_STEP, _FURTHEST = 14.0, 2.5, 6.0


class Prices(NamedTuple):
    """One number for each antenna."""

    logs: Any  # of the weights
    discounts: Any  # one over their roots
    best_logs: Any
    steps: Any  # the last change in `logs`,
    excesses: Any  # and the logarithm of power over limit before it


_COLUMNS = len(Prices._fields)
PRICES_LENGTH = _COLUMNS * MAX_ANTENNAS


@inlined
def prices_in(room: Any, n: int) -> Prices:
    for index in range(_COLUMNS * n):
        room[index] = 0.0
    return Prices(
        room, advance(room, n), advance(room, 2 * n), advance(room, 3 * n), advance(room, 4 * n)
    )


@inlined
def set_logs(prices: Prices, logs: Any, antennas: int) -> None:
    for m in range(antennas):
        prices.logs[m], prices.discounts[m] = logs[m], math.exp(-0.5 * logs[m])


@inlined
def _learnt(prices: Prices, shares: Any, excesses: Any, n: int, stiffness: float) -> float:
    """Barzilai and Borwein's estimate."""
    mean = moved = answered = 0.0
    for m in range(n):
        mean += shares[m] * prices.steps[m]
    for m in range(n):
        step = prices.steps[m] - mean
        moved += shares[m] * step * step
        answered += shares[m] * step * (prices.excesses[m] - excesses[m])
    if not moved > 0.0:
        return stiffness
    return min(max(answered / moved, 0.3 * stiffness, _STIFFNESS_RANGE[0]), _STIFFNESS_RANGE[1])


@not_inlined
def raise_prices(ledger: Ledger, prices: Prices, sums: Any, aim: float, stiffness: float) -> float:
    """Move towards an excess of `aim`, or the least that all can share. Return the stiffness."""
    n, logs = ledger.antennas, prices.logs
    shares, excesses = stack_array(0.0, MAX_ANTENNAS), stack_array(0.0, MAX_ANTENNAS)
    total = mean = 0.0
    for m in range(n):
        shares[m] = math.exp(logs[m]) * sums[1 + m]
        excesses[m] = math.log(max(sums[1 + m] / ledger.limits[1 + m], math.exp(-_FURTHEST)))
        total += shares[m]
    for m in range(n):
        shares[m] /= total
        mean += shares[m] * excesses[m]
    stiffness, aim = _learnt(prices, shares, excesses, n, stiffness), max(aim, mean)

    # Each weight changes by its own need plus what all change by, but none falls below 1.
    low, high = -_HEAVIEST, _LONGEST_STEP
    for _ in range(30):
        common, surplus = 0.5 * (low + high), 0.0
        for m in range(n):
            surplus += shares[m] * max(-logs[m] - common, (excesses[m] - aim) / stiffness)
        low, high = (common, high) if surplus > 1e-12 else (low, common)
    longest = _LONGEST_STEP
    for m in range(n):
        step = max(-logs[m], (excesses[m] - aim) / stiffness + high)
        prices.steps[m], prices.excesses[m] = min(step, _HEAVIEST - logs[m]), excesses[m]
        longest = max(longest, abs(prices.steps[m]))
    for m in range(n):
        prices.steps[m] *= _LONGEST_STEP / longest
        logs[m] += prices.steps[m]
    set_logs(prices, logs, n)
    return stiffness
