"""The daemon's end: a compiled loop that never takes the GIL and trusts nothing that is shared.

The header is copied before it is checked. The kernel only reads the other inputs as numbers, and
keeps the statuses and figures that the slot limit and the metrics depend on in private memory.
"""

from typing import Any, NamedTuple

import numpy as np
from numba import njit, typeof

from relayd.jit.atomics import (
    compiler_fence,
    load_acquire,
    load_in_order,
    store_in_order,
    store_release,
)
from relayd.jit.cache import compile_cached
from relayd.jit.llvm import inlined
from relayd.jit.memory import address_of, copy_bytes, record_at, stack_array
from relayd.jit.system import call_address, monotonic_seconds
from relayd.lane import layout
from relayd.lane.layout import ASLEEP, REFUSAL, REQUEST, RESPONSE, Layout
from relayd.lane.seat import SEAT
from relayd.lane.waiting import FOREVER, sleep_on, spin_while
from relayd.model import slot
from relayd.model.slot import HEADER, HEADER_WORDS, POLICY, Policy
from relayd.model.tally import Tally
from relayd.solver.slots.inputs import CF32, CF64, CI16, Q15
from relayd.solver.slots.kernel import KERNEL
from relayd.solver.slots.statistics import observe_duration

_HEADER_BYTES = HEADER.itemsize


class Private(NamedTuple):
    """Addresses in the daemon's own memory."""

    kernel: int
    policy: int
    tally: int
    seat: int
    status: int
    figures: int


@inlined
def _check(header: Any, lane: Layout) -> int:
    if not 1 <= header.rows <= lane.max_rows:
        return layout.BAD_ROWS
    if not 1 <= header.antennas <= lane.max_antennas:
        return layout.BAD_ANTENNAS
    if header.matrix_format == 0:
        header.matrix_format = CF32 if header.channel_format == CF32 else CF64
    if not CF32 <= header.channel_format <= CI16:
        return layout.BAD_FORMAT
    if header.matrix_format == CI16 or header.matrix_format > Q15:
        return layout.BAD_FORMAT
    if header.method > slot.LAST_METHOD:
        return layout.BAD_METHOD
    if not slot.UNSET_ITERATIONS <= header.iterations <= slot.MAX_ITERATIONS:
        return layout.BAD_ITERATIONS
    if header.flags > slot.ALL_FLAGS or header.per_row >> slot.COLUMN_COUNT:
        return layout.BAD_FLAGS
    return slot.ACCEPTED


@inlined
def _answer(memory: int, lane: Layout, private: Private) -> int:
    copy = address_of(stack_array(0.0, HEADER_WORDS))
    copy_bytes(copy, memory + layout.HEADER_OFFSET, _HEADER_BYTES)
    compiler_fence()
    header = record_at(HEADER, copy)
    refusal: int = _check(header, lane)
    if refusal != slot.ACCEPTED:
        return refusal
    arguments = (
        copy,
        memory + lane.row_values,
        memory + lane.channel1,
        memory + lane.channel2,
        memory + lane.active,
        private.status,
        memory + lane.matrices,
        private.figures,
        memory + lane.gains,
        lane.max_rows,
        private.policy,
        private.tally,
    )
    refusal = int(call_address(private.kernel, arguments))
    if refusal == slot.ACCEPTED:
        copy_bytes(memory + lane.status, private.status, header.rows)
        for figure in range(layout.SHARED_FIGURES):
            offset = 8 * figure * lane.max_rows
            copy_bytes(memory + lane.figures + offset, private.figures + offset, 8 * header.rows)
    return refusal


@inlined
def _sleep(memory: int, connection: int, answered: int) -> bool:
    """Either the client sees that we sleep and rings, or we see its request. Never neither."""
    store_in_order(memory + ASLEEP, 1)
    alive = load_in_order(memory + REQUEST) != answered or sleep_on(connection, FOREVER)
    store_release(memory + ASLEEP, 0)
    return alive


def _serve(
    memory: int,
    connection: int,
    lane: Layout,
    private: Private,
    spin_seconds: float,
    deadline_seconds: float,
) -> None:
    seat, answered, spin = record_at(SEAT, private.seat), 0, 0.0
    while not load_acquire(private.seat):
        if not spin_while(memory + REQUEST, answered, spin):
            spin = 0.0
            if _sleep(memory, connection, answered):
                continue
            return
        started, answered = monotonic_seconds(), load_acquire(memory + REQUEST)
        refusal = _answer(memory, lane, private)
        # Counted first, so that a scrape after the answer always includes it.
        if refusal == slot.ACCEPTED:
            seconds = monotonic_seconds() - started
            observe_duration(seat.seconds, seconds)
            seat.late += seconds > deadline_seconds
        else:
            seat.refused += 1
        store_release(memory + REFUSAL, refusal)
        store_release(memory + RESPONSE, answered)
        spin = spin_seconds


_EXAMPLE = (0, 0, layout.plan_layout(1, 1), Private(0, 0, 0, 0, 0, 0), 0.0, 0.0)
_compiled_serve = compile_cached(njit, tuple(map(typeof, _EXAMPLE)), _serve, nogil=True)


def serve(
    memory: int,
    connection: int,
    lane: Layout,
    policy: Policy,
    tally: Tally,
    seat: Any,
    spin_seconds: float,
    deadline_seconds: float,
) -> None:
    """Answer slots until the connection closes or the seat's `stop` is set."""
    status = np.full(lane.max_rows, 0, np.uint8)
    figures = np.full((slot.FIGURE_COUNT, lane.max_rows), 0.0)
    arrays = (np.array([tuple(policy)], POLICY), tally, seat, status, figures)
    private = Private(KERNEL.address, *(array.ctypes.data for array in arrays))
    _compiled_serve(memory, connection, lane, private, spin_seconds, deadline_seconds)
