"""The limit on a slot's total power: serve as many rows as fit, which means the cheapest."""

import math

import numpy as np

from relayd.jit.llvm import WIDTH, compiled, inlined
from relayd.jit.memory import clear_bytes, load, pointer_to
from relayd.jit.vectors import full, lane_sum, where
from relayd.model import Status, slot
from relayd.model.slot import sample_bytes
from relayd.solver.antennas.delivery import POWER_GUARD
from relayd.solver.inputs import Job, block_at, cell, has_flag

# Rows that meet their targets come first. Best effort gets what they leave.
_PRECEDENCE = (Status.OK.value, Status.BEST_EFFORT.value)
_OVER_SLOT_LIMIT = Status.OVER_SLOT_LIMIT.value
_INFINITY_BITS = int(np.float64(math.inf).view(np.int64))


@inlined
def _total_up_to(job: Job, status: int, dearest: float) -> float:
    total = full(0.0)
    for start in range(0, job.rows, WIDTH):
        size = block_at(job, start).size
        power = load(np.float64, cell(job, job.buffers.figures, slot.POWER, start), size)
        chosen = (load(np.uint8, job.buffers.status + start, size) == status) & (power <= dearest)
        total += where(chosen, power, full(0.0))
    return lane_sum(total)


@inlined
def _as_float(bits: int) -> float:
    return np.int64(bits).view(np.float64)


@inlined
def _mute(job: Job, row: int) -> None:
    buffers = job.buffers
    matrix_bytes = job.antennas * job.antennas * sample_bytes(job.matrix_format)
    pointer_to(np.uint8, buffers.status)[row] = _OVER_SLOT_LIMIT
    clear_bytes(buffers.matrices + row * matrix_bytes, matrix_bytes)
    if has_flag(job, slot.RETURN_GAINS):
        clear_bytes(buffers.gains + row * slot.GAINS_BYTES, slot.GAINS_BYTES)
    for figure in (slot.GAP, slot.MATRIX_SCALE):
        pointer_to(np.float64, cell(job, buffers.figures, figure, row))[0] = 0.0
    for figure in (slot.SINR1, slot.SINR2, slot.MARGIN):
        pointer_to(np.float64, cell(job, buffers.figures, figure, row))[0] = -math.inf


@inlined
def _admit(job: Job, status: int, room: float) -> float:
    """Mute the rows with `status` that do not fit in `room`, and return what room is left."""
    everything = _total_up_to(job, status, math.inf)
    if everything <= room:
        return room - everything
    # Positive floats sort as their bits do, so this ends on two neighbouring floats.
    fits, too_dear, spent = 0, _INFINITY_BITS, 0.0
    while too_dear - fits > 1:
        middle = fits + (too_dear - fits) // 2
        total = _total_up_to(job, status, _as_float(middle))
        if total <= room:
            fits, spent = middle, total
        else:
            too_dear = middle
    room -= spent
    statuses = pointer_to(np.uint8, job.buffers.status)
    powers = pointer_to(np.float64, cell(job, job.buffers.figures, slot.POWER, 0))
    for row in range(job.rows):
        if statuses[row] == status and powers[row] > _as_float(fits):
            if powers[row] == _as_float(too_dear) and powers[row] <= room:
                room -= powers[row]
            else:
                _mute(job, row)
    return room


@compiled
def limit_slot(job: Job) -> None:
    room = job.max_slot_power_watts / POWER_GUARD
    for status in _PRECEDENCE:
        room = _admit(job, status, room)
