"""The policy `mute`: as many rows as fit, which means the cheapest."""

import math
from typing import NamedTuple

import numpy as np

from relayd.jit.llvm import WIDTH, inlined, not_inlined
from relayd.jit.memory import address_of, pointer_to, stack_array
from relayd.jit.pointers import Pointer
from relayd.jit.vectors import Floats, count_rows, full, row_offsets, sum_rows, where
from relayd.solver.allocation.workspace import (
    Demand,
    Workspace,
    load_of_row,
    loads_of,
    total_index,
    weighted_index,
)
from relayd.solver.blocks.results import mute
from relayd.solver.inputs import KernelArguments, block_at, read_values
from relayd.solver.statuses import BEST_EFFORT, OK, OVER_SLOT_LIMIT

# A row's sort key is, from its highest bit: its class, then the first bits of its cost, then those
# of its shortfall. Positive floats sort as their bits do.
_CLASS_BIT = 63
_SHORTFALL_BITS = 24
_SHORTFALL_MASK = (1 << _SHORTFALL_BITS) - 1
_DIGIT_BITS = 8
_DIGITS = 1 << _DIGIT_BITS

# What becomes of a row that is not admitted: nothing yet, it is never delivered, or it is erased.
COUNT, WITHDRAW, MUTE = range(3)


class Admission(NamedTuple):
    ok_rows: int  # that are admitted
    best_effort_rows: int
    next_share: float  # how much would have fitted of the first row that is not


@inlined
def _in_row(vector: Pointer[Floats], offset: int) -> float:
    value: float = pointer_to(np.float64, address_of(vector))[offset]
    return value


@inlined
def _claim(workspace: Workspace, row: int, room: Pointer[Floats]) -> float:
    room[0] = workspace.demands[row // WIDTH].claim
    return _in_row(room, row % WIDTH)


@not_inlined
def sum_classes(workspace: Workspace, lowest_class: float, sums: Pointer[float]) -> tuple[int, int]:
    """Sum every row down to this class. Return how many are OK, and how many are not."""
    zero = full(0.0)
    ok_rows = other_rows = 0
    for index in range(weighted_index(workspace) + 1):
        is_weighted = index == weighted_index(workspace)
        loads = loads_of(workspace, 0 if is_weighted else index)
        total = zero
        for block in range(workspace.blocks):
            status, claim, _ = workspace.demands[block]
            counts = (status == OK) | (status == lowest_class)
            total += where(counts, claim, zero) * (full(1.0) if is_weighted else loads[block])
            if is_weighted:
                ok_rows += count_rows(status == OK)
                other_rows += count_rows(counts & ~(status == OK))
        sums[index] = sum_rows(total)
    return ok_rows, other_rows


@inlined
def _write_keys(args: KernelArguments, workspace: Workspace, lowest_class: float) -> int:
    """List the rows that claim something, and return how many do."""
    vectors = stack_array(full(0.0), 2)
    bits = pointer_to(np.int64, address_of(vectors))
    zero = full(0.0)
    count = 0
    for index in range(workspace.blocks):
        block = block_at(args, index * WIDTH)
        status, claim, _ = workspace.demands[index]
        is_short = status == BEST_EFFORT
        # Such a row costs its limit. What it sends differs from that only by rounding.
        limit = read_values(args, block)[0].max_power_watts
        listed = ((status == OK) | (status == lowest_class)) & (claim > 0.0)
        vectors[0] = where(listed, where(is_short, limit, claim), zero)
        miss = full(1.0) if workspace.shares else workspace.misses[index]
        vectors[1] = where(is_short, miss, zero)
        for offset in range(block.size):
            cost = bits[offset]
            short = bits[WIDTH + offset]
            key = (cost & ~_SHORTFALL_MASK) | (short >> (_CLASS_BIT - _SHORTFALL_BITS))
            workspace.sort_keys[block.start + offset] = key | (int(short != 0) << _CLASS_BIT)
            workspace.order[count] = block.start + offset
            count += cost != 0
    return count


@not_inlined
def sort_rows(args: KernelArguments, workspace: Workspace, lowest_class: float) -> int:
    """Fill `order` with the rows down to this class, and return how many there are.

    OK rows come first, each class goes from its cheapest, and of best-effort rows that cost the
    same the nearest to its targets is first. A radix sort takes the same time for any keys.
    """
    count = _write_keys(args, workspace, lowest_class)
    keys = workspace.sort_keys
    differing = 0
    for place in range(count):
        differing |= keys[workspace.order[place]] ^ keys[workspace.order[0]]
    starts = stack_array(np.int32(0), _DIGITS)
    order, spare = workspace.order, workspace.spare_order
    for shift in range(0, 64, _DIGIT_BITS):
        if (differing >> shift) & (_DIGITS - 1) == 0:
            continue
        for digit in range(_DIGITS):
            starts[digit] = 0
        for place in range(count):
            starts[(keys[order[place]] >> shift) & (_DIGITS - 1)] += 1
        start = 0
        for digit in range(_DIGITS):
            starts[digit], start = start, start + starts[digit]
        for place in range(count):
            digit = (keys[order[place]] >> shift) & (_DIGITS - 1)
            spare[starts[digit]] = order[place]
            starts[digit] += 1
        order, spare = spare, order
    for place in range(count):
        workspace.order[place] = order[place]
    return count


@inlined
def _share_that_fits(
    workspace: Workspace, row: int, watts: float, rooms: Pointer[float], sums: Pointer[float]
) -> float:
    share = 1.0
    for index in range(weighted_index(workspace) + 1):
        load = watts
        if index <= total_index(workspace):
            load *= load_of_row(workspace, index, row)
        if not sums[index] + load <= rooms[index]:
            part = (rooms[index] - sums[index]) / load
            share = min(share, part) if part < 1.0 else 0.0
    return share


@inlined
def _add(workspace: Workspace, row: int, watts: float, sums: Pointer[float]) -> None:
    for index in range(total_index(workspace) + 1):
        sums[index] += watts * load_of_row(workspace, index, row)
    sums[weighted_index(workspace)] += watts


@inlined
def _clear(workspace: Workspace, sums: Pointer[float]) -> None:
    for index in range(weighted_index(workspace) + 1):
        sums[index] = 0.0


@not_inlined
def fill_in_order(
    workspace: Workspace, count: int, rooms: Pointer[float], sums: Pointer[float]
) -> tuple[int, float]:
    """Sum the sorted rows until a room is full. Return how many fit, and the claim of the next.

    Part of that row counts, so that the weights do not jump as it comes and goes.
    """
    vector = stack_array(full(0.0), 1)
    _clear(workspace, sums)
    rows = 0
    for place in range(count):
        row = workspace.order[place]
        claim = _claim(workspace, row, vector)
        share = _share_that_fits(workspace, row, claim, rooms, sums)
        _add(workspace, row, share * claim, sums)
        if share < 1.0:
            return rows, claim
        rows += claim > 0.0
    return rows, math.inf


@inlined
def _withdraw(workspace: Workspace, row: int) -> None:
    status, claim, need_watts = workspace.demands[row // WIDTH]
    is_row = row_offsets() == row % WIDTH
    workspace.demands[row // WIDTH] = Demand(
        where(is_row, OVER_SLOT_LIMIT, status), where(is_row, 0.0, claim), need_watts
    )


@not_inlined
def admit_in_order(
    args: KernelArguments,
    workspace: Workspace,
    count: int,
    cap: float,
    action: int,
) -> Admission:
    """Fill `sent` with each sorted row that fits `rooms`. `action` is what becomes of the others.

    A dearer row may fit after a cheaper one did not, if it loads other antennas.
    """
    vector = stack_array(full(0.0), 1)
    sums = workspace.sent
    _clear(workspace, sums)
    ok_rows = best_effort_rows = 0
    next_share = -1.0
    for place in range(count):
        row = workspace.order[place]
        claim = min(_claim(workspace, row, vector), cap)
        share = _share_that_fits(workspace, row, claim, workspace.rooms, sums)
        if share == 1.0 and claim > 0.0:
            _add(workspace, row, claim, sums)
            is_short = workspace.sort_keys[row] < 0
            ok_rows += not is_short
            best_effort_rows += is_short
            continue
        if next_share < 0.0 and claim > 0.0:
            next_share = share
        if action == WITHDRAW:
            _withdraw(workspace, row)
        elif action == MUTE:
            vector[0] = workspace.demands[row // WIDTH].need_watts
            mute(args, row, _in_row(vector, row % WIDTH))
    return Admission(ok_rows, best_effort_rows, max(next_share, 0.0))
