"""What each row asks of the limits on a whole slot, and sums over the rows.

Sums, like limits, are indexed from 0 for the slot's total, and from 1 for its antennas.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from relayd.jit.llvm import WIDTH, inlined, not_inlined
from relayd.jit.memory import array_at, pointer_to, stack_array
from relayd.jit.pointers import VECTOR_BYTES, size_of
from relayd.jit.vectors import Floats, Mask, full, minimum, sum_rows, where
from relayd.model.fields import MAX_ANTENNAS
from relayd.solver.antennas.delivery import Precoder
from relayd.solver.reduced.algebra import zero_matrix
from relayd.solver.reduced.optimum import Plan

MOST_SUMS = MAX_ANTENNAS + 1
# A block's columns. Each antenna's share of a row's watts follows them.
STATUS, WATTS, NEED, CLAIM, _SHARES = range(5)
# The claim of a row that any amount would not satisfy.
BOUNDLESS = 1e300
INFINITY_BITS = int(np.float64(math.inf).view(np.int64))


class Draft(NamedTuple):
    """What a block keeps from one sweep to the next."""

    status: Floats
    plan: Plan
    effort: Precoder
    first_bound: Floats  # these three are for no prices
    first_unit: Floats
    servable: Floats  # 1 where the row is OK
    pinned: Floats  # 1 where it is OK only with no prices


class Ledger(NamedTuple):
    blocks: int  # 0 if the slot has no limit
    antennas: int  # 0 if they have none
    limits: Any
    columns: int
    drafts: Any


@inlined
def no_draft() -> Draft:
    zero = full(0.0)
    plan, effort = Plan(zero_matrix(), zero, zero), Precoder(zero_matrix(), zero, zero)
    return Draft(zero, plan, effort, zero, zero, zero, zero)


@inlined
def ledger_vectors(blocks: int, antennas: int) -> int:
    return blocks * (_SHARES + antennas + int(size_of(no_draft())) // VECTOR_BYTES)


@inlined
def ledger_in(room: int, blocks: int, antennas: int, limits: Any) -> Ledger:
    drafts = array_at(no_draft(), room + blocks * (_SHARES + antennas) * VECTOR_BYTES)
    return Ledger(blocks, antennas, limits, room, drafts)


@inlined
def columns_of(ledger: Ledger, block: int) -> Any:
    return array_at(full(0.0), ledger.columns + block * (_SHARES + ledger.antennas) * VECTOR_BYTES)


@inlined
def entry(ledger: Ledger, column: int, row: int) -> Any:
    vector = row // WIDTH * (_SHARES + ledger.antennas) + column
    return pointer_to(np.float64, ledger.columns)[vector * WIDTH + row % WIDTH]


@inlined
def load_of(ledger: Ledger, index: int, row: int) -> Any:
    return entry(ledger, WATTS, row) * (entry(ledger, _SHARES + index - 1, row) if index else 1.0)


@inlined
def enter_shares(ledger: Ledger, block: int, loads: Any, served: Mask) -> None:
    columns, total = columns_of(ledger, block), full(0.0)
    for antenna in range(ledger.antennas):
        total += loads[antenna]
    inverse = 1.0 / total
    served = served & (inverse > 0.0) & (inverse < math.inf)
    for antenna in range(ledger.antennas):
        columns[_SHARES + antenna] = where(served, loads[antenna] * inverse, full(0.0))


@not_inlined
def add_up(ledger: Ledger, level: float, capped: bool, sums: Any) -> None:
    """Each claim `capped` at `level`; or else the watts of the rows whose claims are within it."""
    total, totals = full(0.0), stack_array(full(0.0), MAX_ANTENNAS)
    for antenna in range(ledger.antennas):
        totals[antenna] = total
    for block in range(ledger.blocks):
        columns = columns_of(ledger, block)
        claim = columns[CLAIM]
        watts = (
            minimum(claim, level) if capped else where(claim <= level, columns[WATTS], full(0.0))
        )
        total += watts
        for antenna in range(ledger.antennas):
            totals[antenna] += watts * columns[_SHARES + antenna]
    sums[0] = sum_rows(total)
    for antenna in range(ledger.antennas):
        sums[1 + antenna] = sum_rows(totals[antenna])


@inlined
def as_float(bits: int) -> float:
    """Positive floats sort as their bits do, so a bisection on those is one on a logarithm."""
    return np.int64(bits).view(np.float64)


@inlined
def usage(ledger: Ledger, sums: Any, room: Any) -> float:
    """The largest of the sums, as a share of its room."""
    most = 0.0
    for index in range(ledger.antennas + 1):
        if room[index] < math.inf and sums[index] > 0.0:
            most = max(most, sums[index] / room[index])
    return most


@inlined
def hottest(ledger: Ledger, sums: Any) -> float:
    """The highest of the antennas' powers over their limits."""
    most = 0.0
    for index in range(1, ledger.antennas + 1):
        most = max(most, sums[index] / ledger.limits[index])
    return most
