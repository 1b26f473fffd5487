"""The Solve RPC's messages: one pair of channels, which is a slot of one row."""

import struct
from collections.abc import Sequence

import numpy as np

from relayd.model import Status, Terminal
from relayd.model.arguments import check_antennas
from relayd.model.explain import explain
from relayd.model.slot import (
    NO_LIMIT,
    NO_ROW_VALUES,
    RELAY_NOISE,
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
    solution = to_solution(slot, answer, ())
    response = pb.SolveResponse(
        status=answer.status.item(),  # type: ignore[arg-type]
        power_watts=float(solution.power_watts),
        gap_db=float(solution.gap_db),
        sinr1_db=float(solution.sinr1_db),
        sinr2_db=float(solution.sinr2_db),
    )
    for re, im in answer.matrices.view(answer.matrices.real.dtype).reshape(-1, 2).tolist():
        response.matrix.add(re=re, im=im)
    if solution.status != Status.OK:
        first = _terminal(slot, slot.channel1, TERMINAL1)
        second = _terminal(slot, slot.channel2, TERMINAL2)
        response.detail = explain(first, second, slot.values[RELAY_NOISE], solution)
    if solution.matrix_scale is not None:
        response.matrix_scale = float(solution.matrix_scale)
    if solution.gains is not None:
        for gain in solution.gains.ravel().tolist():
            response.gains.add(re=gain.real, im=gain.imag)
    return response.SerializeToString()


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


def _terminal(slot: Slot, channel: Buffer, first_column: int) -> Terminal:
    power, noise, target, error, scale = slot.values[first_column : first_column + 5]
    if slot.channel_format is Format.CI16:
        pairs = np.frombuffer(channel, np.int16).reshape(-1, 2)
        return Terminal(pairs, power, noise, target, error, scale)
    return Terminal(np.frombuffer(channel, np.complex128), power, noise, target, error)
