"""The compiled codec answers or refuses any bytes just as protobuf and the library would."""

import itertools

import numpy as np
import pytest
from numba import njit

from relayd import Status
from relayd.client.messages import encode_slot_request, read_solution
from relayd.codec.request import REQUEST, read_request
from relayd.model.arguments import make_slot
from relayd.model.slot import Policy
from relayd.v1 import beamforming_pb2 as pb
from relayd.wire.messages import PAIR, SLOT
from tests.codec.reference import NO_POLICY, REQUESTS, is_answered, respond
from tests.support.daemon import channels, pair_request, slot_request
from tests.support.fence import at_the_end_of_memory
from tests.support.needs import FUZZ_ROUNDS
from tests.support.scenarios import paper_scenario

# Every value differs, so that none can be mistaken for another.
FIRST = {"tx_power_watts": 200, "noise_watts": 3, "sinr_target_db": 0}
SECOND = {"tx_power_watts": 50, "noise_watts": 6, "sinr_target_db": 7}
POLICIES = (
    NO_POLICY,
    Policy(3, 2, 9.0),
    Policy(max_slot_power_watts=100.0),
    Policy(max_antenna_power_watts=20.0, slot_policy=2),
    Policy(max_antenna_power_watts=20.0, slot_policy=3, time_limit_seconds=1e-9),
)
OPTIONS = (
    {},
    {"method": pb.METHOD_MRR_MRT, "return_gains": True},
    {"iterations": 0, "matrix_format": pb.SAMPLE_FORMAT_Q15},
    {"method": pb.METHOD_EXACT, "iterations": 64, "matrix_format": pb.SAMPLE_FORMAT_CF64},
    {"robust_method": pb.ROBUST_METHOD_SCALE, "matrix_format": pb.SAMPLE_FORMAT_CF32},
    {"robust_method": pb.ROBUST_METHOD_OPTIMIZE, "ignore_echo": True},
    {"robust_method": pb.ROBUST_METHOD_FREE_SIGN, "slot_policy": pb.SLOT_POLICY_SHARE},
    {"time_limit_seconds": 1e-9},
    {"time_limit_seconds": 60},
)


def plain_slot(*shape, first=None, second=None, **fields):
    terminals = {
        f"terminal{i}": {name: [value] for name, value in values.items()} | (extra or {})
        for i, values, extra in ((1, FIRST, first), (2, SECOND, second))
    }
    return slot_request(*shape, **terminals, **fields).SerializeToString()


def plain_pair(antennas, first=None, **fields):
    h = channels(1, antennas, dtype="<c16")[:, 0]
    terminals = {"terminal1": FIRST | (first or {}), "terminal2": SECOND}
    return pair_request(*h, **terminals, **fields).SerializeToString()


def slot_with_everything(rows):
    samples = np.random.default_rng(0).integers(-999, 999, (2, rows, 2, 2), "<i2")
    first, second = (
        {"channel": h.tobytes(), "csi_error": [error], "channel_scale": [scale] * rows}
        | {"downlink": h[..., ::-1].tobytes()}
        for h, error, scale in zip(samples, (0.01, 0.02), (0.002, 0.003), strict=True)
    )
    return plain_slot(
        *(rows, 2),
        first=first,
        second=second,
        sequence=300,
        format=pb.SAMPLE_FORMAT_CI16,
        active=bytes(row % 5 for row in range(1, rows + 1)),
        options={"best_effort": True, "matrix_format": pb.SAMPLE_FORMAT_Q15, "return_gains": True},
        max_power_watts=np.linspace(4, 5, rows),
        max_slot_power_watts=60,
        relay_noise_watts=[],
        relay_noise_covariance=np.array([[2, 1j], [-1j, 3]]).tobytes(),
        max_antenna_power_watts=[20, 30],
        previous_latency_seconds=0.001,
    )


SAMPLES = {
    SLOT: slot_with_everything(2),
    PAIR: plain_pair(
        2,
        {"csi_error": 0.01, "downlink": [{"re": 1}, {"im": 2}]},
        options=OPTIONS[3],
        max_power_watts=50,
        relay_noise_watts=None,
        relay_noise_covariance=[{"re": 2}, {}, {}, {"re": 3}],
        max_antenna_power_watts=[9],
    ),
}
each_message = pytest.mark.parametrize("message", [SLOT, PAIR])


@pytest.mark.filterwarnings("ignore:the channels are solved as .* rows of 1 antenna")
@pytest.mark.parametrize("dtype", ["<c8", "<c16"])
@pytest.mark.parametrize(("antennas", "most_rows"), [(1, 65536), (4, 16384), (64, 128)])
def test_slots_of_every_size(antennas, most_rows, dtype):
    for rows in (*range(1, 20), 31, 32, 127, 128, 4095, 4096, most_rows):
        for sequence in (0, 300, 2**64 - 1) if rows <= most_rows else ():
            assert is_answered(SLOT, plain_slot(rows, antennas, dtype, sequence=sequence))


def test_pairs_of_every_size():
    assert all(is_answered(PAIR, plain_pair(antennas)) for antennas in range(1, 65))
    assert is_answered(PAIR, pair_request((0, 1, 2j), (0, 0, 1)).SerializeToString())
    assert not is_answered(PAIR, plain_pair(65))


@pytest.mark.parametrize("policy", POLICIES)
def test_every_option_and_limit(policy):
    limits = ({}, {"max_power_watts": [5]}, {"max_slot_power_watts": 80})
    for options, error, limit in itertools.product(OPTIONS, (0, 0.05), limits):
        data = plain_slot(50, first={"csi_error": [error]}, options=options, **limit)
        assert is_answered(SLOT, data, policy)
    for options, error, limit in itertools.product(OPTIONS, (0, 0.05), (None, 0.01)):
        data = plain_pair(4, {"csi_error": error}, options=options, max_power_watts=limit)
        assert is_answered(PAIR, data, policy)
    assert is_answered(SLOT, slot_with_everything(50), policy)


def one_byte_changes(data, values):
    places = itertools.product(range(len(data)), values)
    return (data[:place] + bytes([value]) + data[place + 1 :] for place, value in places)


@each_message
def test_fuzz_one_byte_and_the_length(message):
    data = SAMPLES[message]
    rng = np.random.default_rng(0)
    values = [0, 1, 2, 8, 127, 128, 255, *rng.permutation(256)[: 8 * FUZZ_ROUNDS]]
    assert {is_answered(message, each) for each in one_byte_changes(data, values)} == {True, False}
    assert {is_answered(message, data[:size]) for size in range(len(data))} == {True, False}


def varint(value, padding=0):
    digits = [value >> shift & 127 for shift in range(0, max(value.bit_length(), 1), 7)]
    digits += [0] * padding
    return bytes([digit | 128 for digit in digits[:-1]] + digits[-1:])


def scrambled(message, rng):
    """The message as another encoder may write it: in any order, split, padded, with strangers."""
    pieces = []
    for field, value in message.ListFields():
        key = varint(field.number << 3 | 2, int(rng.random() < 0.05))
        if field.message_type:
            parts = [scrambled(part, rng) for part in (value if field.is_repeated else [value])]
            empty = [b""] if not field.is_repeated and rng.random() < 0.2 else []
            pieces.append(b"".join(key + varint(len(part)) + part for part in parts + empty))
        elif field.is_repeated and rng.random() < 0.2:
            key = varint(field.number << 3 | 1)
            pieces.append(b"".join(key + np.float64(number).tobytes() for number in value))
        else:
            alone = type(message)(**{field.name: value}).SerializeToString()
            pieces.append(alone * (2 if not field.is_repeated and rng.random() < 0.1 else 1))
    strangers = [
        b"\xf8\x01\x05",
        b"\xfa\x01\x01x",
        b"\xfd\x01abcd",
        b"\xfb\x01\xfc\x01",
        b"\x0dabcd",
    ]
    pieces += [stranger for stranger in strangers if rng.random() < 0.05]
    return b"".join(pieces[index] for index in rng.permutation(len(pieces)))


@each_message
def test_fuzz_other_encodings(message):
    request = REQUESTS[message].FromString(SAMPLES[message])
    rng = np.random.default_rng(0)
    for _ in range(300 * FUZZ_ROUNDS):
        data = scrambled(request, rng)
        assert is_answered(message, data)
        start, end = sorted(rng.integers(len(data), size=2))
        is_answered(message, data[:start] + rng.bytes(rng.integers(3)) + data[end:])


@each_message
def test_nothing_past_the_end_of_a_request_is_touched(message):
    data = SAMPLES[message]
    read = njit(read_request)
    room = at_the_end_of_memory(np.zeros(len(data), np.uint8))
    end = room.ctypes.data + len(data)
    codes = set()
    request = np.zeros(REQUEST.itemsize + 8 * len(data) + 16, np.uint8)
    for changed in one_byte_changes(data, (0, 8, 127, 255)):
        for size in range(1, len(data) + 1):
            room[-size:] = np.frombuffer(changed, np.uint8, size)
            request[:] = 0
            codes.add(read(message, end - size, end, request.ctypes.data))
    assert len(codes) > 5
    assert 0 in codes


def powers(response):
    return np.frombuffer(response.power_watts, "<f4").astype(float)


@pytest.mark.parametrize("is_the_daemons", [False, True])
def test_rounding_never_carries_a_power_across_a_limit(is_the_daemons):
    for limit in np.random.default_rng(0).uniform(0.1, 1, 200):
        own = {} if is_the_daemons else {"max_power_watts": [limit]}
        data = plain_slot(8, 4, "<c16", options={"best_effort": True}, **own)
        response = respond(SLOT, data, Policy(max_power_watts=limit if is_the_daemons else np.inf))
        assert Status.BEST_EFFORT in response.status
        assert powers(response).max() <= limit
    request = slot_request(2000, 4, "<c16")
    slot, shape = make_slot(*paper_scenario(2000))
    needs = read_solution("", slot, shape, respond(SLOT, encode_slot_request(slot))).power_watts
    request.ParseFromString(encode_slot_request(slot))
    request.max_power_watts.extend(np.maximum(needs * (1 - 1e-9), 1e-9))
    response = respond(SLOT, request.SerializeToString())
    is_over = np.frombuffer(response.status, np.uint8) == Status.OVER_POWER_LIMIT
    assert 100 < is_over.sum() < 1900
    np.testing.assert_array_equal(powers(response) > request.max_power_watts, is_over)


@pytest.mark.parametrize(("noise", "power"), [(1e-70, 2.0**-149), (1e60, np.finfo("f4").max)])
@pytest.mark.parametrize("policy", [NO_POLICY, Policy(max_power_watts=1e70)])
def test_a_power_beyond_float32_saturates(noise, power, policy):
    quiet = {"noise_watts": [noise]}
    response = respond(SLOT, plain_slot(5, 4, "<c16", first=quiet, second=quiet), policy)
    assert set(response.status) == {Status.OK}
    assert set(powers(response)) == {power}


def test_a_response_of_the_wrong_size_is_never_returned():
    slot, shape = make_slot(*paper_scenario(3))
    response = respond(SLOT, encode_slot_request(slot))
    response.sinr2_db = response.sinr2_db[:4]
    with pytest.raises(OSError, match="bad response: sinr2_db holds 4 bytes for 3 rows"):
        read_solution("unix:s", slot, shape, response)
