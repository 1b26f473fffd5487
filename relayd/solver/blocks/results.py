"""Write a block's statuses, figures and gains, and mute single rows."""

import math
from typing import NamedTuple

import numpy as np

from relayd.jit.decibels import to_db
from relayd.jit.llvm import inlined, not_inlined
from relayd.jit.memory import address_of, clear_bytes, pointer_to, stack_array, store
from relayd.jit.vectors import Floats, Mask, full, maximum, minimum, where
from relayd.model import Status, slot
from relayd.model.fields import CF64
from relayd.model.slot import sample_bytes
from relayd.solver.antennas.delivery import Delivery, RowMetrics
from relayd.solver.antennas.reduction import Basis
from relayd.solver.antennas.scratch import Rows, store_samples
from relayd.solver.inputs import Block, KernelArguments, Values, figure_address, has_flag
from relayd.solver.reduced.algebra import complex_zero, stretch
from relayd.solver.statuses import BEST_EFFORT, OK, OVER_POWER_LIMIT, OVER_SLOT_LIMIT

# The dual bound is itself computed in floating point. This covers its rounding: 1e-7 dB.
_BOUND_GUARD = 1 + 2.3e-8


class RowResult(NamedTuple):
    status: Floats
    metrics: RowMetrics
    error_bound: Floats  # the share by which the delivered power may exceed `metrics.power`


@inlined
def is_served(status: Floats) -> Mask:
    served: Mask = (status == OK) | (status == BEST_EFFORT)
    return served


@inlined
def _write_figure(args: KernelArguments, block: Block, figure: int, value: Floats) -> None:
    store(np.float64, figure_address(args, figure, block.start), block.size, value)


@inlined
def write_figures(
    args: KernelArguments,
    block: Block,
    values: Values,
    result: RowResult,
    bound: Floats,
    watts: Floats,
) -> None:
    """`bound` is under the least possible power, and both are counted in `watts`."""
    status, metrics, error_bound = result
    served = is_served(status)
    sinr1_db = where(~served, -math.inf, to_db(metrics.sinr1))
    sinr2_db = where(~served, -math.inf, to_db(metrics.sinr2))
    gap_db = maximum(full(0.0), to_db(metrics.power * (_BOUND_GUARD + error_bound) / bound))
    margin_db = minimum(
        sinr1_db - values.terminal1.target_db, sinr2_db - values.terminal2.target_db
    )
    has_power = served | (status == OVER_POWER_LIMIT) | (status == OVER_SLOT_LIMIT)
    store(np.uint8, args.buffers.status + block.start, block.size, status)
    _write_figure(args, block, slot.POWER, where(~has_power, 0.0, metrics.power * watts))
    _write_figure(args, block, slot.GAP, where(~(status == OK), 0.0, gap_db))
    _write_figure(args, block, slot.SINR1, sinr1_db)
    _write_figure(args, block, slot.SINR2, sinr2_db)
    _write_figure(args, block, slot.MATRIX_SCALE, where(~served, 0.0, metrics.q15_scale))
    _write_figure(args, block, slot.MARGIN, where(~served, -math.inf, margin_db))


@inlined
def write_gains(
    args: KernelArguments, block: Block, basis: Basis, delivery: Delivery, served: Mask
) -> None:
    up = basis.up
    gains = delivery.gains
    unit = basis.unit * delivery.trim
    per_v1, per_v2 = basis.down.norm1 * unit, basis.down.norm2 * unit
    row = stack_array(complex_zero(), 4)
    row[0] = where(served, stretch(per_v1 * up.norm1, gains.echo1), complex_zero())
    row[1] = where(served, stretch(per_v1 * up.norm2, gains.link1), complex_zero())
    row[2] = where(served, stretch(per_v2 * up.norm1, gains.link2), complex_zero())
    row[3] = where(served, stretch(per_v2 * up.norm2, gains.echo2), complex_zero())
    address = args.buffers.gains + block.start * slot.GAINS_BYTES
    store_samples(CF64, Rows(address, slot.GAINS_BYTES, block.size), 4, row)


@inlined
def _clear_matrix(args: KernelArguments, row: int) -> None:
    matrix_bytes = args.antennas * args.antennas * sample_bytes(args.matrix_format)
    clear_bytes(args.buffers.matrices + row * matrix_bytes, matrix_bytes)


@not_inlined
def clear_matrices(args: KernelArguments, block: Block, rows: Mask) -> None:
    flags = stack_array(full(0.0), 1)
    flags[0] = where(rows, 1.0, full(0.0))
    for offset in range(block.size):
        if pointer_to(np.float64, address_of(flags))[offset]:
            _clear_matrix(args, block.start + offset)


@inlined
def _set_figure(args: KernelArguments, figure: int, row: int, value: float) -> None:
    pointer_to(np.float64, figure_address(args, figure, row))[0] = value


@inlined
def mute(args: KernelArguments, row: int, required_watts: float) -> None:
    pointer_to(np.uint8, args.buffers.status)[row] = Status.OVER_SLOT_LIMIT.value
    _clear_matrix(args, row)
    if has_flag(args, slot.RETURN_GAINS_FLAG):
        clear_bytes(args.buffers.gains + row * slot.GAINS_BYTES, slot.GAINS_BYTES)
    _set_figure(args, slot.POWER, row, required_watts)
    for figure in (slot.GAP, slot.MATRIX_SCALE):
        _set_figure(args, figure, row, 0.0)
    for figure in (slot.SINR1, slot.SINR2, slot.MARGIN):
        _set_figure(args, figure, row, -math.inf)
