"""A malformed or oversized request is refused by name, and costs nothing else."""

import numpy as np
import pytest
from grpc import StatusCode

from relayd import Status
from relayd.v1 import beamforming_pb2 as pb
from tests.support.daemon import (
    SERVICE,
    metric_changes,
    pair_request,
    refusal,
    requests_total,
    slot_request,
)

CI16 = pb.SAMPLE_FORMAT_CI16
BAD_SLOTS = {
    "antennas must be 1 to 64, not 0": pb.SolveSlotRequest(),
    "antennas must be 1 to 64, not 65": slot_request(1, 65),
    "format must be CF32, CF64 or CI16, not UNSPECIFIED": slot_request(format=0),
    "format must be CF32, CF64 or CI16, not Q15": slot_request(format=pb.SAMPLE_FORMAT_Q15),
    "terminal1.channel must hold one or more rows of 32 bytes": slot_request(0),
    "(4 antennas of CF32), not 33 bytes": slot_request(terminal1={"channel": bytes(33)}),
    "terminal2.channel must hold 96 bytes": slot_request(terminal2={"channel": bytes(64)}),
    "active must be empty or hold one byte for each of 3 rows": slot_request(active=b"\1"),
    "terminal2.noise_watts must hold one value": slot_request(terminal2={"noise_watts": []}),
    "relay_noise_watts must hold one value": slot_request(relay_noise_watts=[1, 1]),
    "max_power_watts must hold one value": slot_request(max_power_watts=[1] * 4),
    "terminal1.channel_scale must hold one value": slot_request(format=CI16),
    "terminal2.channel_scale must be empty": slot_request(terminal2={"channel_scale": [1]}),
    "not -30; if that is in dB": slot_request(terminal1={"tx_power_watts": [-30]}),
    "terminal1.csi_error must be finite": slot_request(terminal1={"csi_error": [np.nan]}),
    "max_slot_power_watts must be positive": slot_request(max_slot_power_watts=0),
    "best_effort needs max_power_watts": slot_request(options={"best_effort": True}),
    "options.method must be": slot_request(options={"method": 9}),
    "options.robust_method must be": slot_request(options={"robust_method": -1}),
    "options.iterations must be an integer, 0 to 64": slot_request(options={"iterations": 65}),
    "options.matrix_format must be": slot_request(options={"matrix_format": CI16}),
    "the most in one request is 65536": slot_request(65537, 1),
    "would pass the limit of 32 MiB; send at most 1023 rows": slot_request(1024, 64),
}
SCALED = {"channel_scale": 1}
BAD_PAIRS = {
    "the length of terminal1.channel must be 1 to 64, not 0": pb.SolveRequest(),
    "the length of terminal1.channel must be 1 to 64, not 65": pair_request([1] * 65, [1] * 65),
    "terminal2.channel must hold 4 gains": pair_request(h2=[1]),
    "terminal1.tx_power_watts is required": pair_request(terminal1={"tx_power_watts": None}),
    "terminal2.sinr_target_db is required": pair_request(terminal2={"sinr_target_db": None}),
    "relay_noise_watts is required": pair_request(relay_noise_watts=None),
    "terminal2.noise_watts must be positive": pair_request(terminal2={"noise_watts": 0}),
    "max_power_watts must be positive": pair_request(max_power_watts=0),
    "terminal2.channel_scale is missing": pair_request(terminal1=SCALED),
    "must hold 16-bit integers, not 0.5": pair_request(terminal1=SCALED, terminal2=SCALED),
    "16-bit integers, not 32768": pair_request([32768], [1], terminal1=SCALED, terminal2=SCALED),
    "options.method must be": pair_request(options={"method": 4}),
}


@pytest.mark.parametrize("words", BAD_SLOTS)
def test_a_bad_slot_is_refused_by_name(stub, words):
    code, details = refusal(stub.SolveSlot, BAD_SLOTS[words])
    assert code is StatusCode.INVALID_ARGUMENT
    assert words in details


@pytest.mark.parametrize("words", BAD_PAIRS)
def test_a_bad_pair_is_refused_by_name(stub, words):
    code, details = refusal(stub.Solve, BAD_PAIRS[words])
    assert code is StatusCode.INVALID_ARGUMENT
    assert words in details


def test_a_target_of_zero_decibels_is_not_a_missing_one(stub):
    response = stub.Solve(pair_request(terminal1={"sinr_target_db": 0}))
    assert response.status == pb.STATUS_OK


def test_a_stream_answers_each_bad_request_in_order_and_goes_on(daemon, channel):
    messages = []
    for bad in BAD_SLOTS.values():
        numbered = pb.SolveSlotRequest(sequence=len(messages) + 1)
        messages.append(bad.SerializeToString() + numbered.SerializeToString())
    messages += [b"\xff\xff\xff", b"", slot_request(sequence=99).SerializeToString()]
    with metric_changes(daemon) as rose:
        answers = channel.stream_stream(f"{SERVICE}/StreamSlots")(iter(messages))
        *refused, garbage, empty, good = map(pb.SolveSlotResponse.FromString, answers)
    for number, (words, response) in enumerate(zip(BAD_SLOTS, refused, strict=True), 1):
        assert (response.sequence, response.matrices) == (number, b"")
        assert words in response.error
    assert "not a valid relayd.v1.SolveSlotRequest" in garbage.error
    assert "antennas" in empty.error
    assert (good.sequence, good.error, list(good.status)) == (99, "", [Status.OK] * 3)
    assert rose[requests_total("StreamSlots", "INVALID_ARGUMENT")] == len(messages) - 1
    assert rose[requests_total("StreamSlots", "OK")] == 1


@pytest.mark.parametrize(
    "method",
    [
        *(f"{SERVICE}/{rpc}" for rpc in ("Solve", "SolveSlot", "OpenLane")),
        *(f"/grpc.health.v1.Health/{rpc}" for rpc in ("Check", "Watch")),
        "/grpc.reflection.v1alpha.ServerReflection/ServerReflectionInfo",
    ],
)
def test_bytes_that_do_not_decode_are_an_invalid_argument(channel, method):
    code, details = refusal(channel.unary_unary(method), b"\xff\xff\xff")
    assert code is StatusCode.INVALID_ARGUMENT
    assert "is not a valid" in details


def test_a_call_with_no_request_or_no_such_method_is_refused(channel):
    empty_call = refusal(channel.stream_unary(f"{SERVICE}/Solve"), iter([]))
    assert empty_call == (StatusCode.INVALID_ARGUMENT, "the call has no request")
    assert refusal(channel.unary_unary(f"{SERVICE}/Guess"), b"")[0] is StatusCode.UNIMPLEMENTED


@pytest.mark.parametrize(("rpc", "limit"), [("Solve", 2**17), ("SolveSlot", 2**24)])
def test_an_oversized_message_is_refused_with_the_limit(channel, rpc, limit):
    code, details = refusal(channel.unary_unary(f"{SERVICE}/{rpc}"), bytes(limit + 1))
    assert code is StatusCode.RESOURCE_EXHAUSTED
    assert str(limit) in details


def test_an_oversized_message_ends_its_stream_after_earlier_ones_are_answered(channel):
    messages = [slot_request(sequence=1).SerializeToString(), bytes(2**24 + 1)]
    answers = channel.stream_stream(f"{SERVICE}/StreamSlots")(iter(messages))
    assert pb.SolveSlotResponse.FromString(next(answers)).sequence == 1
    assert answers.code() is StatusCode.RESOURCE_EXHAUSTED


@pytest.mark.parametrize(("rows", "antennas"), [(65536, 4), (3276, 16), (511, 64)])
def test_the_largest_slots_are_served_in_double_precision(stub, rows, antennas):
    each_row = {"tx_power_watts": [1e6] * rows, "noise_watts": [1] * rows}
    message = slot_request(
        rows,
        antennas,
        "<c16",
        terminal1=each_row,
        terminal2=each_row,
        options={"return_gains": True},
    )
    response = stub.SolveSlot(message)
    assert response.status == bytes([Status.OK]) * rows
    assert len(response.matrices) == rows * antennas**2 * 16
