"""Write a block's statuses, figures and gains, and mute single rows."""

import math
from collections import namedtuple
from typing import Any, NamedTuple, cast

import numpy as np

from relayd.jit.decibels import to_db
from relayd.jit.llvm import inlined, not_inlined
from relayd.jit.memory import address_of, clear_bytes, pointer_to, stack_array, store
from relayd.jit.vectors import Floats, Mask, full, maximum, minimum, where
from relayd.model import Status, slot
from relayd.model.fields import CF64, OUTPUTS, ROW_VALUE
from relayd.model.slot import sample_bytes
from relayd.solver.antennas.delivery import Delivery, RowMetrics
from relayd.solver.antennas.reduction import Basis
from relayd.solver.antennas.scratch import Rows, store_samples
from relayd.solver.inputs import Block, KernelArguments, Values, figure_address, has_flag
from relayd.solver.reduced.algebra import complex_zero, stretch
from relayd.solver.statuses import BEST_EFFORT, OK, OVER_POWER_LIMIT, OVER_SLOT_LIMIT

# The dual bound is itself computed in floating point. This covers its rounding: 1e-7 dB.
_BOUND_GUARD = 1 + 2.3e-8


# The rows of the table of figures: the outputs that have a number for each row, and the margin.
_OUTPUTS = [output for output in OUTPUTS if output.kind == ROW_VALUE]
_MUTED = (*(output.muted for output in _OUTPUTS), -math.inf)
Figures = cast(Any, namedtuple)("Figures", [*(output.name for output in _OUTPUTS), "margin_db"])


class RowResult(NamedTuple):
    status: Floats
    metrics: RowMetrics
    error_bound: Floats  # the share by which the delivered power may exceed `metrics.power`


@inlined
def is_served(status: Floats) -> Mask:
    served: Mask = (status == OK) | (status == BEST_EFFORT)
    return served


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
    sinr1_db, sinr2_db = to_db(metrics.sinr1), to_db(metrics.sinr2)
    gap_db = maximum(full(0.0), to_db(metrics.power * (_BOUND_GUARD + error_bound) / bound))
    figures = Figures(
        power_watts=metrics.power * watts,
        gap_db=where(status == OK, gap_db, full(0.0)),
        sinr1_db=sinr1_db,
        sinr2_db=sinr2_db,
        matrix_scale=metrics.q15_scale,
        margin_db=minimum(
            sinr1_db - values.terminal1.target_db, sinr2_db - values.terminal2.target_db
        ),
    )
    served = is_served(status)
    has_power = served | (status == OVER_POWER_LIMIT) | (status == OVER_SLOT_LIMIT)
    store(np.uint8, args.buffers.status + block.start, block.size, status)
    for figure in range(slot.FIGURE_COUNT):
        has_value = has_power if figure == slot.POWER else served
        value = where(has_value, figures[figure], full(_MUTED[figure]))
        store(np.float64, figure_address(args, figure, block.start), block.size, value)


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
def mute(args: KernelArguments, row: int, required_watts: float) -> None:
    pointer_to(np.uint8, args.buffers.status)[row] = Status.OVER_SLOT_LIMIT.value
    _clear_matrix(args, row)
    if has_flag(args, slot.RETURN_GAINS_FLAG):
        clear_bytes(args.buffers.gains + row * slot.GAINS_BYTES, slot.GAINS_BYTES)
    for figure in range(slot.FIGURE_COUNT):
        value = required_watts if figure == slot.POWER else _MUTED[figure]
        pointer_to(np.float64, figure_address(args, figure, row))[0] = value
