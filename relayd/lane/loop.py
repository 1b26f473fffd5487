"""The daemon's end: a compiled loop that never takes the GIL and trusts nothing that is shared.

The header is copied before it is checked. The kernel only reads the other inputs as numbers, and
keeps the statuses and figures that the slot limit and the metrics depend on in private memory.
"""

import numpy as np
from numba import njit, typeof
from numpy.typing import NDArray

from relayd.jit import team
from relayd.jit.atomics import load_acquire, load_in_order, store_in_order, store_release
from relayd.jit.cache import compile_cached
from relayd.jit.llvm import inlined
from relayd.jit.memory import copy_bytes, pointer_to, record_at
from relayd.jit.system import call_address, monotonic_seconds
from relayd.lane.header import lane_refusal, read_header
from relayd.lane.layout import (
    ANY_CPU,
    ASLEEP,
    CLIENT_ASLEEP,
    CLIENT_CPU,
    DAEMON_CPU,
    REFUSAL,
    REQUEST,
    RESPONSE,
    Layout,
    plan_layout,
)
from relayd.lane.statistics import LANE_STATISTICS
from relayd.lane.waiting import FOREVER, publish_cpu, ring, sleep_on, spin_while, would_starve
from relayd.model import slot
from relayd.model.fields import ENTRIES
from relayd.model.slot import POLICY, RECORD, Policy
from relayd.model.solver_counters import SolverCounters
from relayd.solver.slots.kernel import KERNEL
from relayd.solver.slots.statistics import observe_duration


@inlined
def _answer(memory: int, lane: Layout, kernel: int, address: int) -> int:
    """Solve the slot in the lane, with the RECORD at `address`. Return any refusal."""
    record = record_at(RECORD, address)
    refusal = read_header(memory, lane.max_antennas, record)
    refusal = refusal or lane_refusal(call_address(kernel, (address,)))
    if refusal == slot.ACCEPTED:
        copy_bytes(memory + lane.status, record.addresses[slot.STATUS], record.rows)
        figures = record.addresses[slot.FIGURES]
        for figure in range(slot.MARGIN):
            offset = 8 * figure * lane.max_rows
            copy_bytes(memory + lane.figures + offset, figures + offset, 8 * record.rows)
        sums = record.addresses[slot.ANTENNA_POWER]
        if sums and not record.sizes[slot.ANTENNA_POWER]:
            pointer_to(np.float64, sums)[0] = np.nan
    return refusal


@inlined
def _sleep(memory: int, connection: int, answered: int) -> bool:
    """Either the client sees that we sleep and rings, or we see its request. Never neither."""
    store_release(memory + DAEMON_CPU, ANY_CPU)
    store_in_order(memory + ASLEEP, 1)
    alive = load_in_order(memory + REQUEST) != answered or sleep_on(connection, FOREVER)
    store_release(memory + ASLEEP, 0)
    return alive


@inlined
def _respond(memory: int, connection: int, sequence: int, refusal: int) -> None:
    """Either the client sees the answer, or we see that it sleeps and ring."""
    store_release(memory + REFUSAL, refusal)
    store_in_order(memory + RESPONSE, sequence)
    if load_in_order(memory + CLIENT_ASLEEP):
        ring(connection)


def _serve(
    memory: int,
    connection: int,
    lane: Layout,
    kernel: int,
    record: int,
    statistics_address: int,
    spin_seconds: float,
    deadline_seconds: float,
) -> None:
    statistics = record_at(LANE_STATISTICS, statistics_address)
    helpers = record_at(RECORD, record).addresses[slot.TEAM_BUFFER]
    answered = 0
    spin = 0.0
    while not load_acquire(statistics_address):
        if not spin_while(memory + REQUEST, answered, spin):
            spin = 0.0
            if _sleep(memory, connection, answered):
                continue
            return
        started = monotonic_seconds()
        answered = load_acquire(memory + REQUEST)
        refusal = _answer(memory, lane, kernel, record)
        # Counted first, so that a scrape after the answer always includes it.
        if refusal == slot.ACCEPTED:
            seconds = monotonic_seconds() - started
            observe_duration(statistics.seconds, seconds)
            statistics.late += seconds > deadline_seconds
        else:
            statistics.refused += 1
        cpu = publish_cpu(memory + DAEMON_CPU)
        _respond(memory, connection, answered, refusal)
        client_cpu = load_acquire(memory + CLIENT_CPU)
        spin = 0.0 if would_starve(cpu, client_cpu) else spin_seconds
        if helpers and load_acquire(helpers + team.CLIENT_CPU) != client_cpu:
            store_release(helpers + team.CLIENT_CPU, client_cpu)


_EXAMPLE = (0, 0, plan_layout(1, 1), 0, 0, 0, 0.0, 0.0)
_compiled_serve = compile_cached(njit, tuple(map(typeof, _EXAMPLE)), _serve, nogil=True)


def serve(
    memory: int,
    connection: int,
    lane: Layout,
    policy: Policy,
    solver_counters: SolverCounters,
    statistics: NDArray[np.void],
    spin_seconds: float,
    deadline_seconds: float,
    team_address: int,
) -> None:
    """Answer slots until the connection closes or `statistics.stop` is set.

    `team_address` is that of the lane's `Team`, or 0 if it has no helpers.
    """
    private = {
        slot.STATUS: np.full(lane.max_rows, 0, np.uint8),
        slot.FIGURES: np.full((slot.FIGURE_COUNT, lane.max_rows), 0.0),
        slot.POLICY_BUFFER: np.array([tuple(policy)], POLICY),
        slot.COUNTERS_BUFFER: solver_counters,
    }
    record = np.zeros(1, RECORD)
    record["stride"] = lane.max_rows
    addresses = record["addresses"][0]
    for index, entry in enumerate(ENTRIES):
        offset = lane.offset(entry.lane)
        addresses[index] = memory + offset if offset else 0
    addresses[list(private)] = [array.ctypes.data for array in private.values()]
    addresses[slot.TEAM_BUFFER] = team_address
    _compiled_serve(
        memory,
        connection,
        lane,
        KERNEL.address,
        record.ctypes.data,
        statistics.ctypes.data,
        spin_seconds,
        deadline_seconds,
    )
