"""A block's statuses, figures and gains, and the muting of one row."""

import math
from typing import NamedTuple

import numpy as np

from relayd.jit.decibels import to_db
from relayd.jit.llvm import compiled, inlined
from relayd.jit.memory import address_of, clear_bytes, pointer_to, stack_array, store
from relayd.jit.vectors import Lanes, Mask, full, maximum, minimum, where
from relayd.model import Status, slot
from relayd.model.slot import sample_bytes
from relayd.solver.antennas.delivery import Delivery, Outcome
from relayd.solver.antennas.reduction import Basis
from relayd.solver.antennas.scratch import store_samples
from relayd.solver.inputs import CF64, Block, Job, Values, cell, has_flag
from relayd.solver.plane.algebra import complex_zero, stretch

_OK, _BEST_EFFORT = float(Status.OK), float(Status.BEST_EFFORT)
_OVER_POWER_LIMIT, _OVER_SLOT_LIMIT = float(Status.OVER_POWER_LIMIT), Status.OVER_SLOT_LIMIT.value
# The dual bound is itself computed in floating point. This covers its rounding: 1e-7 dB.
_BOUND_GUARD = 1 + 2.3e-8


class Verdict(NamedTuple):
    status: Lanes
    outcome: Outcome
    drift: Lanes  # the share by which the delivered power may exceed `outcome.power`


@inlined
def is_served(status: Lanes) -> Mask:
    return (status == _OK) | (status == _BEST_EFFORT)  # type: ignore[no-any-return]


@inlined
def _write_figure(job: Job, block: Block, figure: int, value: Lanes) -> None:
    store(np.float64, cell(job, job.buffers.figures, figure, block.start), block.size, value)


@inlined
def write_figures(
    job: Job, block: Block, values: Values, verdict: Verdict, bound: Lanes, watts: Lanes
) -> None:
    status, outcome, drift = verdict
    served = is_served(status)
    sinr1_db = where(~served, -math.inf, to_db(outcome.sinr1))
    sinr2_db = where(~served, -math.inf, to_db(outcome.sinr2))
    gap_db = maximum(full(0.0), to_db(outcome.power * (_BOUND_GUARD + drift) / bound))
    margin_db = minimum(
        sinr1_db - values.terminal1.target_db, sinr2_db - values.terminal2.target_db
    )
    has_power = served | (status == _OVER_POWER_LIMIT)
    store(np.uint8, job.buffers.status + block.start, block.size, status)
    _write_figure(job, block, slot.POWER, where(~has_power, 0.0, outcome.power * watts))
    _write_figure(job, block, slot.GAP, where(~(status == _OK), 0.0, gap_db))
    _write_figure(job, block, slot.SINR1, sinr1_db)
    _write_figure(job, block, slot.SINR2, sinr2_db)
    _write_figure(job, block, slot.MATRIX_SCALE, where(~served, 0.0, outcome.q15_scale))
    _write_figure(job, block, slot.MARGIN, where(~served, -math.inf, margin_db))


@inlined
def write_gains(job: Job, block: Block, basis: Basis, delivery: Delivery, served: Mask) -> None:
    up, gains, row = basis.up, delivery.gains, stack_array(complex_zero(), 4)
    unit = basis.unit * delivery.trim
    per_v1, per_v2 = basis.down.norm1 * unit, basis.down.norm2 * unit
    row[0] = where(served, stretch(per_v1 * up.norm1, gains.echo1), complex_zero())
    row[1] = where(served, stretch(per_v1 * up.norm2, gains.link1), complex_zero())
    row[2] = where(served, stretch(per_v2 * up.norm1, gains.link2), complex_zero())
    row[3] = where(served, stretch(per_v2 * up.norm2, gains.echo2), complex_zero())
    address = job.buffers.gains + block.start * slot.GAINS_BYTES
    store_samples(CF64, (address, slot.GAINS_BYTES, block.size), 4, row)


@inlined
def _clear_matrix(job: Job, row: int) -> None:
    matrix_bytes = job.antennas * job.antennas * sample_bytes(job.matrix_format)
    clear_bytes(job.buffers.matrices + row * matrix_bytes, matrix_bytes)


@compiled
def clear_matrices(job: Job, block: Block, rows: Mask) -> None:
    flags = stack_array(full(0.0), 1)
    flags[0] = where(rows, 1.0, full(0.0))
    for lane in range(block.size):
        if pointer_to(np.float64, address_of(flags))[lane]:
            _clear_matrix(job, block.start + lane)


@inlined
def _set_figure(job: Job, figure: int, row: int, value: float) -> None:
    pointer_to(np.float64, cell(job, job.buffers.figures, figure, row))[0] = value


@inlined
def mute(job: Job, row: int, need_watts: float) -> None:
    pointer_to(np.uint8, job.buffers.status)[row] = _OVER_SLOT_LIMIT
    _clear_matrix(job, row)
    if has_flag(job, slot.RETURN_GAINS):
        clear_bytes(job.buffers.gains + row * slot.GAINS_BYTES, slot.GAINS_BYTES)
    _set_figure(job, slot.POWER, row, need_watts)
    for figure in (slot.GAP, slot.MATRIX_SCALE):
        _set_figure(job, figure, row, 0.0)
    for figure in (slot.SINR1, slot.SINR2, slot.MARGIN):
        _set_figure(job, figure, row, -math.inf)
