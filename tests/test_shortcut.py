"""The compiled short cut gives exactly the general way's answer, or none."""

import itertools

import numpy as np
import pytest
from numba import njit

from relayd import Status, shortcut
from relayd.model.slot import Policy
from relayd.model.tally import new_tally
from relayd.shortcut.pairs import pair_response_size
from relayd.shortcut.slots import MAX_PLAIN_ROWS, slot_response_size
from relayd.solver import solve_slot
from relayd.v1 import beamforming_pb2 as pb
from relayd.wire.pair import decode_pair_request, encode_pair_response
from relayd.wire.slot_request import decode_slot_request
from relayd.wire.slot_response import encode_slot_response
from tests.support.daemon import channels, pair_request, slot_request
from tests.support.fence import at_the_end_of_memory

# Every value differs, so that none can be mistaken for another.
FIRST = {"tx_power_watts": 200, "noise_watts": 3, "sinr_target_db": 0}
SECOND = {"tx_power_watts": 50, "noise_watts": 6, "sinr_target_db": 7}
NO_POLICY = Policy()
POLICIES = (NO_POLICY, Policy(3, 2, 9.0), Policy(max_slot_power_watts=100.0))
OPTIONS = (
    {},
    {"method": pb.METHOD_MRR_MRT},
    {"iterations": 0},
    {"method": pb.METHOD_EXACT, "iterations": 64, "matrix_format": pb.SAMPLE_FORMAT_CF64},
    {"robust_method": pb.ROBUST_METHOD_SCALE},
    {"robust_method": pb.ROBUST_METHOD_OPTIMIZE, "ignore_echo": True},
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
        {"channel": h.tobytes(), "csi_error": [error], "channel_scale": [scale]}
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
        max_power_watts=[4],
        max_slot_power_watts=60,
    )


def assert_same_counts(tallies):
    for tally in tallies:
        tally["solve_seconds"] = 0
    assert tallies[0].tobytes() == tallies[1].tobytes()


def slot_is_answered(data, policy=NO_POLICY):
    tallies = new_tally(), new_tally()
    if response := shortcut.answer_slot(data, policy.packed(), tallies[0]):
        request = pb.SolveSlotRequest.FromString(data)
        slot = decode_slot_request(request)
        answer = solve_slot(slot, policy, tallies[1])
        assert response == encode_slot_response(request.sequence, slot, answer, policy)
    assert_same_counts(tallies)
    return response is not None


def pair_is_answered(data, policy=NO_POLICY):
    tallies = new_tally(), new_tally()
    if response := shortcut.answer_pair(data, policy.packed(), tallies[0]):
        slot = decode_pair_request(pb.SolveRequest.FromString(data))
        expected = pb.SolveResponse.FromString(
            encode_pair_response(slot, solve_slot(slot, policy, tallies[1]))
        )
        expected.ClearField("detail")
        assert pb.SolveResponse.FromString(response) == expected
        assert response[1] == expected.status
    assert_same_counts(tallies)
    return response is not None


@pytest.mark.parametrize("dtype", ["<c8", "<c16"])
@pytest.mark.parametrize(("antennas", "most_rows"), [(1, MAX_PLAIN_ROWS), (4, 3276), (64, 15)])
def test_plain_slots_of_every_size(antennas, most_rows, dtype):
    for rows in (*range(1, 20), 31, 32, 127, 128, 273, 4095, most_rows):
        for sequence in (0, 1, 300, 2**63 - 1):
            if rows <= most_rows:
                assert slot_is_answered(plain_slot(rows, antennas, dtype, sequence=sequence))


def test_plain_pairs_of_every_size():
    assert all(pair_is_answered(plain_pair(antennas)) for antennas in range(1, 65))
    assert pair_is_answered(pair_request((0, 1, 2j), (0, 0, 1)).SerializeToString())


@pytest.mark.parametrize("policy", POLICIES)
def test_every_option_and_limit(policy):
    limits = ({}, {"max_power_watts": [5]}, {"max_slot_power_watts": 80})
    for options, error, limit in itertools.product(OPTIONS, (0, 0.05), limits):
        data = plain_slot(50, first={"csi_error": [error]}, options=options, **limit)
        assert slot_is_answered(data, policy)
    for options, error, limit in itertools.product(OPTIONS, (0, 0.05), (None, 0.01)):
        data = plain_pair(4, {"csi_error": error}, options=options, max_power_watts=limit)
        assert pair_is_answered(data, policy)
    assert slot_is_answered(slot_with_everything(50), policy)


@pytest.mark.parametrize("noise", [1e-60, 1e60])
@pytest.mark.parametrize("policy", [NO_POLICY, Policy(max_power_watts=1e70)])
def test_a_power_beyond_float32(noise, policy):
    quiet = {"noise_watts": [noise]}
    data = plain_slot(20, 4, "<c16", first=quiet, second=quiet)
    response = pb.SolveSlotResponse.FromString(
        shortcut.answer_slot(data, policy.packed(), new_tally())
    )
    assert Status.OK in response.status
    assert slot_is_answered(data, policy)


@pytest.mark.parametrize(
    "data",
    [
        plain_slot(MAX_PLAIN_ROWS + 1, 1),
        plain_slot(32, 64),
        plain_slot(3, sequence=2**63),
        plain_slot(3, first={"noise_watts": [1, 2, 3]}),
        plain_slot(3, first={"noise_watts": []}),
        plain_slot(3, first={"channel_scale": [1]}),
        plain_slot(3, options={"best_effort": True}),
        plain_slot(3, options={"iterations": 65}),
        plain_slot(3, active=b"\1\1"),
    ],
    ids=lambda _: "",
)
def test_other_slots_are_left_to_the_general_way(data):
    assert not slot_is_answered(data)


@pytest.mark.parametrize(
    "data",
    [
        plain_pair(65),
        plain_pair(4, {"sinr_target_db": None}),
        plain_pair(4, options={"return_gains": True}),
        plain_pair(4, options={"matrix_format": pb.SAMPLE_FORMAT_Q15}),
    ],
    ids=lambda _: "",
)
def test_other_pairs_are_left_to_the_general_way(data):
    assert not pair_is_answered(data)


SAMPLES = {
    "slot": slot_with_everything(2),
    "pair": plain_pair(2, {"csi_error": 0.01}, options=OPTIONS[3], max_power_watts=50),
}


def one_byte_changes(data, values):
    places = itertools.product(range(len(data)), values)
    return (data[:place] + bytes([value]) + data[place + 1 :] for place, value in places)


@pytest.mark.parametrize(
    ("kind", "is_answered"), [("slot", slot_is_answered), ("pair", pair_is_answered)]
)
def test_no_change_of_one_byte_or_of_length_is_misread(kind, is_answered):
    data, rng = SAMPLES[kind], np.random.default_rng(0)
    assert set(map(is_answered, one_byte_changes(data, range(256)))) == {True, False}
    assert {is_answered(data[:size]) for size in range(len(data))} == {True, False}
    assert not any(is_answered(data + rng.bytes(size)) for size in range(1, 200))


@pytest.mark.parametrize(
    ("kind", "response_size"), [("slot", slot_response_size), ("pair", pair_response_size)]
)
def test_nothing_past_the_end_of_a_request_is_read(kind, response_size):
    data, size_of = SAMPLES[kind], njit(response_size)
    room = at_the_end_of_memory(np.zeros(len(data), np.uint8))
    sizes = set()
    for changed in one_byte_changes(data, (0, 1, 8, 127, 128, 255)):
        for size in range(1, len(data) + 1):
            room[-size:] = np.frombuffer(changed, np.uint8, size)
            sizes.add(size_of(room[-size:]))
    assert {0, size_of(np.frombuffer(data, np.uint8).copy())} <= sizes
