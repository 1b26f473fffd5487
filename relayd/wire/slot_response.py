"""SolveSlotResponse to and from an Answer."""

from functools import lru_cache
from typing import Any

import numpy as np
from numpy.typing import NDArray

from relayd.model import Status
from relayd.model.slot import (
    GAP,
    MATRIX_SCALE,
    MAX_POWER,
    NO_LIMIT,
    POWER,
    RETURN_GAINS,
    SINR1,
    SINR2,
    Answer,
    Format,
    Policy,
    Slot,
    empty_answer,
)
from relayd.v1 import beamforming_pb2 as pb
from relayd.wire.framing import opening, varint_field

_Response = pb.SolveSlotResponse
_FLOAT32 = np.finfo(np.float32)

# Rounding to float32 must not carry a power across a limit: a row on the air rounds down, and
# the power that a muted row would need rounds up. Indexed by status.
_ROUNDING = np.full(256, 1 + 2.0**-24)
_ROUNDING[[Status.OK, Status.BEST_EFFORT]] = 1 - 2.0**-24


def encode_slot_response(sequence: int, slot: Slot, answer: Answer, policy: Policy) -> bytes:
    """Serialise the answer that was given under `policy`, using up its figures.

    The fields are framed here because a message object would copy the matrices three more times.
    """
    scaled = slot.matrix_format is Format.Q15
    if _is_limited(slot, policy):
        _round_powers_outwards(answer)
    figures = _to_float32(answer.figures[: MATRIX_SCALE + 1 if scaled else MATRIX_SCALE])
    status, matrices, power, gap, sinr1, sinr2, scale, gains = _openings(
        slot.rows, answer.matrices.nbytes
    )
    parts: list[Any] = [
        varint_field(_Response.SEQUENCE_FIELD_NUMBER, sequence) if sequence else b"",
        *(status, answer.status, matrices, answer.matrices),
        *(power, figures[POWER], gap, figures[GAP], sinr1, figures[SINR1], sinr2, figures[SINR2]),
    ]
    if scaled:
        parts += scale, figures[MATRIX_SCALE]
    if slot.flags & RETURN_GAINS:
        parts += gains, answer.gains
    return b"".join(parts)


def decode_slot_response(slot: Slot, response: pb.SolveSlotResponse) -> Answer:
    """The answer to `slot`, in arrays that the caller may write to."""
    answer = empty_answer(slot)
    _fill(answer.status, np.uint8, response, "status")
    _fill(answer.matrices, answer.matrices.dtype, response, "matrices")
    _fill(answer.figures[POWER], np.float32, response, "power_watts")
    _fill(answer.figures[GAP], np.float32, response, "gap_db")
    _fill(answer.figures[SINR1], np.float32, response, "sinr1_db")
    _fill(answer.figures[SINR2], np.float32, response, "sinr2_db")
    if slot.matrix_format is Format.Q15:
        _fill(answer.figures[MATRIX_SCALE], np.float32, response, "matrix_scale")
    if slot.flags & RETURN_GAINS:
        _fill(answer.gains, np.complex128, response, "gains")
    return answer


def _fill(target: NDArray[Any], dtype: Any, response: pb.SolveSlotResponse, field: str) -> None:
    data = getattr(response, field)
    try:
        target[...] = np.frombuffer(data, dtype).reshape(target.shape)
    except ValueError:
        raise ValueError(f"{field} holds {len(data)} bytes for {len(target)} rows") from None


def _is_limited(slot: Slot, policy: Policy) -> bool:
    # A limit for each row leaves zero in `values`.
    own = min(slot.values[MAX_POWER], slot.max_slot_power_watts)
    return min(own, policy.max_power_watts, policy.max_slot_power_watts) < NO_LIMIT


@np.errstate(all="ignore")
def _round_powers_outwards(answer: Answer) -> None:
    power = answer.figures[POWER]
    np.minimum(power * _ROUNDING.take(answer.status), _FLOAT32.max, out=power)


@np.errstate(over="raise", under="raise")
def _to_float32(figures: NDArray[np.float64]) -> NDArray[np.float32]:
    try:
        return figures.astype(np.float32)
    except FloatingPointError:
        return _saturate(figures)


@np.errstate(all="ignore")
def _saturate(figures: NDArray[np.float64]) -> NDArray[np.float32]:
    """Keep a power that float32 cannot hold from reading as infinite, or as muted."""
    power = figures[POWER]
    np.clip(power, _FLOAT32.smallest_subnormal, _FLOAT32.max, out=power, where=power > 0)
    return figures.astype(np.float32)


@lru_cache(maxsize=64)
def _openings(rows: int, matrix_bytes: int) -> tuple[bytes, ...]:
    """What precedes each bytes field on the wire: its tag and its length."""
    sizes = {
        _Response.STATUS_FIELD_NUMBER: rows,
        _Response.MATRICES_FIELD_NUMBER: matrix_bytes,
        _Response.POWER_WATTS_FIELD_NUMBER: 4 * rows,
        _Response.GAP_DB_FIELD_NUMBER: 4 * rows,
        _Response.SINR1_DB_FIELD_NUMBER: 4 * rows,
        _Response.SINR2_DB_FIELD_NUMBER: 4 * rows,
        _Response.MATRIX_SCALE_FIELD_NUMBER: 4 * rows,
        _Response.GAINS_FIELD_NUMBER: 64 * rows,
    }
    return tuple(opening(number, size) for number, size in sizes.items())
