"""SolveSlotRequest to and from a Slot. The solver trusts the sizes that are checked here."""

from collections.abc import MutableSequence

import numpy as np

from relayd.model.arguments import check_antennas
from relayd.model.slot import (
    CHANNEL_SCALE,
    COLUMN_COUNT,
    COLUMNS,
    CSI_ERROR,
    HAS_ACTIVE,
    MAX_POWER,
    NO_LIMIT,
    NO_ROW_VALUES,
    SAMPLE_BYTES,
    TERMINAL1,
    TERMINAL2,
    Buffer,
    Format,
    Slot,
)
from relayd.v1 import beamforming_pb2 as pb
from relayd.wire.limits import MAX_REQUEST_BYTES, MIB, check_response_size, check_rows
from relayd.wire.options import decode_options, encode_options, format_name

_CHANNEL_FORMATS = {f.value: f for f in (Format.CF32, Format.CF64, Format.CI16)}
_SCALES = (TERMINAL1 + CHANNEL_SCALE, TERMINAL2 + CHANNEL_SCALE)

# What an empty field means, for each channel format. A column that is absent here is required.
_OPTIONAL = {TERMINAL1 + CSI_ERROR: 0.0, TERMINAL2 + CSI_ERROR: 0.0, MAX_POWER: NO_LIMIT}
_UNSCALED = _OPTIONAL | dict.fromkeys(_SCALES, 1.0)
_WHEN_EMPTY = {Format.CF32: _UNSCALED, Format.CF64: _UNSCALED, Format.CI16: _OPTIONAL}


def decode_slot_request(request: pb.SolveSlotRequest) -> Slot:
    antennas, first, second = request.antennas, request.terminal1, request.terminal2
    check_antennas("antennas", antennas)
    channel_format = _CHANNEL_FORMATS.get(request.format)
    if channel_format is None:
        raise ValueError(f"format must be CF32, CF64 or CI16, not {format_name(request.format)}")
    channel1, channel2, active = first.channel, second.channel, request.active
    rows = _count_rows(len(channel1), len(channel2), antennas, channel_format)
    matrix_format, method, iterations, flags = decode_options(request, channel_format)
    if active:
        if len(active) != rows:
            raise ValueError(
                f"active must be empty or hold one byte for each of {rows} rows, not {len(active)}"
            )
        flags |= HAS_ACTIVE

    fields, when_empty = _fields(request, first, second), _WHEN_EMPTY[channel_format]
    if channel_format is not Format.CI16:
        for column in _SCALES:
            if fields[column]:
                raise ValueError(f"{COLUMNS[column].name} must be empty unless format is CI16")
    values, row_values, per_row = [], NO_ROW_VALUES, 0
    for column, field in enumerate(fields):
        count = len(field)
        if count == 1:
            values.append(field[0])
        elif count == 0 and column in when_empty:
            values.append(when_empty[column])
        elif count == rows:
            if not per_row:
                row_values = np.empty((COLUMN_COUNT, rows))
            row_values[column] = np.asarray(field)
            per_row |= 1 << column
            values.append(0.0)
        else:
            raise ValueError(
                f"{COLUMNS[column].name} must hold one value, or one for each of {rows} rows, "
                f"not {count}"
            )

    return Slot(
        rows,
        antennas,
        channel_format,
        matrix_format,
        method,
        iterations,
        flags,
        per_row,
        values,
        request.max_slot_power_watts if request.HasField("max_slot_power_watts") else NO_LIMIT,
        row_values,
        channel1,
        channel2,
        active,
    )


def encode_slot_request(slot: Slot, sequence: int = 0) -> bytes:
    """Serialise a slot, or raise ValueError if a daemon would refuse it for its size."""
    check_rows(slot.rows)
    check_response_size(slot)
    request = pb.SolveSlotRequest(sequence=sequence, antennas=slot.antennas)
    request.format = slot.channel_format  # type: ignore[assignment]
    first, second = request.terminal1, request.terminal2
    first.channel, second.channel = _to_bytes(slot.channel1), _to_bytes(slot.channel2)
    if slot.flags & HAS_ACTIVE:
        request.active = slot.active
    when_empty = _WHEN_EMPTY[slot.channel_format]
    for column, field in enumerate(_fields(request, first, second)):
        if slot.per_row >> column & 1:
            field.extend(slot.row_values[column])
        elif slot.values[column] != when_empty.get(column):
            field.append(slot.values[column])
    if slot.max_slot_power_watts != NO_LIMIT:
        request.max_slot_power_watts = slot.max_slot_power_watts
    encode_options(slot, request)
    data = request.SerializeToString()
    if len(data) > MAX_REQUEST_BYTES:
        raise ValueError(
            f"the request takes {len(data) / MIB:.1f} MiB, and the limit is "
            f"{MAX_REQUEST_BYTES // MIB} MiB; send fewer rows at a time"
        )
    return data


def _count_rows(size1: int, size2: int, antennas: int, channel_format: Format) -> int:
    row_bytes = antennas * SAMPLE_BYTES[channel_format]
    rows, left_over = divmod(size1, row_bytes)
    if left_over or not rows:
        raise ValueError(
            f"terminal1.channel must hold one or more rows of {row_bytes} bytes "
            f"({antennas} antennas of {channel_format.name}), not {size1} bytes"
        )
    if size2 != size1:
        raise ValueError(
            f"terminal2.channel must hold {size1} bytes, as terminal1.channel does, not {size2}"
        )
    check_rows(rows)
    return rows


def _fields(
    request: pb.SolveSlotRequest, first: pb.SlotTerminal, second: pb.SlotTerminal
) -> tuple[MutableSequence[float], ...]:
    """The repeated fields, in the order of COLUMNS."""
    return (
        first.tx_power_watts,
        first.noise_watts,
        first.sinr_target_db,
        first.csi_error,
        first.channel_scale,
        second.tx_power_watts,
        second.noise_watts,
        second.sinr_target_db,
        second.csi_error,
        second.channel_scale,
        request.relay_noise_watts,
        request.max_power_watts,
    )


def _to_bytes(buffer: Buffer) -> bytes:
    return buffer if isinstance(buffer, bytes) else buffer.tobytes()
