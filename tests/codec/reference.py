"""What a request means according to protobuf and the library. It uses nothing of the codec."""

from contextlib import nullcontext

import numpy as np
from google.protobuf.message import DecodeError

from relayd import Status, Terminal, codec
from relayd.model.arguments import make_slot
from relayd.model.slot import MAX_ANTENNA_POWER, TIME_LIMIT, Policy, to_solution
from relayd.model.solver_counters import new_solver_counters
from relayd.solver.library import solve_slot
from relayd.v1 import beamforming_pb2 as pb
from relayd.wire.messages import PAIR, SLOT
from tests.support.daemon import complex_array

NO_POLICY = Policy()
REQUESTS = {SLOT: pb.SolveSlotRequest, PAIR: pb.SolveRequest}
RESPONSES = {SLOT: pb.SolveSlotResponse, PAIR: pb.SolveResponse}
SAMPLES = {
    pb.SAMPLE_FORMAT_CF32: "<c8",
    pb.SAMPLE_FORMAT_CF64: "<c16",
    pb.SAMPLE_FORMAT_CI16: "<i2",
}
FORMATS = {"cf32": "complex64", "cf64": "complex128"}


def respond(message, data, policy=NO_POLICY):
    response = codec.answer(
        message, data, policy.packed(), new_solver_counters(), lambda *_: nullcontext()
    )
    return RESPONSES[message].FromString(response)


def require(condition):
    if not condition:
        raise ValueError


def _options(message):
    options = {}
    for field, value in message.ListFields():
        if field.enum_type:
            require(value in field.enum_type.values_by_number)
            name = field.enum_type.values_by_number[value].name
            label = name[len(field.enum_type.values[0].name) - len("UNSPECIFIED") :].lower()
            value = FORMATS.get(label, label)
        options[field.name] = value
    return options


def _slot_values(message, request, rows):
    values = {}
    n = request.antennas
    for field, value in message.ListFields():
        if field.name in ("channel", "downlink"):
            shape = (rows, n, 2) if request.format == pb.SAMPLE_FORMAT_CI16 else (rows, n)
            value = np.frombuffer(value, SAMPLES[request.format]).reshape(shape)
        elif field.name == "relay_noise_covariance":
            value = np.frombuffer(value, complex).reshape(-1, n, n)
            require(len(value) in (1, rows))
            value = value[0] if len(value) == 1 else value
        elif field.name == "active":
            value = np.frombuffer(value, np.uint8).reshape(rows)
        elif field.is_repeated:
            require(len(value) in (1, n if "antenna" in field.name else rows))
            value = np.array(value)
        values[field.name] = value
    return values


def _pair_values(message, n):
    values = {}
    for field, value in message.ListFields():
        if field.is_repeated and field.message_type:
            value = complex_array(value).reshape((n, n) if "covariance" in field.name else (1, n))
            if message.DESCRIPTOR.name == "Terminal" and message.HasField("channel_scale"):
                parts = np.stack([value.real, value.imag], -1)
                require(np.all((abs(parts) < 2**31) & (parts == np.round(parts))))
                value = parts.astype(int)
        values[field.name] = np.array(value) if field.is_repeated else value
    return values


def solution_of(request, policy):
    """Raises ValueError for a request that must be refused."""
    parts = request, request.terminal1, request.terminal2
    if isinstance(request, pb.SolveRequest):
        own, *terminals = (_pair_values(part, len(request.terminal1.channel)) for part in parts)
    else:
        require(request.format in SAMPLES and 1 <= request.antennas <= 64)
        is_scaled = request.format == pb.SAMPLE_FORMAT_CI16
        require(all(bool(part.channel_scale) == is_scaled for part in parts[1:]))
        sample = 4 if is_scaled else np.dtype(SAMPLES[request.format]).itemsize
        rows = len(request.terminal1.channel) // (sample * request.antennas)
        own, *terminals = (_slot_values(part, request, rows) for part in parts)
    needed = {"channel", "tx_power_watts", "noise_watts", "sinr_target_db"}
    require(all(needed <= values.keys() for values in terminals))
    for name in ("sequence", "antennas", "format", "terminal1", "terminal2", "options"):
        own.pop(name, None)
    own.pop("previous_latency_seconds", None)
    own = {"relay_noise_watts": None} | own | _options(request.options)
    slot, shape = make_slot(*(Terminal(**values) for values in terminals), **own)
    if policy.max_antenna_power_watts < np.inf and not slot.gives(MAX_ANTENNA_POWER):
        slot = slot.with_limit(MAX_ANTENNA_POWER)
    if policy.time_limit_seconds < np.inf and not slot.gives(TIME_LIMIT):
        slot = slot.with_limit(TIME_LIMIT)
    return to_solution(solve_slot(slot, policy.packed()), shape)


def is_answered(message, data, policy=NO_POLICY):
    """Assert that the codec refuses or answers as the reference does, and say which."""
    try:
        request = REQUESTS[message].FromString(data)
        expected = solution_of(request, policy)
    except (DecodeError, ValueError):
        expected = None
    try:
        response = respond(message, data, policy)
    except ValueError as error:
        reason = str(error)
    else:
        assert expected is not None, data
        seconds = request.options.time_limit_seconds or np.inf
        has_time_limit = min(seconds, policy.time_limit_seconds) < np.inf
        assert response.HasField("is_time_limited") == has_time_limit
        assert response.is_time_limited == expected.is_time_limited
        response.ClearField("is_time_limited")
        (_compare_slot if message == SLOT else _compare_pair)(request, response, expected)
        return True
    assert expected is None, (reason, data)
    assert len(reason) > 10
    return False


def _arrays(solution):
    arrays = {name: getattr(solution, name) for name in solution.__slots__}
    del arrays["is_time_limited"]
    return {name: array for name, array in arrays.items() if array is not None}


def _compare_slot(request, response, expected):
    sent = {field.name: value for field, value in response.ListFields()}
    assert sent.pop("sequence", 0) == request.sequence
    assert sent.pop("revision") > 0
    for name, array in _arrays(expected).items():
        data = sent.pop({"matrix": "matrices"}.get(name, name))
        if not isinstance(data, bytes):
            assert list(data) == list(array)
        elif array.dtype == float:
            single = np.finfo(np.float32)
            wanted = np.where(array == np.inf, array, np.minimum(array, single.max))
            np.testing.assert_allclose(np.frombuffer(data, "<f4"), wanted, 2**-23, single.tiny)
        else:
            assert data == array.tobytes()
    assert not sent


def _compare_pair(_request, response, expected):
    assert bool(response.detail) == (response.status != Status.OK)
    assert response.HasField("matrix_scale") == (expected.matrix_scale is not None)
    assert bool(response.gains) == (expected.gains is not None)
    for name, array in _arrays(expected).items():
        sent = getattr(response, name)
        if name in ("matrix", "gains"):
            sent = complex_array(sent)
            array = array if array.dtype.kind == "c" else array @ [1, 1j]
        np.testing.assert_array_equal(np.ravel(sent), array.ravel())
