"""A slot as the kernel sees it: addresses, checked settings, and each block's values."""

from typing import Any, NamedTuple

import numpy as np

from relayd.jit.decibels import from_db
from relayd.jit.llvm import WIDTH, inlined
from relayd.jit.memory import load, pointer_to, record_at
from relayd.jit.vectors import Lanes, Mask, full, lane_numbers, minimum
from relayd.model import slot
from relayd.model.slot import COLUMN_COUNT, COLUMNS, HEADER, POLICY, Format, Method

CF32, CF64, CI16, Q15 = (member.value for member in Format)
_EXACT, _MRR_MRT = Method.EXACT.value, Method.MRR_MRT.value
_VALUES_OFFSET = HEADER.fields["values"][1]  # type: ignore[index]
_LOWEST = tuple(column.lowest for column in COLUMNS)
_HIGHEST = tuple(column.highest for column in COLUMNS)
_LOWEST_SLOT_LIMIT = slot.SLOT_LIMIT.lowest


class Buffers(NamedTuple):
    """Addresses. `row_values` and `figures` are tables whose columns are `stride` rows apart."""

    header: int
    row_values: int
    channel1: int
    channel2: int
    active: int
    status: int
    matrices: int
    figures: int
    gains: int
    stride: int


class Job(NamedTuple):
    buffers: Buffers
    values: Any  # the header's
    rows: int
    antennas: int
    channel_format: int
    matrix_format: int
    flags: int
    per_row: int
    iterations: int
    exact: bool
    max_power_watts: float  # the operator's
    max_slot_power_watts: float
    target1: Lanes  # as ratios, where one target serves every row
    target2: Lanes


class Block(NamedTuple):
    """Up to WIDTH adjacent rows."""

    start: int
    size: int


class TerminalValues(NamedTuple):
    tx_power_watts: Lanes
    noise_watts: Lanes
    target_db: Lanes
    target: Lanes
    csi_error: Lanes
    channel_scale: Lanes


class Values(NamedTuple):
    terminal1: TerminalValues
    terminal2: TerminalValues
    relay_noise_watts: Lanes
    max_power_watts: Lanes


@inlined
def _signed(field: Any) -> Any:
    """Numba would turn a sum of signed and unsigned integers into a float."""
    return np.int64(field)


@inlined
def read_job(buffers: Buffers, policy_address: int) -> Job:
    header, policy = record_at(HEADER, buffers.header), record_at(POLICY, policy_address)
    method = policy.method if header.method == slot.UNSET_METHOD else int(header.method)
    unset = header.iterations == slot.UNSET_ITERATIONS
    iterations = policy.iterations if unset else header.iterations
    return Job(
        buffers,
        pointer_to(np.float64, buffers.header + _VALUES_OFFSET),
        _signed(header.rows),
        _signed(header.antennas),
        _signed(header.channel_format),
        _signed(header.matrix_format),
        _signed(header.flags),
        _signed(header.per_row),
        0 if method == _MRR_MRT else iterations,
        method == _EXACT,
        policy.max_power_watts,
        min(header.max_slot_power_watts, policy.max_slot_power_watts),
        from_db(full(header.values[slot.TERMINAL1 + slot.TARGET])),
        from_db(full(header.values[slot.TERMINAL2 + slot.TARGET])),
    )


@inlined
def _varies(job: Job, column: int) -> bool:
    return (job.per_row >> column) & 1 != 0


@inlined
def has_flag(job: Job, flag: int) -> bool:
    return job.flags & flag != 0


@inlined
def refusal(job: Job) -> int:
    """Why no row of the slot can be solved, or ACCEPTED."""
    for column in range(COLUMN_COUNT):
        value = job.values[column]
        if not (_varies(job, column) or _LOWEST[column] <= value <= _HIGHEST[column]):
            return slot.BAD_VALUE + column
    if not record_at(HEADER, job.buffers.header).max_slot_power_watts >= _LOWEST_SLOT_LIMIT:
        return slot.BAD_SLOT_LIMIT
    limit = min(job.values[slot.MAX_POWER], job.max_power_watts)
    unlimited = limit == slot.NO_LIMIT and not _varies(job, slot.MAX_POWER)
    return slot.NEEDS_POWER_LIMIT if unlimited and has_flag(job, slot.BEST_EFFORT) else 0


@inlined
def block_at(job: Job, start: int) -> Block:
    return Block(start, min(WIDTH, job.rows - start))


@inlined
def cell(job: Job, table: int, column: int, row: int) -> int:
    return table + 8 * (column * job.buffers.stride + row)


@inlined
def _column(job: Job, block: Block, column: int, valid: Mask) -> tuple[Lanes, Mask]:
    if not _varies(job, column):
        return full(job.values[column]), valid
    values = load(np.float64, cell(job, job.buffers.row_values, column, block.start), block.size)
    return values, valid & (values >= _LOWEST[column]) & (values <= _HIGHEST[column])


@inlined
def _terminal(
    job: Job, block: Block, first: int, target: Lanes, valid: Mask
) -> tuple[TerminalValues, Mask]:
    tx_power, valid = _column(job, block, first + slot.TX_POWER, valid)
    noise, valid = _column(job, block, first + slot.NOISE, valid)
    target_db, valid = _column(job, block, first + slot.TARGET, valid)
    csi_error, valid = _column(job, block, first + slot.CSI_ERROR, valid)
    channel_scale, valid = _column(job, block, first + slot.CHANNEL_SCALE, valid)
    if _varies(job, first + slot.TARGET):
        target = from_db(target_db)
    return TerminalValues(tx_power, noise, target_db, target, csi_error, channel_scale), valid


@inlined
def read_values(job: Job, block: Block) -> tuple[Values, Mask]:
    """The block's values, and which of its rows have them all in range."""
    valid = lane_numbers() < block.size
    terminal1, valid = _terminal(job, block, slot.TERMINAL1, job.target1, valid)
    terminal2, valid = _terminal(job, block, slot.TERMINAL2, job.target2, valid)
    relay_noise, valid = _column(job, block, slot.RELAY_NOISE, valid)
    max_power, valid = _column(job, block, slot.MAX_POWER, valid)
    return Values(terminal1, terminal2, relay_noise, minimum(max_power, job.max_power_watts)), valid


@inlined
def read_active(job: Job, block: Block) -> Mask:
    if has_flag(job, slot.HAS_ACTIVE):
        return load(np.uint8, job.buffers.active + block.start, block.size) > 0.0  # type: ignore[no-any-return]
    return lane_numbers() < block.size
