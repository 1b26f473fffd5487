"""Keep delivered rows within the limits on a slot: as many as fit, which means the cheapest."""

import math
from typing import Any

from relayd.jit.llvm import inlined, not_inlined
from relayd.jit.memory import stack_array
from relayd.jit.vectors import full, where
from relayd.model import Status
from relayd.solver.antennas.delivery import POWER_GUARD
from relayd.solver.inputs import KernelArguments
from relayd.solver.slots.ledger import (
    CLAIM,
    INFINITY_BITS,
    MOST_SUMS,
    NEED,
    STATUS,
    WATTS,
    Ledger,
    add_up,
    as_float,
    columns_of,
    entry,
    load_of,
    usage,
)
from relayd.solver.slots.results import mute

# Rows that meet their targets come first. Best effort gets what they leave.
_PRECEDENCE = (Status.OK.value, Status.BEST_EFFORT.value)


@inlined
def _take(ledger: Ledger, row: int, room: Any, used: Any) -> bool:
    for index in range(ledger.antennas + 1):
        if used[index] + load_of(ledger, index, row) > room[index]:
            return False
    for index in range(ledger.antennas + 1):
        used[index] += load_of(ledger, index, row)
    return True


@inlined
def _admit(args: KernelArguments, ledger: Ledger, status: int, room: Any, used: Any) -> None:
    """Mute the rows with `status` that do not fit in `room`, and say what the others use."""
    for block in range(ledger.blocks):
        columns = columns_of(ledger, block)
        columns[CLAIM] = where(columns[STATUS] == status, columns[WATTS], full(math.nan))
    add_up(ledger, math.inf, False, used)
    if usage(ledger, used, room) <= 1.0:
        return
    fits, too_dear = 0, INFINITY_BITS
    while too_dear - fits > 1:
        middle = fits + (too_dear - fits) // 2
        add_up(ledger, as_float(middle), False, used)
        fits, too_dear = (middle, too_dear) if usage(ledger, used, room) <= 1.0 else (fits, middle)
    add_up(ledger, as_float(fits), False, used)
    # Equal rows go in order. A dearer one may still fit, if it loads other antennas.
    for is_dearer in (False, True):
        for row in range(args.rows):
            claim = entry(ledger, CLAIM, row)
            is_next = claim > as_float(too_dear) if is_dearer else claim == as_float(too_dear)
            if is_next and not _take(ledger, row, room, used):
                mute(args, row, entry(ledger, NEED, row))


@not_inlined
def limit_slot(args: KernelArguments, ledger: Ledger, sums: Any) -> None:
    """Fill `sums` with the power of the rows that stay."""
    room, used = stack_array(0.0, MOST_SUMS), stack_array(0.0, MOST_SUMS)
    for index in range(ledger.antennas + 1):
        room[index], sums[index] = ledger.limits[index] / POWER_GUARD, 0.0
    for status in _PRECEDENCE:
        _admit(args, ledger, status, room, used)
        for index in range(ledger.antennas + 1):
            room[index], sums[index] = (
                max(room[index] - used[index], 0.0),
                sums[index] + used[index],
            )
