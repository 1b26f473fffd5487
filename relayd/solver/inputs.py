"""A slot as the kernel sees it: addresses, checked settings, and each block's values."""

import math
from typing import Any, NamedTuple

import numpy as np

from relayd.jit.decibels import from_db
from relayd.jit.llvm import WIDTH, inlined
from relayd.jit.memory import double_at, load, pointer_to, record_at
from relayd.jit.pointers import Pointer
from relayd.jit.record import DEFAULTS, FIELD_COUNT, FLAG_BITS, FLAGGED, HIGHEST, KINDS, LOWEST
from relayd.jit.vectors import Floats, Mask, full, minimum, row_offsets
from relayd.model import fields, slot
from relayd.model.fields import INDEX
from relayd.model.slot import POLICY, RECORD

# The number of antennas for which the kernel has a second, unrolled copy.
FAST_PATH_ANTENNAS = 4

_METHOD = INDEX["method"]
_ITERATIONS = INDEX["iterations"]
_ACTIVE = INDEX["active"]
_RELAY_NOISE = INDEX["relay_noise_watts"]
_GAINS = INDEX["gains"]
_DOWNLINK1 = INDEX["terminal1.downlink"]
_DOWNLINK2 = INDEX["terminal2.downlink"]
_SLOT_POLICY = INDEX["slot_policy"]
# A terminal's fields, counted from its channel.
_TX_POWER = INDEX["terminal1.tx_power_watts"] - slot.CHANNEL1
_NOISE = INDEX["terminal1.noise_watts"] - slot.CHANNEL1
_TARGET = INDEX["terminal1.sinr_target_db"] - slot.CHANNEL1
_CSI_ERROR = INDEX["terminal1.csi_error"] - slot.CHANNEL1
_CHANNEL_SCALE = INDEX["terminal1.channel_scale"] - slot.CHANNEL1

_OFFSETS = {name: member[1] for name, member in (RECORD.fields or {}).items()}
_VALUES_OFFSET = _OFFSETS["values"]
_ADDRESSES_OFFSET = _OFFSETS["addresses"]
_SIZES_OFFSET = _OFFSETS["sizes"]


class Buffers(NamedTuple):
    """The addresses of the caller's arrays, which need not be aligned."""

    channel1: int  # the uplink h1
    channel2: int
    downlink1: int  # g1, or 0 if it equals the uplink
    downlink2: int
    covariance: int  # R, or 0 for white noise
    active: int  # a byte for each row, if the flag says so
    status: int  # a byte for each row
    matrices: int
    figures: int  # a table of float64, with one column for each figure
    gains: int
    stride: int  # the rows from one column of `figures` to the next


class KernelArguments(NamedTuple):
    """A checked request, with the operator's policy applied."""

    buffers: Buffers
    values: Pointer[float]  # each field's one value, by its index
    addresses: Pointer[int]  # where each field or output is, if it is an array
    sizes: Pointer[int]  # and its size in bytes
    rows: int
    antennas: int
    channel_format: int  # CF32, CF64 or CI16
    matrix_format: int  # CF32, CF64 or Q15
    flags: int  # the *_FLAG bits of model/slot.py
    per_row: int  # bit i is set if field i is an array
    iterations: int  # of conjugate gradient
    exact: bool  # the method is `exact`
    max_power_watts: float  # the operator's limit on each row
    max_antenna_power_watts: float  # the operator's limit on each antenna
    max_slot_power_watts: float  # the lower of the operator's and the request's
    slot_policy: int  # MUTE, SHARE or MAXIMIZE
    time_limit_seconds: float  # the lower of the operator's and the request's
    has_errors: bool  # some row may have a csi_error
    target1: Floats  # γ1 as a ratio, if one target serves every row
    target2: Floats


class Block(NamedTuple):
    """Up to WIDTH adjacent rows."""

    start: int  # the first row
    size: int  # how many rows


class TerminalValues(NamedTuple):
    """One terminal's fields, as `relayd.Terminal` describes them."""

    tx_power_watts: Floats
    noise_watts: Floats
    target_db: Floats
    target: Floats  # the same as a ratio
    csi_error: Floats  # in the channel's units
    channel_scale: Floats  # the channel's units in one step of a sample


class Values(NamedTuple):
    """All that a block's rows are given, apart from channels and covariances."""

    terminal1: TerminalValues
    terminal2: TerminalValues
    relay_noise_watts: Floats  # NaN if a covariance replaces it
    max_power_watts: Floats  # the lower of the operator's and the request's


@inlined
def _optional_address(record: Any, index: int) -> Any:
    return record.addresses[index] if record.sizes[index] else 0


@inlined
def _is_set(values: Pointer[float], sizes: Pointer[int], index: int) -> bool:
    return sizes[index] != 0 or values[index] != 0.0


@inlined
def _flags(values: Pointer[float], sizes: Pointer[int]) -> int:
    flags = 0
    for each in range(len(FLAGGED)):
        index = FLAGGED[each]
        is_integer = KINDS[index] >= fields.INTEGER
        flags |= FLAG_BITS[index, int(values[index]) if is_integer else int(sizes[index] != 0)]
    return flags


@inlined
def read_arguments(address: int) -> KernelArguments:
    """From a record that has been checked."""
    record = record_at(RECORD, address)
    values = pointer_to(np.float64, address + _VALUES_OFFSET)
    addresses = pointer_to(np.int64, address + _ADDRESSES_OFFSET)
    sizes = pointer_to(np.int64, address + _SIZES_OFFSET)
    policy = record_at(POLICY, addresses[slot.POLICY_BUFFER])
    per_row = 0
    for index in range(FIELD_COUNT):
        per_row |= int(sizes[index] != 0) << index
    method = int(values[_METHOD]) or policy.method
    has_iterations = values[_ITERATIONS] != DEFAULTS[_ITERATIONS]
    iterations = int(values[_ITERATIONS]) if has_iterations else policy.iterations
    has_error1 = _is_set(values, sizes, slot.CHANNEL1 + _CSI_ERROR)
    has_error2 = _is_set(values, sizes, slot.CHANNEL2 + _CSI_ERROR)
    if method == fields.MRR_MRT:
        iterations = 0
    slot_policy = int(values[_SLOT_POLICY]) or policy.slot_policy
    buffers = Buffers(
        channel1=addresses[slot.CHANNEL1],
        channel2=addresses[slot.CHANNEL2],
        downlink1=_optional_address(record, _DOWNLINK1),
        downlink2=_optional_address(record, _DOWNLINK2),
        covariance=_optional_address(record, slot.COVARIANCE),
        active=addresses[_ACTIVE],
        status=addresses[slot.STATUS],
        matrices=addresses[slot.MATRICES],
        figures=addresses[slot.FIGURES],
        gains=addresses[_GAINS],
        stride=record.stride,
    )
    return KernelArguments(
        buffers=buffers,
        values=values,
        addresses=addresses,
        sizes=sizes,
        rows=record.rows,
        antennas=int(values[slot.ANTENNAS]),
        channel_format=int(values[slot.FORMAT]),
        matrix_format=int(values[slot.MATRIX_FORMAT]),
        flags=_flags(values, sizes),
        per_row=per_row,
        iterations=iterations,
        exact=method == fields.EXACT,
        max_power_watts=policy.max_power_watts,
        max_antenna_power_watts=policy.max_antenna_power_watts,
        max_slot_power_watts=min(values[slot.MAX_SLOT_POWER], policy.max_slot_power_watts),
        slot_policy=slot_policy,
        time_limit_seconds=min(values[slot.TIME_LIMIT], policy.time_limit_seconds),
        has_errors=has_error1 | has_error2,
        target1=from_db(full(values[slot.CHANNEL1 + _TARGET])),
        target2=from_db(full(values[slot.CHANNEL2 + _TARGET])),
    )


@inlined
def has_two_subspaces(args: KernelArguments, is_weighted: bool) -> bool:
    """Whether the relay transmits in another subspace than the one in which it receives."""
    buffers = args.buffers
    return is_weighted or buffers.downlink1 | buffers.downlink2 | buffers.covariance != 0


@inlined
def has_fast_path(args: KernelArguments) -> bool:
    """The paper's radio, with four antennas and exact channels."""
    if has_two_subspaces(args, False) or args.has_errors or has_flag(args, slot.BEST_EFFORT_FLAG):
        return False
    return args.antennas == FAST_PATH_ANTENNAS


@inlined
def for_fast_path(args: KernelArguments) -> KernelArguments:
    """The same, with constants that let the compiler unroll its loops and drop the rest."""
    buffers = Buffers(
        channel1=args.buffers.channel1,
        channel2=args.buffers.channel2,
        downlink1=0,
        downlink2=0,
        covariance=0,
        active=args.buffers.active,
        status=args.buffers.status,
        matrices=args.buffers.matrices,
        figures=args.buffers.figures,
        gains=args.buffers.gains,
        stride=args.buffers.stride,
    )
    return KernelArguments(
        buffers=buffers,
        values=args.values,
        addresses=args.addresses,
        sizes=args.sizes,
        rows=args.rows,
        antennas=FAST_PATH_ANTENNAS,
        channel_format=args.channel_format,
        matrix_format=args.matrix_format,
        flags=args.flags & ~slot.BEST_EFFORT_FLAG,
        per_row=args.per_row,
        iterations=args.iterations,
        exact=args.exact,
        max_power_watts=args.max_power_watts,
        max_antenna_power_watts=math.inf,
        max_slot_power_watts=math.inf,
        slot_policy=fields.MUTE,
        time_limit_seconds=args.time_limit_seconds,
        has_errors=False,
        target1=args.target1,
        target2=args.target2,
    )


@inlined
def _is_array(args: KernelArguments, index: int) -> bool:
    return (args.per_row >> index) & 1 != 0


@inlined
def has_flag(args: KernelArguments, flag: int) -> bool:
    return args.flags & flag != 0


@inlined
def has_row_limit(args: KernelArguments) -> bool:
    limit = min(args.values[slot.MAX_POWER], args.max_power_watts)
    return limit < fields.NO_LIMIT or _is_array(args, slot.MAX_POWER)


@inlined
def antenna_limit(args: KernelArguments, antenna: int) -> float:
    """In watts: the lower of the operator's and the request's."""
    limit = args.values[slot.MAX_ANTENNA_POWER]
    if _is_array(args, slot.MAX_ANTENNA_POWER):
        limit = double_at(args.addresses[slot.MAX_ANTENNA_POWER] + 8 * antenna)
    return min(args.max_antenna_power_watts, limit)


@inlined
def block_at(args: KernelArguments, start: int) -> Block:
    return Block(start, min(WIDTH, args.rows - start))


@inlined
def figure_address(args: KernelArguments, figure: int, row: int) -> int:
    return args.buffers.figures + 8 * (figure * args.buffers.stride + row)


@inlined
def _field(args: KernelArguments, block: Block, index: int, valid: Mask) -> tuple[Floats, Mask]:
    if not _is_array(args, index):
        return full(args.values[index]), valid
    values = load(np.float64, args.addresses[index] + 8 * block.start, block.size)
    return values, valid & (values >= LOWEST[index]) & (values <= HIGHEST[index])


@inlined
def _terminal(
    args: KernelArguments, block: Block, first: int, target: Floats, valid: Mask
) -> tuple[TerminalValues, Mask]:
    tx_power, valid = _field(args, block, first + _TX_POWER, valid)
    noise, valid = _field(args, block, first + _NOISE, valid)
    target_db, valid = _field(args, block, first + _TARGET, valid)
    csi_error, valid = _field(args, block, first + _CSI_ERROR, valid)
    channel_scale, valid = _field(args, block, first + _CHANNEL_SCALE, valid)
    if _is_array(args, first + _TARGET):
        target = from_db(target_db)
    values = TerminalValues(
        tx_power_watts=tx_power,
        noise_watts=noise,
        target_db=target_db,
        target=target,
        csi_error=csi_error,
        channel_scale=channel_scale,
    )
    return values, valid


@inlined
def read_values(args: KernelArguments, block: Block) -> tuple[Values, Mask]:
    """The block's values, and which of its rows have them all in range."""
    valid = row_offsets() < block.size
    terminal1, valid = _terminal(args, block, slot.CHANNEL1, args.target1, valid)
    terminal2, valid = _terminal(args, block, slot.CHANNEL2, args.target2, valid)
    relay_noise, valid = _field(args, block, _RELAY_NOISE, valid)
    max_power, valid = _field(args, block, slot.MAX_POWER, valid)
    max_power = minimum(max_power, args.max_power_watts)
    return Values(terminal1, terminal2, relay_noise, max_power), valid


@inlined
def read_active(args: KernelArguments, block: Block) -> Mask:
    if has_flag(args, slot.HAS_ACTIVE_FLAG):
        active: Floats = load(np.uint8, args.buffers.active + block.start, block.size)
        return active > 0.0
    return row_offsets() < block.size
