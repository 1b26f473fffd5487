"""The flat form of a request and of its answer, shared by the solver, the wire and the lane."""

import struct
import sys
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from relayd.model import Solution, Status, fields
from relayd.model.covariance import OUT_OF_RANGE, covariance_fault
from relayd.model.fields import CF32, CF64, FIELDS, INDEX, NO_LIMIT, OUTPUTS, Output, field_named

DEFAULT_ITERATIONS = 6
GAINS_BYTES = 2 * 2 * np.dtype(np.complex128).itemsize

Shape = tuple[int, ...]

# Indices of fields and outputs.
ANTENNAS = INDEX["antennas"]
FORMAT = INDEX["format"]
MATRIX_FORMAT = INDEX["matrix_format"]
CHANNEL1, CHANNEL2 = INDEX["terminal1.channel"], INDEX["terminal2.channel"]
SCALES = INDEX["terminal1.channel_scale"], INDEX["terminal2.channel_scale"]
MAX_POWER = INDEX["max_power_watts"]
MAX_SLOT_POWER = INDEX["max_slot_power_watts"]
MAX_ANTENNA_POWER = INDEX["max_antenna_power_watts"]
ANTENNA_POWER = INDEX["antenna_power_watts"]
COVARIANCE = INDEX["relay_noise_covariance"]
LATENCY = INDEX["previous_latency_seconds"]
TIME_LIMIT = INDEX["time_limit_seconds"]
IS_TIME_LIMITED = INDEX["is_time_limited"]
STATUS = INDEX["status"]
MATRICES = INDEX["matrix"]
# What else the kernel is given. The figures are one table, whose rows are `stride` apart.
FIGURES = len(INDEX)
POLICY_BUFFER, COUNTERS_BUFFER, TEAM_BUFFER, TRACE_BUFFER, BUFFER_COUNT = range(
    FIGURES + 1, FIGURES + 6
)

# Rows of the figures, by their outputs' indices. Only the metrics use the margin.
FIGURE_ROWS = {
    INDEX[output.name]: row
    for row, output in enumerate(o for o in OUTPUTS if o.kind == fields.ROW_VALUE)
}
POWER = FIGURE_ROWS[INDEX["power_watts"]]
GAP = FIGURE_ROWS[INDEX["gap_db"]]
MARGIN = len(FIGURE_ROWS)
FIGURE_COUNT = MARGIN + 1

# Bits of a job's flags.
BEST_EFFORT_FLAG = field_named("best_effort").lane.flag
IGNORE_ECHO_FLAG = field_named("ignore_echo").lane.flag
RETURN_GAINS_FLAG = field_named("return_gains").lane.flag
HAS_ACTIVE_FLAG = field_named("active").lane.flag
SCALE_ONLY_FLAG = field_named("robust_method").choices["scale"].flag
FREE_SIGN_FLAG = field_named("robust_method").choices["free_sign"].flag

# All that the kernel takes. A field is the array at its address if it has a size, which is in
# bytes, and its value otherwise.
RECORD = np.dtype(
    [
        ("rows", "<i8"),
        ("stride", "<i8"),
        ("values", "<f8", (len(FIELDS),)),
        ("addresses", "<i8", (BUFFER_COUNT,)),
        ("sizes", "<i8", (BUFFER_COUNT,)),
        ("thread", "<i8"),  # 0, unless the caller only helps its team with another's slot
    ]
)
pack_record = struct.Struct(f"<2q{len(FIELDS)}d{16 * BUFFER_COUNT + 8}x").pack

# Why the kernel refuses a whole slot. To the last two it adds the index of the field at fault.
ACCEPTED = 0
NEEDS_POWER_LIMIT = 2
NO_MEMORY = 10
BAD_COVARIANCE = 11
UNBOUNDED_POWER = 15
BAD_VALUE = 256
BAD_SIZE = 512


def sample_bytes(sample_format: float) -> int:
    return 8 if sample_format == CF32 else 16 if sample_format == CF64 else 4


def default_matrix_format(channel_format: float) -> int:
    return CF32 if channel_format == CF32 else CF64


def array_bytes(kind: int, rows: int, antennas: int, sample: int) -> int:
    """The size of a field or an output in full, if one of its samples takes `sample` bytes."""
    if kind == fields.CHANNEL:
        return rows * antennas * sample
    if kind == fields.MATRIX:
        return rows * antennas * antennas * sample
    if kind == fields.GAINS:
        return rows * GAINS_BYTES
    if kind == fields.ROW_BYTE:
        return rows
    return 8 * (rows if kind == fields.ROW_VALUE else antennas if kind < fields.SLOT_VALUE else 1)


class Slot(NamedTuple):
    """A request. Field i is `arrays[i]`, which is contiguous, or else `values[i]`."""

    rows: int
    antennas: int
    matrix_format: int
    values: list[float]
    arrays: dict[int, NDArray[Any]]

    def gives(self, index: int) -> bool:
        value = self.values[index]
        default = FIELDS[index].default
        # Only identity tells a required field that was left out from a NaN that was given.
        return index in self.arrays or (value is not default and value != default)

    def outputs(self) -> list[tuple[int, Output]]:
        """What its answer holds, with their indices."""
        wanted = _ALWAYS.copy()
        for index, output, when in _SOMETIMES:
            if self.values[when] == output.equals if output.equals > 0 else self.gives(when):
                wanted.append((index, output))
        return wanted

    def with_limit(self, index: int) -> "Slot":
        """As it is answered by a daemon that sets this limit itself."""
        values = self.values.copy()
        values[index] = min(sys.float_info.max, values[index])
        return self._replace(values=values)

    def newer_than(self, revision: int) -> list[str]:
        """What it gives that a daemon of this revision does not understand."""
        names = [f.name for i, f in enumerate(FIELDS) if f.revision > revision and self.gives(i)]
        return names + [
            f"{field.name}={name!r}"
            for field, value in zip(FIELDS, self.values, strict=True)
            for name, choice in field.choices.items()
            if choice.number == value and choice.revision > revision
        ]


_ALWAYS = [(INDEX[output.name], output) for output in OUTPUTS if not output.when]
_SOMETIMES = [(INDEX[output.name], output, INDEX[output.when]) for output in OUTPUTS if output.when]


class Policy(NamedTuple):
    """The operator's side of a request: defaults, and limits that no request can raise."""

    method: int = fields.CG
    iterations: int = DEFAULT_ITERATIONS
    max_power_watts: float = NO_LIMIT
    max_slot_power_watts: float = NO_LIMIT
    max_antenna_power_watts: float = NO_LIMIT
    slot_policy: int = fields.MUTE
    slot_deadline_seconds: float = NO_LIMIT
    time_limit_seconds: float = NO_LIMIT

    def packed(self) -> bytes:
        return _pack_policy(*self)


# A Policy, as compiled code sees it.
_POLICY_CODES = ["d" if isinstance(default, float) else "q" for default in Policy()]
POLICY = np.dtype(list(zip(Policy._fields, _POLICY_CODES, strict=True)))
_pack_policy = struct.Struct("".join(_POLICY_CODES)).pack

# A slot's outputs by index. The figures are also there together, as FIGURES.
Answer = dict[int, NDArray[Any]]
_STATUSES = {status.value: status for status in Status}


@lru_cache(maxsize=64)
def _array_types(rows: int, n: int, matrix_format: int) -> dict[int, tuple[Shape, np.dtype[Any]]]:
    matrices = {CF32: ((rows, n, n), "c8"), CF64: ((rows, n, n), "c16")}
    types = {
        fields.MATRIX: matrices.get(matrix_format, ((rows, n, n, 2), "i2")),
        fields.GAINS: ((rows, 2, 2), "c16"),
        fields.ROW_BYTE: ((rows,), "u1"),
        fields.ANTENNA_VALUE: ((n,), "f8"),
        fields.SWITCH: ((1,), "i8"),
    }
    return {kind: (shape, np.dtype(code)) for kind, (shape, code) in types.items()}


def empty_answer(slot: Slot) -> Answer:
    figures = np.empty((FIGURE_COUNT, slot.rows))
    answer: Answer = {FIGURES: figures}
    types = _array_types(slot.rows, slot.antennas, slot.matrix_format)
    for index, output in slot.outputs():
        row = FIGURE_ROWS.get(index)
        answer[index] = np.empty(*types[output.kind]) if row is None else figures[row]
    return answer


_NAMES = [(INDEX[output.name], output.name) for output in OUTPUTS]
_FOR_EACH_ROW = {output.name for output in OUTPUTS if output.kind <= fields.ROW_VALUE}


def to_solution(answer: Answer, shape: Shape) -> Solution:
    """Give an answer the leading axes `shape` that its caller used."""
    arrays: dict[str, Any] = {name: answer[index] for index, name in _NAMES if index in answer}
    if IS_TIME_LIMITED in answer:
        arrays["is_time_limited"] = bool(answer[IS_TIME_LIMITED][0])
    if len(shape) != 1:
        for name, array in arrays.items():
            if name in _FOR_EACH_ROW:
                arrays[name] = array.reshape(shape + array.shape[1:]) if shape else array[0]
        if not shape:
            arrays["status"] = _STATUSES[arrays["status"]]
    return Solution(**arrays)


def refusal_message(code: int, slot: Slot) -> str:
    """For any refusal but a BAD_SIZE, which only the wire can cause."""
    if code == NEEDS_POWER_LIMIT:
        return (
            "best_effort needs max_power_watts, or a limit on the slot or its antennas with "
            "slot_policy share or maximize: without a limit, more power is always better"
        )
    if code == UNBOUNDED_POWER:
        return (
            "slot_policy maximize spends all the power that the limits allow, and these allow any: "
            "give a finite max_slot_power_watts, or max_antenna_power_watts for every antenna, or "
            "max_power_watts for every active row"
        )
    if code == BAD_COVARIANCE:
        return covariance_fault(slot.arrays[COVARIANCE]) or OUT_OF_RANGE
    index = code - BAD_VALUE
    field = FIELDS[index]
    value = slot.values[index]
    if field.replaces:
        return f"give {field.name} or {field.replaces}, not both"
    rule = field.range.rule if field.range else "another value"
    if index in slot.arrays:
        return f"each value of {field.name} must be {rule}"
    style = ".0f" if field.kind > fields.SLOT_VALUE and field.in_options else "g"
    message = f"{field.path} must be {rule}, not {value:{style}}"
    if field.name.endswith("_watts") and value <= 0:
        message += "; if that is in dB or dBm, convert it to watts"
    return message
