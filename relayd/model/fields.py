"""Every field of a request and of its answer, declared once.

The library's checks, the flags, JSON, the wire and the lane all follow these two tables, and tests
hold the proto and the C header to them. docs/contributing.md says how to add an entry.
"""

import math
import sys
from collections.abc import Mapping
from typing import NamedTuple

# What this daemon understands, as its responses say. Release 1.0.0 says nothing, which reads as 0.
REVISION = 3

# Kinds of field. Only arrays come before ROW_VALUE, and only integers after SLOT_VALUE.
CHANNEL = 0  # M samples for each row, in the channels' format
MATRIX = 1  # M x M samples for each row; an input is CF64, and may be one for the slot
GAINS = 2  # 2 x 2 CF64 samples for each row
ROW_BYTE = 3  # a byte for each row
ROW_VALUE = 4  # a number for each row; an input may be one for the slot
ANTENNA_VALUE = 5  # a number for each antenna; an input may be one for them all
SLOT_VALUE, INTEGER, CHOICE, SWITCH = range(6, 10)

# Formats of samples and methods, with the proto's numbers.
CF32, CF64, CI16, Q15 = range(1, 5)
CG, EXACT, MRR_MRT = range(1, 4)
MUTE, SHARE, MAXIMIZE = range(1, 4)

REQUIRED = math.nan
NO_LIMIT = math.inf
MAX_ANTENNAS = 64
MAX_ITERATIONS = 64


class Range(NamedTuple):
    """Inclusive. A field that has none takes any value."""

    lowest: float
    highest: float
    rule: str


_TINY, _HUGE = sys.float_info.min, sys.float_info.max
_POSITIVE = Range(_TINY, _HUGE, "positive and finite")
_NOT_NEGATIVE = Range(0.0, _HUGE, "finite and not negative")
_LIMIT = Range(_TINY, NO_LIMIT, "positive")


class Choice(NamedTuple):
    number: int  # in the proto's enum, where 0 asks for the default
    label: str  # its name there, without the prefix
    flag: int = 0  # its bit of the lane's flags, unless the field has a word
    revision: int = 0


class LaneLocation(NamedTuple):
    """Where the lane keeps a field. A new one takes a free `flag` or `extra`."""

    word: int = 0  # the offset of a number in the header
    flag: int = 0  # a bit of the header's flags
    buffer: str = ""  # one of layout 1's buffers,
    column: int = 0  # and a column of it
    extra: int = -1  # a buffer that not every daemon has
    refusal: int = 0  # the code that blames the field, if it is not an extra's


class Field(NamedTuple):
    """`name` is the library's, and the proto's too but for the prefix of an option."""

    name: str
    kind: int
    numbers: tuple[int, int]  # in SolveSlotRequest and SolveRequest, or their parts; 0 if absent
    lane: LaneLocation
    default: float = REQUIRED
    range: Range | None = None
    help: str = ""  # a field that has none has no flag, and no key in JSON
    choices: Mapping[str, Choice] = {}
    in_options: bool = False  # it travels in the Options message
    is_argument: bool = True  # callers of `solve` give it
    replaces: str = ""  # a required field that must be left out if this one is given
    revision: int = 0  # the least that a daemon needs; 0 too if ignoring it is harmless

    @property
    def is_required(self) -> bool:
        return math.isnan(self.default)

    @property
    def path(self) -> str:
        """Its name in the request message."""
        return f"options.{self.name}" if self.in_options else self.name


class Output(NamedTuple):
    name: str  # in Solution and SolveResponse
    kind: int
    numbers: tuple[int, int]  # in SolveSlotResponse and SolveResponse
    lane: LaneLocation
    when: str = ""  # it exists only if the request gives this field,
    equals: float = math.nan  # with this value, if there is one
    revision: int = 0
    muted: float = 0.0  # a figure's value for a row that is not sent


def _value(v: int) -> LaneLocation:
    return LaneLocation(word=168 + 8 * v, buffer="row_values", column=v, refusal=16 + v)


# fmt: off
_METHODS = {"cg": Choice(CG, "CG"), "exact": Choice(EXACT, "EXACT"),
            "mrr_mrt": Choice(MRR_MRT, "MRR_MRT")}
_ROBUST_METHODS = {"optimize": Choice(1, "OPTIMIZE"), "scale": Choice(2, "SCALE", flag=4),
                   "free_sign": Choice(3, "FREE_SIGN", flag=2048, revision=2)}
_SLOT_POLICIES = {"mute": Choice(MUTE, "MUTE", flag=512, revision=2),
                  "share": Choice(SHARE, "SHARE", flag=1024, revision=2),
                  "maximize": Choice(MAXIMIZE, "MAXIMIZE", flag=4096, revision=3)}
_COMPLEX = {"complex64": Choice(CF32, "CF32"), "complex128": Choice(CF64, "CF64")}


def _terminal(i: int) -> list[Field]:
    v = 5 * (i - 1)
    fields = (
        Field("channel", CHANNEL, (1, 1), LaneLocation(buffer=f"channel{i}")),
        Field("tx_power_watts", ROW_VALUE, (2, 2), _value(v), REQUIRED, _NOT_NEGATIVE,
              "transmit power"),
        Field("noise_watts", ROW_VALUE, (3, 3), _value(v + 1), REQUIRED, _POSITIVE,
              "noise power at its receiver"),
        Field("sinr_target_db", ROW_VALUE, (4, 4), _value(v + 2), REQUIRED,
              Range(-300.0, 300.0, "between -300 and 300"), "the SINR that it must get"),
        Field("csi_error", ROW_VALUE, (5, 5), _value(v + 3), 0.0, _NOT_NEGATIVE,
              "bound on the norm of its channel's error"),
        Field("channel_scale", ROW_VALUE, (6, 6), _value(v + 4), 1.0, _POSITIVE,
              "its channel is 16-bit integers, times this"),
        Field("downlink", CHANNEL, (7, 7), LaneLocation(flag=16 << i, extra=i - 1), 0, revision=2),
    )
    return [field._replace(name=f"terminal{i}.{field.name}") for field in fields]


# A request is checked in this order. Every size follows from the first two.
FIELDS = (
    Field("antennas", INTEGER, (2, 0), LaneLocation(word=140, refusal=4), REQUIRED,
          Range(1, MAX_ANTENNAS, f"1 to {MAX_ANTENNAS}"), is_argument=False),
    Field("format", CHOICE, (3, 0), LaneLocation(word=144, refusal=5), REQUIRED,
          choices=_COMPLEX | {"int16": Choice(CI16, "CI16")}, is_argument=False),
    Field("matrix_format", CHOICE, (6, 6), LaneLocation(word=148, refusal=5), 0, None,
          "the matrix's number format", _COMPLEX | {"q15": Choice(Q15, "Q15")}, in_options=True),
    Field("method", CHOICE, (1, 1), LaneLocation(word=152, refusal=6), 0, None,
          "how to minimise the power (default: cg)", _METHODS, in_options=True),
    Field("iterations", INTEGER, (2, 2), LaneLocation(word=156, refusal=7), -1,
          Range(0, MAX_ITERATIONS, f"an integer, 0 to {MAX_ITERATIONS}"),
          "conjugate-gradient iterations", in_options=True),
    *_terminal(1),
    *_terminal(2),
    Field("relay_noise_watts", ROW_VALUE, (6, 3), _value(10), REQUIRED, _POSITIVE,
          "noise power at each antenna"),
    Field("relay_noise_covariance", MATRIX, (11, 6),
          LaneLocation(flag=128, column=12, extra=2, refusal=12), 0, None,
          "of its noise and interference, in place of --relay-noise-watts: '2, 1j; -1j, 3', or "
          "for replay a variable's name", replaces="relay_noise_watts", revision=2),
    Field("active", ROW_BYTE, (7, 0), LaneLocation(flag=16, buffer="active"), 0),
    Field("max_power_watts", ROW_VALUE, (9, 5), _value(11), NO_LIMIT, _LIMIT,
          "limit on each row's power"),
    Field("max_slot_power_watts", SLOT_VALUE, (10, 0),
          LaneLocation(word=264, refusal=1), NO_LIMIT, _LIMIT,
          "limit on the power summed over a slot's rows"),
    Field("max_antenna_power_watts", ANTENNA_VALUE, (12, 7),
          LaneLocation(flag=256, extra=3, refusal=13),
          NO_LIMIT, Range(0.0, NO_LIMIT, "zero or more"),
          "limit on each antenna's power, summed over a slot's rows; 0 turns an antenna off",
          revision=2),
    Field("slot_policy", CHOICE, (8, 8), LaneLocation(), 0, None,
          "if the slot's or an antenna's limit would be exceeded, mute the rows that need the most "
          "power, or share the power at a lower SINR; or maximize the SINR, with all the power "
          "that the limits allow (default: mute)",
          _SLOT_POLICIES, in_options=True),
    Field("best_effort", SWITCH, (3, 3), LaneLocation(flag=1), 0, None,
          "send a row that misses its targets, as near to them as the limits allow; this needs "
          "--max-power-watts, or a limit on the slot or its antennas with --slot-policy share "
          "or maximize",
          in_options=True),
    Field("robust_method", CHOICE, (4, 4), LaneLocation(), 0, None,
          "how to allow for --csi-error (default: optimize)", _ROBUST_METHODS, in_options=True),
    Field("ignore_echo", SWITCH, (5, 5), LaneLocation(flag=2), 0, None,
          "channel errors leave no echo: the terminals estimate it", in_options=True),
    Field("return_gains", SWITCH, (7, 7), LaneLocation(flag=8), 0, None,
          "also give each gain transpose(g_i) A h_k", in_options=True),
    Field("previous_latency_seconds", SLOT_VALUE, (13, 8),
          LaneLocation(word=272), 0.0, is_argument=False),
    Field("time_limit_seconds", SLOT_VALUE, (9, 9), LaneLocation(word=280, flag=8192, refusal=14),
          NO_LIMIT, _LIMIT, "stop improving the answer in time to deliver it within this long",
          in_options=True, revision=3),
)

# Those of kind ROW_VALUE are the figures: the rows of one table, in this order.
OUTPUTS = (
    Output("status", ROW_BYTE, (2, 1), LaneLocation(buffer="status")),
    Output("matrix", MATRIX, (3, 2), LaneLocation(buffer="matrices")),
    Output("power_watts", ROW_VALUE, (4, 3), LaneLocation(buffer="figures", column=0)),
    Output("gap_db", ROW_VALUE, (5, 4), LaneLocation(buffer="figures", column=1)),
    Output("sinr1_db", ROW_VALUE, (6, 5), LaneLocation(buffer="figures", column=2),
           muted=-math.inf),
    Output("sinr2_db", ROW_VALUE, (7, 6), LaneLocation(buffer="figures", column=3),
           muted=-math.inf),
    Output("matrix_scale", ROW_VALUE, (9, 8), LaneLocation(buffer="figures", column=4),
           when="matrix_format", equals=Q15),
    Output("gains", GAINS, (10, 9), LaneLocation(buffer="gains"), when="return_gains"),
    Output("antenna_power_watts", ANTENNA_VALUE, (12, 11), LaneLocation(extra=4),
           when="max_antenna_power_watts"),
    Output("is_time_limited", SWITCH, (13, 12), LaneLocation(word=392), when="time_limit_seconds"),
)
# fmt: on

# Fields and outputs are numbered together, fields first.
ENTRIES: tuple[Field | Output, ...] = (*FIELDS, *OUTPUTS)
INDEX = {entry.name: index for index, entry in enumerate(ENTRIES)}


def field_named(name: str) -> Field:
    return FIELDS[INDEX[name]]


def flag_bits(field: Field) -> dict[int, int]:
    """The bit of the flags for each value that sets one. An array that is given counts as 1."""
    bits = {choice.number: choice.flag for choice in field.choices.values()} or {1: field.lane.flag}
    return {value: bit for value, bit in bits.items() if bit}
