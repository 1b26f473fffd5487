"""A slot as the kernel sees it: addresses, checked settings, and each block's values."""

import math
from typing import Any, NamedTuple

import numpy as np

from relayd.jit.decibels import from_db
from relayd.jit.llvm import WIDTH, inlined
from relayd.jit.memory import double_at, load, pointer_to, record_at
from relayd.jit.record import DEFAULTS, FIELD_COUNT, FLAG_BITS, FLAGGED, HIGHEST, KINDS, LOWEST
from relayd.jit.vectors import Lanes, Mask, full, lane_numbers, minimum
from relayd.model import fields, slot
from relayd.model.fields import INDEX
from relayd.model.slot import POLICY, RECORD

CF32, CF64, CI16, Q15 = fields.CF32, fields.CF64, fields.CI16, fields.Q15
_METHOD, _ITERATIONS, _ACTIVE = INDEX["method"], INDEX["iterations"], INDEX["active"]
_RELAY_NOISE, _GAINS = INDEX["relay_noise_watts"], INDEX["gains"]
_DOWNLINKS, _SLOT_POLICY = (
    (INDEX["terminal1.downlink"], INDEX["terminal2.downlink"]),
    INDEX["slot_policy"],
)
# A terminal's fields, counted from its channel.
_TX_POWER, _NOISE, _TARGET, _CSI_ERROR, _CHANNEL_SCALE = (
    INDEX[f"terminal1.{name}"] - slot.CHANNEL1
    for name in ("tx_power_watts", "noise_watts", "sinr_target_db", "csi_error", "channel_scale")
)
_VALUES, _ADDRESSES, _SIZES = (RECORD.fields[name][1] for name in RECORD.names[2:])  # type: ignore[index]


class Buffers(NamedTuple):
    """Addresses, which need not be aligned. The columns of `figures` are `stride` rows apart."""

    channel1: int
    channel2: int
    downlink1: int  # these three are 0 if they are not given
    downlink2: int
    covariance: int
    active: int
    status: int
    matrices: int
    figures: int
    gains: int
    stride: int


class Job(NamedTuple):
    buffers: Buffers
    values: Any  # these three are the record's, by each field's or output's index
    addresses: Any
    sizes: Any
    rows: int
    antennas: int
    channel_format: int
    matrix_format: int
    flags: int
    per_row: int  # bit i: field i is an array
    iterations: int
    exact: bool
    max_power_watts: float  # the operator's
    max_antenna_power_watts: float  # the operator's
    max_slot_power_watts: float
    shares: bool  # the slot's policy
    has_errors: bool
    is_unrolled: bool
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
def _given(record: Any, index: int) -> Any:
    return record.addresses[index] if record.sizes[index] else 0


@inlined
def _is_set(values: Any, sizes: Any, index: int) -> Any:
    return sizes[index] != 0 or values[index] != 0.0


@inlined
def read_job(address: int) -> Job:
    """The job of a record that has been checked."""
    record = record_at(RECORD, address)
    values, at = (
        pointer_to(np.float64, address + _VALUES),
        pointer_to(np.int64, address + _ADDRESSES),
    )
    sizes, policy = (
        pointer_to(np.int64, address + _SIZES),
        record_at(POLICY, at[slot.POLICY_BUFFER]),
    )
    per_row = flags = 0
    for index in range(FIELD_COUNT):
        per_row |= int(sizes[index] != 0) << index
    for each in range(len(FLAGGED)):
        index = FLAGGED[each]
        is_integer = KINDS[index] >= fields.INTEGER
        flags |= FLAG_BITS[index, int(values[index]) if is_integer else int(sizes[index] != 0)]
    method = int(values[_METHOD]) or policy.method
    unset = values[_ITERATIONS] == DEFAULTS[_ITERATIONS]
    iterations = policy.iterations if unset else int(values[_ITERATIONS])
    downlinks = _given(record, _DOWNLINKS[0]), _given(record, _DOWNLINKS[1])
    inputs = at[slot.CHANNEL1], at[slot.CHANNEL2], *downlinks, _given(record, slot.COVARIANCE)
    outputs = at[slot.STATUS], at[slot.MATRICES], at[slot.FIGURES], at[_GAINS]
    return Job(
        Buffers(*inputs, at[_ACTIVE], *outputs, record.stride),
        values,
        at,
        sizes,
        record.rows,
        int(values[slot.ANTENNAS]),
        int(values[slot.FORMAT]),
        int(values[slot.MATRIX_FORMAT]),
        flags,
        per_row,
        0 if method == fields.MRR_MRT else iterations,
        method == fields.EXACT,
        policy.max_power_watts,
        policy.max_antenna_power_watts,
        min(values[slot.MAX_SLOT_POWER], policy.max_slot_power_watts),
        (int(values[_SLOT_POLICY]) or policy.slot_policy) == fields.SHARE,
        _is_set(values, sizes, slot.CHANNEL1 + _CSI_ERROR)
        or _is_set(values, sizes, slot.CHANNEL2 + _CSI_ERROR),
        False,
        from_db(full(values[slot.CHANNEL1 + _TARGET])),
        from_db(full(values[slot.CHANNEL2 + _TARGET])),
    )


@inlined
def has_two_planes(job: Job, priced: bool) -> bool:
    return priced or job.buffers.downlink1 | job.buffers.downlink2 | job.buffers.covariance != 0


@inlined
def is_typical(job: Job) -> bool:
    """The paper's radio, with four antennas and exact channels."""
    extras = has_two_planes(job, False) or job.has_errors or has_flag(job, slot.BEST_EFFORT)
    return job.antennas == 4 and not extras


@inlined
def as_typical(job: Job) -> Job:
    """The same job, with constants that let the compiler unroll its loops and drop the rest."""
    h1, h2, _, _, _, active, status, matrices, figures, gains, stride = job.buffers
    return Job(
        Buffers(h1, h2, 0, 0, 0, active, status, matrices, figures, gains, stride),
        job.values,
        job.addresses,
        job.sizes,
        job.rows,
        antennas=4,
        channel_format=job.channel_format,
        matrix_format=job.matrix_format,
        flags=job.flags & ~slot.BEST_EFFORT,
        per_row=job.per_row,
        iterations=job.iterations,
        exact=job.exact,
        max_power_watts=job.max_power_watts,
        max_antenna_power_watts=math.inf,
        max_slot_power_watts=math.inf,
        shares=False,
        has_errors=False,
        is_unrolled=True,
        target1=job.target1,
        target2=job.target2,
    )


@inlined
def _varies(job: Job, column: int) -> bool:
    return (job.per_row >> column) & 1 != 0


@inlined
def has_flag(job: Job, flag: int) -> bool:
    return job.flags & flag != 0


@inlined
def has_row_limit(job: Job) -> Any:
    limit = min(job.values[slot.MAX_POWER], job.max_power_watts)
    return limit < fields.NO_LIMIT or _varies(job, slot.MAX_POWER)


@inlined
def antenna_limit(job: Job, antenna: int) -> Any:
    limit = job.values[slot.MAX_ANTENNA_POWER]
    if _varies(job, slot.MAX_ANTENNA_POWER):
        limit = double_at(job.addresses[slot.MAX_ANTENNA_POWER] + 8 * antenna)
    return min(job.max_antenna_power_watts, limit)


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
    values = load(np.float64, job.addresses[column] + 8 * block.start, block.size)
    return values, valid & (values >= LOWEST[column]) & (values <= HIGHEST[column])


@inlined
def _terminal(
    job: Job, block: Block, first: int, target: Lanes, valid: Mask
) -> tuple[TerminalValues, Mask]:
    tx_power, valid = _column(job, block, first + _TX_POWER, valid)
    noise, valid = _column(job, block, first + _NOISE, valid)
    target_db, valid = _column(job, block, first + _TARGET, valid)
    csi_error, valid = _column(job, block, first + _CSI_ERROR, valid)
    channel_scale, valid = _column(job, block, first + _CHANNEL_SCALE, valid)
    if _varies(job, first + _TARGET):
        target = from_db(target_db)
    return TerminalValues(tx_power, noise, target_db, target, csi_error, channel_scale), valid


@inlined
def read_values(job: Job, block: Block) -> tuple[Values, Mask]:
    """The block's values, and which of its rows have them all in range."""
    valid = lane_numbers() < block.size
    terminal1, valid = _terminal(job, block, slot.CHANNEL1, job.target1, valid)
    terminal2, valid = _terminal(job, block, slot.CHANNEL2, job.target2, valid)
    relay_noise, valid = _column(job, block, _RELAY_NOISE, valid)
    max_power, valid = _column(job, block, slot.MAX_POWER, valid)
    return Values(terminal1, terminal2, relay_noise, minimum(max_power, job.max_power_watts)), valid


@inlined
def read_active(job: Job, block: Block) -> Mask:
    if has_flag(job, slot.HAS_ACTIVE):
        return load(np.uint8, job.buffers.active + block.start, block.size) > 0.0  # type: ignore[no-any-return]
    return lane_numbers() < block.size
