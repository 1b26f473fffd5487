"""Sort a plan's rows, and admit them in that order for as long as they fit."""

import math
from typing import NamedTuple

import numpy as np

from relayd.jit.llvm import WIDTH, inlined, not_inlined
from relayd.jit.memory import address_of, pointer_to, stack_array
from relayd.jit.pointers import Pointer
from relayd.jit.vectors import full, where
from relayd.solver.allocation.workspace import (
    SlotPlan,
    Workspace,
    by_row,
    loads_of,
    total_index,
    weighted_index,
)
from relayd.solver.inputs import KernelArguments, block_at, read_values

# A row's sort key is, from its highest bit: its class, then the first bits of its cost, then those
# of its deficit. Positive floats sort as their bits do.
_CLASS_BIT = 63
_DEFICIT_BITS = 24
_DEFICIT_MASK = (1 << _DEFICIT_BITS) - 1
_DIGIT_BITS = 8
_DIGITS = 1 << _DIGIT_BITS
# The end of the order.
_NO_ROW = -1


class Admission(NamedTuple):
    ok_rows: int
    best_effort_rows: int
    # The further weighted watts that the first rejected row would take, if the rows that were
    # admitted after it gave up what they cost beyond it.
    missing_watts: float


@inlined
def _write_keys(args: KernelArguments, workspace: Workspace, plan: SlotPlan) -> int:
    """List the rows that request something, and return how many do."""
    keys, rows, _ = workspace.order
    vectors = stack_array(full(0.0), 2)
    bits = pointer_to(np.int64, address_of(vectors))
    count = 0
    for index in range(workspace.blocks):
        block = block_at(args, index * WIDTH)
        request, deficit = plan.requests[index], plan.deficits[index]
        # A best-effort row costs its limit, from which what it sends differs only by rounding.
        limit = read_values(args, block)[0].max_power_watts
        vectors[0] = where((deficit > 0.0) & (request > 0.0), limit, request)
        vectors[1] = deficit
        for offset in range(block.size):
            cost, short = bits[offset], bits[WIDTH + offset]
            key = (cost & ~_DEFICIT_MASK) | (short >> (_CLASS_BIT - _DEFICIT_BITS))
            keys[block.start + offset] = key | (int(short != 0) << _CLASS_BIT)
            rows[count] = block.start + offset
            count += cost != 0
    return count


@not_inlined
def sort_rows(args: KernelArguments, workspace: Workspace, plan: SlotPlan) -> None:
    """Put the rows that request something in the workspace's order.

    OK rows come first, each class goes from its cheapest, and of best-effort rows that cost the
    same the nearest to its targets is first. A radix sort takes the same time for any keys.
    """
    count = _write_keys(args, workspace, plan)
    keys, order, spare = workspace.order
    differing = 0
    for place in range(count):
        differing |= keys[order[place]] ^ keys[order[0]]
    starts = stack_array(np.int32(0), _DIGITS)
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
    for place in range(args.rows):
        workspace.order.rows[place] = order[place] if place < count else _NO_ROW


@inlined
def _load(workspace: Workspace, plan: SlotPlan, row: int, index: int) -> float:
    return by_row(loads_of(workspace, plan, row // WIDTH))[index * WIDTH + row % WIDTH]


@inlined
def _add(
    workspace: Workspace, plan: SlotPlan, row: int, watts: float, sums: Pointer[float]
) -> None:
    for index in range(weighted_index(workspace)):
        sums[index] += watts * _load(workspace, plan, row, index)
    sums[weighted_index(workspace)] += watts


@not_inlined
def leave_out_best_effort(args: KernelArguments, workspace: Workspace, plan: SlotPlan) -> None:
    """End the order after the OK rows, and make the requested sums theirs alone."""
    keys, order, _ = workspace.order
    for index in range(weighted_index(workspace) + 1):
        workspace.sums.requested[index] = 0.0
    for place in range(args.rows):
        row = order[place]
        if row == _NO_ROW or keys[row] < 0:
            order[place] = _NO_ROW
            break
        _add(workspace, plan, row, by_row(plan.requests)[row], workspace.sums.requested)


@not_inlined
def fill_in_order(args: KernelArguments, workspace: Workspace, plan: SlotPlan) -> None:
    """Allot the pooled limits to the sorted rows, and fill the relaxed sums.

    The first row that does not fit gets what is left, so that the weights make room for it.
    """
    limits, sums = workspace.sums.pooled, workspace.sums.relaxed
    total, weighted = total_index(workspace), weighted_index(workspace)
    for index in range(weighted + 1):
        sums[index] = 0.0
    for block in range(workspace.blocks):
        workspace.allotments[block] = full(0.0)
    for place in range(args.rows):
        row = workspace.order.rows[place]
        if row == _NO_ROW:
            break
        request = by_row(plan.requests)[row]
        room = (limits[total] - sums[total]) / _load(workspace, plan, row, total)
        watts = max(min(request, room, limits[weighted] - sums[weighted]), 0.0)
        by_row(workspace.allotments)[row] = watts
        _add(workspace, plan, row, watts, sums)
        if watts < request:
            break


@not_inlined
def admit_in_order(args: KernelArguments, workspace: Workspace, plan: SlotPlan) -> Admission:
    """Sum each sorted row that fits the backed-off limits. The others lose their allotments.

    A dearer row may fit after a cheaper one did not, if it loads other antennas.
    """
    limits, sums = workspace.sums.backed_off, workspace.sums.allotted
    for index in range(weighted_index(workspace) + 1):
        sums[index] = 0.0
    ok_rows = best_effort_rows = 0
    rejected_watts = math.inf
    rejected_is_short = False
    excess_watts = 0.0
    for place in range(args.rows):
        row = workspace.order.rows[place]
        if row == _NO_ROW:
            break
        watts = by_row(plan.requests)[row]
        is_short = workspace.order.keys[row] < 0
        has_room = True
        for index in range(weighted_index(workspace)):
            has_room &= sums[index] + watts * _load(workspace, plan, row, index) <= limits[index]
        if has_room:
            _add(workspace, plan, row, watts, sums)
            ok_rows += not is_short
            best_effort_rows += is_short
            if rejected_watts < math.inf:
                excess_watts += watts - (rejected_watts if is_short == rejected_is_short else 0.0)
            continue
        if rejected_watts == math.inf:
            rejected_watts, rejected_is_short = watts, is_short
        by_row(workspace.allotments)[row] = 0.0
    return Admission(ok_rows, best_effort_rows, rejected_watts - excess_watts)
