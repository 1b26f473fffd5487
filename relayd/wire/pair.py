"""The Solve RPC's messages: one pair of channels, which is a slot of one row."""

import struct
from collections.abc import Sequence
from functools import lru_cache
from typing import Any

import numpy as np
from numpy.typing import NDArray

from relayd.arguments import check_antennas
from relayd.explain import explain
from relayd.model import Status, Terminal
from relayd.slot import (
    GAP,
    MATRIX_SCALE,
    NO_LIMIT,
    NO_ROW_VALUES,
    POWER,
    RELAY_NOISE,
    RETURN_GAINS,
    SINR1,
    SINR2,
    TERMINAL1,
    TERMINAL2,
    Answer,
    Buffer,
    Format,
    Slot,
    to_solution,
)
from relayd.v1 import beamforming_pb2 as pb
from relayd.wire.options import decode_options

_OK = Status.OK.value
_INT16 = range(-(2**15), 2**15)


def decode_pair_request(request: pb.SolveRequest) -> Slot:
    first, second = request.terminal1, request.terminal2
    gains1, gains2 = first.channel[:], second.channel[:]
    antennas = len(gains1)
    check_antennas("the length of terminal1.channel", antennas)
    if len(gains2) != antennas:
        raise ValueError(
            f"terminal2.channel must hold {antennas} gains, as terminal1.channel does, "
            f"not {len(gains2)}"
        )
    scaled = first.HasField("channel_scale")
    if second.HasField("channel_scale") != scaled:
        raise ValueError(
            f"terminal{2 if scaled else 1}.channel_scale is missing: "
            "give it for both terminals or neither"
        )
    values = [*_values("terminal1", first, scaled), *_values("terminal2", second, scaled)]
    if not request.HasField("relay_noise_watts"):
        raise ValueError("relay_noise_watts is required")
    values.append(request.relay_noise_watts)
    values.append(request.max_power_watts if request.HasField("max_power_watts") else NO_LIMIT)
    channel_format = Format.CI16 if scaled else Format.CF64
    return Slot(
        1,
        antennas,
        channel_format,
        *decode_options(request, channel_format),
        0,
        values,
        NO_LIMIT,
        NO_ROW_VALUES,
        _channel("terminal1", gains1, scaled),
        _channel("terminal2", gains2, scaled),
        b"",
    )


def encode_pair_response(slot: Slot, answer: Answer) -> bytes:
    status, figures = answer.status.item(), answer.figures.ravel().tolist()
    response = pb.SolveResponse(
        status=status,  # type: ignore[arg-type]
        power_watts=figures[POWER],
        gap_db=figures[GAP],
        sinr1_db=figures[SINR1],
        sinr2_db=figures[SINR2],
    )
    if status != _OK:
        response.detail = _detail(slot, answer)
    matrix = answer.matrices
    if slot.matrix_format is Format.Q15:
        response.matrix_scale = figures[MATRIX_SCALE]
        matrix = matrix.astype(np.float64).view(np.complex128)
    # Serialised messages merge when they are joined.
    data = response.SerializeToString() + _repeated(response.MATRIX_FIELD_NUMBER, matrix)
    if slot.flags & RETURN_GAINS:
        data += _repeated(response.GAINS_FIELD_NUMBER, answer.gains)
    return data


def _values(name: str, terminal: pb.Terminal, scaled: bool) -> tuple[float, ...]:
    values = (
        terminal.tx_power_watts,
        terminal.noise_watts,
        terminal.sinr_target_db,
        terminal.csi_error,
        terminal.channel_scale if scaled else 1.0,
    )
    # A field that is not set reads as zero.
    if not (values[0] and values[1] and values[2]):
        for field in ("tx_power_watts", "noise_watts", "sinr_target_db"):
            if not terminal.HasField(field):
                raise ValueError(f"{name}.{field} is required")
    return values


def _channel(name: str, gains: Sequence[pb.Complex], scaled: bool) -> bytes:
    parts: list[float] = []
    for gain in gains:
        parts += gain.re, gain.im
    if not scaled:
        return struct.pack(f"<{len(parts)}d", *parts)
    for part in parts:
        if not (part.is_integer() and int(part) in _INT16):
            raise ValueError(
                f"with channel_scale, {name}.channel must hold 16-bit integers, not {part:g}"
            )
    return struct.pack(f"<{len(parts)}h", *map(int, parts))


def _repeated(field_number: int, values: NDArray[Any]) -> bytes:
    """A repeated Complex field, serialised. A message for each entry takes five times as long."""
    data = _blank_entries(field_number, values.size).copy()
    values = values.ravel()
    np.ndarray(values.size, "<f8", data, 3, (20,))[:] = values.real
    np.ndarray(values.size, "<f8", data, 12, (20,))[:] = values.imag
    return bytes(data)


@lru_cache(maxsize=16)
def _blank_entries(field_number: int, count: int) -> bytearray:
    """Each takes 20 bytes: the field's tag and length, then a tag and a double for re and im."""
    return bytearray(struct.pack("<3BdBd", field_number << 3 | 2, 18, 0x09, 0, 0x11, 0) * count)


def _detail(slot: Slot, answer: Answer) -> str:
    first = _terminal(slot, slot.channel1, TERMINAL1)
    second = _terminal(slot, slot.channel2, TERMINAL2)
    return explain(first, second, slot.values[RELAY_NOISE], to_solution(slot, answer, ()))


def _terminal(slot: Slot, channel: Buffer, first_column: int) -> Terminal:
    power, noise, target, error, scale = slot.values[first_column : first_column + 5]
    if slot.channel_format is Format.CI16:
        pairs = np.frombuffer(channel, np.int16).reshape(-1, 2)
        return Terminal(pairs, power, noise, target, error, scale)
    return Terminal(np.frombuffer(channel, np.complex128), power, noise, target, error)
