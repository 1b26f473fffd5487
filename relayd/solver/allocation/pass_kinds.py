"""The passes that visit every block of a slot."""

from typing import NamedTuple

from relayd.jit.llvm import inlined
from relayd.solver.reduced.search import MOST_STEPS
from relayd.solver.statuses import BEST_EFFORT

# SOLVE does everything at once, for a slot whose rows need not know of each other.
# REDUCE reduces the uplinks, and plans each row with no weights. PLAN plans it again under weights.
# REBALANCE holds what the terminals hear, and only moves power among the antennas.
# DELIVER writes the matrices.
SOLVE, REDUCE, PLAN, REBALANCE, DELIVER = range(5)


class Pass(NamedTuple):
    kind: int
    cap: float  # on each row's weighted watts; before delivery, the one that is expected
    steps: int  # the most that the search for a row's direction takes
    lowest_class: float  # OK, or BEST_EFFORT if those rows have a say in the weights
    sorted_rows: int  # how many rows keep the order that they have; 0 to sort them again


@inlined
def plain_pass(kind: int, cap: float) -> Pass:
    """One that does not serve the search for the weights."""
    return Pass(kind=kind, cap=cap, steps=MOST_STEPS, lowest_class=BEST_EFFORT, sorted_rows=0)


@inlined
def with_cap(this_pass: Pass, cap: float) -> Pass:
    kind, _, steps, lowest_class, sorted_rows = this_pass
    return Pass(kind=kind, cap=cap, steps=steps, lowest_class=lowest_class, sorted_rows=sorted_rows)
