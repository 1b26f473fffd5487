"""The flat form of a request and of its answer, shared by the solver, the wire and the lane."""

import struct
import sys
from enum import IntEnum
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from relayd.model import Solution, Status

MAX_ANTENNAS = 64
MAX_ITERATIONS = 64
DEFAULT_ITERATIONS = 6
NO_LIMIT = float("inf")

Buffer = bytes | NDArray[Any]


class Method(IntEnum):
    CG = 1
    EXACT = 2
    MRR_MRT = 3


class Format(IntEnum):
    CF32 = 1
    CF64 = 2
    CI16 = 3
    Q15 = 4


SAMPLE_BYTES = {Format.CF32: 8, Format.CF64: 16, Format.CI16: 4, Format.Q15: 4}
GAINS_BYTES = 4 * SAMPLE_BYTES[Format.CF64]
MATRIX_FORMATS = {"complex64": Format.CF32, "complex128": Format.CF64, "q15": Format.Q15}

# Bits of Slot.flags.
BEST_EFFORT = 1
IGNORE_ECHO = 2
SCALE_ONLY = 4
RETURN_GAINS = 8
HAS_ACTIVE = 16
ALL_FLAGS = 31


class Column(NamedTuple):
    """A value that a slot gives once or for each row, with its inclusive range."""

    name: str
    lowest: float
    highest: float
    rule: str


_TINY, _HUGE = sys.float_info.min, sys.float_info.max
_POSITIVE = "positive and finite"
_TERMINAL_COLUMNS = (
    Column("tx_power_watts", 0.0, _HUGE, "finite and not negative"),
    Column("noise_watts", _TINY, _HUGE, _POSITIVE),
    Column("sinr_target_db", -300.0, 300.0, "between -300 and 300"),
    Column("csi_error", 0.0, _HUGE, "finite and not negative"),
    Column("channel_scale", _TINY, _HUGE, _POSITIVE),
)
COLUMNS = (
    *(c._replace(name=f"terminal{i}.{c.name}") for i in (1, 2) for c in _TERMINAL_COLUMNS),
    Column("relay_noise_watts", _TINY, _HUGE, _POSITIVE),
    Column("max_power_watts", _TINY, NO_LIMIT, "positive"),
)
SLOT_LIMIT = Column("max_slot_power_watts", _TINY, NO_LIMIT, "positive")

# Indices into COLUMNS. The first five count from TERMINAL1 or TERMINAL2.
TX_POWER, NOISE, TARGET, CSI_ERROR, CHANNEL_SCALE = range(5)
TERMINAL1, TERMINAL2, RELAY_NOISE, MAX_POWER = 0, 5, 10, 11
COLUMN_COUNT = len(COLUMNS)

# Rows of Answer.figures.
POWER, GAP, SINR1, SINR2, MATRIX_SCALE, MARGIN = range(6)
FIGURE_COUNT = 6

# A slot's fixed-size part, as compiled code and the lane see it.
HEADER = np.dtype(
    [
        ("rows", "<u4"),
        ("antennas", "<u4"),
        ("channel_format", "<u4"),
        ("matrix_format", "<u4"),
        ("method", "<u4"),
        ("iterations", "<i4"),
        ("flags", "<u4"),
        ("per_row", "<u4"),
        ("values", "<f8", (COLUMN_COUNT,)),
        ("max_slot_power_watts", "<f8"),
    ],
    align=True,
)
HEADER_WORDS = HEADER.itemsize // 8
_pack_header = struct.Struct(f"<5Ii2I{COLUMN_COUNT + 1}d").pack

# A slot that holds these leaves the choice to its Policy.
UNSET_METHOD = 0
LAST_METHOD = max(Method).value
UNSET_ITERATIONS = -1

NO_ROW_VALUES = np.empty((COLUMN_COUNT, 0))


class Slot(NamedTuple):
    """A request whose buffers are known to have the right sizes.

    Column c is `row_values[c]` if bit c of `per_row` is set, and `values[c]` otherwise.
    """

    rows: int
    antennas: int
    channel_format: Format
    matrix_format: Format
    method: int
    iterations: int
    flags: int
    per_row: int
    values: list[float]
    max_slot_power_watts: float
    row_values: NDArray[np.float64]
    channel1: Buffer
    channel2: Buffer
    active: bytes

    def header(self) -> bytes:
        return _pack_header(*self[:8], *self.values, self.max_slot_power_watts)


class Policy(NamedTuple):
    """The operator's side of a request: defaults, and limits that no request can raise."""

    method: int = Method.CG.value
    iterations: int = DEFAULT_ITERATIONS
    max_power_watts: float = NO_LIMIT
    max_slot_power_watts: float = NO_LIMIT

    def packed(self) -> bytes:
        return _pack_policy(*self)


# A Policy, as compiled code sees it.
POLICY = np.dtype(list(zip(Policy._fields, ("<i8", "<i8", "<f8", "<f8"), strict=True)))
_pack_policy = struct.Struct("<2q2d").pack


class Answer(NamedTuple):
    """A slot's results, with one entry for each row."""

    status: NDArray[np.uint8]
    matrices: NDArray[Any]
    figures: NDArray[np.float64]
    gains: NDArray[np.complex128]


NO_GAINS = np.empty((0, 2, 2), np.complex128)
_STATUSES = {status.value: status for status in Status}


def empty_answer(slot: Slot) -> Answer:
    rows, antennas = slot.rows, slot.antennas
    matrices: NDArray[Any]
    if slot.matrix_format is Format.CF32:
        matrices = np.empty((rows, antennas, antennas), np.complex64)
    elif slot.matrix_format is Format.CF64:
        matrices = np.empty((rows, antennas, antennas), np.complex128)
    else:
        matrices = np.empty((rows, antennas, antennas, 2), np.int16)
    gains = np.empty((rows, 2, 2), np.complex128) if slot.flags & RETURN_GAINS else NO_GAINS
    return Answer(np.empty(rows, np.uint8), matrices, np.empty((FIGURE_COUNT, rows)), gains)


def to_solution(slot: Slot, answer: Answer, shape: tuple[int, ...]) -> Solution:
    """Give an answer the leading axes `shape` that its caller used."""
    status: Any
    status, matrices, figures, _ = answer
    if len(shape) != 1:
        status = status.reshape(shape) if shape else _STATUSES[status.item()]
        matrices = matrices.reshape(shape + matrices.shape[1:])
        figures = figures.reshape(FIGURE_COUNT, *shape)
    return Solution(
        status,
        matrices,
        figures[POWER],
        figures[GAP],
        figures[SINR1],
        figures[SINR2],
        figures[MATRIX_SCALE] if slot.matrix_format is Format.Q15 else None,
        answer.gains.reshape(*shape, 2, 2) if slot.flags & RETURN_GAINS else None,
    )


# Why compiled code refuses a whole slot. BAD_VALUE + c blames column c.
ACCEPTED = 0
BAD_SLOT_LIMIT = 1
NEEDS_POWER_LIMIT = 2
BAD_VALUE = 16


def refusal_message(code: int, slot: Slot) -> str:
    if code == NEEDS_POWER_LIMIT:
        return "best_effort needs max_power_watts: without a limit, more power is always better"
    if code == BAD_SLOT_LIMIT:
        column, value = SLOT_LIMIT, slot.max_slot_power_watts
    else:
        column, value = COLUMNS[code - BAD_VALUE], slot.values[code - BAD_VALUE]
    message = f"{column.name} must be {column.rule}, not {value:g}"
    if column.name.endswith("_watts") and value <= 0:
        message += "; if that is in dB or dBm, convert it to watts"
    return message
