"""A slot as the kernel sees it: addresses, checked settings, and each block's values."""

import math
from typing import Any, NamedTuple

import numpy as np

from relayd.jit.decibels import from_db
from relayd.jit.llvm import WIDTH, inlined
from relayd.jit.memory import double_at, load, pointer_to, record_at
from relayd.jit.record import DEFAULTS, FIELD_COUNT, FLAG_BITS, FLAGGED, HIGHEST, KINDS, LOWEST
from relayd.jit.vectors import Floats, Mask, full, minimum, row_offsets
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


class KernelArguments(NamedTuple):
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
    target1: Floats  # as ratios, where one target serves every row
    target2: Floats


class Block(NamedTuple):
    """Up to WIDTH adjacent rows."""

    start: int
    size: int


class TerminalValues(NamedTuple):
    tx_power_watts: Floats
    noise_watts: Floats
    target_db: Floats
    target: Floats
    csi_error: Floats
    channel_scale: Floats


class Values(NamedTuple):
    terminal1: TerminalValues
    terminal2: TerminalValues
    relay_noise_watts: Floats
    max_power_watts: Floats


@inlined
def _given(record: Any, index: int) -> Any:
    return record.addresses[index] if record.sizes[index] else 0


@inlined
def _is_set(values: Any, sizes: Any, index: int) -> Any:
    return sizes[index] != 0 or values[index] != 0.0


@inlined
def read_arguments(address: int) -> KernelArguments:
    """The args of a record that has been checked."""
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
    return KernelArguments(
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
def has_two_subspaces(args: KernelArguments, priced: bool) -> bool:
    return priced or args.buffers.downlink1 | args.buffers.downlink2 | args.buffers.covariance != 0


@inlined
def has_fast_path(args: KernelArguments) -> bool:
    """The paper's radio, with four antennas and exact channels."""
    extras = (
        has_two_subspaces(args, False) or args.has_errors or has_flag(args, slot.BEST_EFFORT_FLAG)
    )
    return args.antennas == 4 and not extras


@inlined
def for_fast_path(args: KernelArguments) -> KernelArguments:
    """The same args, with constants that let the compiler unroll its loops and drop the rest."""
    h1, h2, _, _, _, active, status, matrices, figures, gains, stride = args.buffers
    return KernelArguments(
        Buffers(h1, h2, 0, 0, 0, active, status, matrices, figures, gains, stride),
        args.values,
        args.addresses,
        args.sizes,
        args.rows,
        antennas=4,
        channel_format=args.channel_format,
        matrix_format=args.matrix_format,
        flags=args.flags & ~slot.BEST_EFFORT_FLAG,
        per_row=args.per_row,
        iterations=args.iterations,
        exact=args.exact,
        max_power_watts=args.max_power_watts,
        max_antenna_power_watts=math.inf,
        max_slot_power_watts=math.inf,
        shares=False,
        has_errors=False,
        is_unrolled=True,
        target1=args.target1,
        target2=args.target2,
    )


@inlined
def _varies(args: KernelArguments, column: int) -> bool:
    return (args.per_row >> column) & 1 != 0


@inlined
def has_flag(args: KernelArguments, flag: int) -> bool:
    return args.flags & flag != 0


@inlined
def has_row_limit(args: KernelArguments) -> Any:
    limit = min(args.values[slot.MAX_POWER], args.max_power_watts)
    return limit < fields.NO_LIMIT or _varies(args, slot.MAX_POWER)


@inlined
def antenna_limit(args: KernelArguments, antenna: int) -> Any:
    limit = args.values[slot.MAX_ANTENNA_POWER]
    if _varies(args, slot.MAX_ANTENNA_POWER):
        limit = double_at(args.addresses[slot.MAX_ANTENNA_POWER] + 8 * antenna)
    return min(args.max_antenna_power_watts, limit)


@inlined
def block_at(args: KernelArguments, start: int) -> Block:
    return Block(start, min(WIDTH, args.rows - start))


@inlined
def cell(args: KernelArguments, table: int, column: int, row: int) -> int:
    return table + 8 * (column * args.buffers.stride + row)


@inlined
def _column(args: KernelArguments, block: Block, column: int, valid: Mask) -> tuple[Floats, Mask]:
    if not _varies(args, column):
        return full(args.values[column]), valid
    values = load(np.float64, args.addresses[column] + 8 * block.start, block.size)
    return values, valid & (values >= LOWEST[column]) & (values <= HIGHEST[column])


@inlined
def _terminal(
    args: KernelArguments, block: Block, first: int, target: Floats, valid: Mask
) -> tuple[TerminalValues, Mask]:
    tx_power, valid = _column(args, block, first + _TX_POWER, valid)
    noise, valid = _column(args, block, first + _NOISE, valid)
    target_db, valid = _column(args, block, first + _TARGET, valid)
    csi_error, valid = _column(args, block, first + _CSI_ERROR, valid)
    channel_scale, valid = _column(args, block, first + _CHANNEL_SCALE, valid)
    if _varies(args, first + _TARGET):
        target = from_db(target_db)
    return TerminalValues(tx_power, noise, target_db, target, csi_error, channel_scale), valid


@inlined
def read_values(args: KernelArguments, block: Block) -> tuple[Values, Mask]:
    """The block's values, and which of its rows have them all in range."""
    valid = row_offsets() < block.size
    terminal1, valid = _terminal(args, block, slot.CHANNEL1, args.target1, valid)
    terminal2, valid = _terminal(args, block, slot.CHANNEL2, args.target2, valid)
    relay_noise, valid = _column(args, block, _RELAY_NOISE, valid)
    max_power, valid = _column(args, block, slot.MAX_POWER, valid)
    return Values(
        terminal1, terminal2, relay_noise, minimum(max_power, args.max_power_watts)
    ), valid


@inlined
def read_active(args: KernelArguments, block: Block) -> Mask:
    if has_flag(args, slot.HAS_ACTIVE_FLAG):
        return load(np.uint8, args.buffers.active + block.start, block.size) > 0.0  # type: ignore[no-any-return]
    return row_offsets() < block.size
