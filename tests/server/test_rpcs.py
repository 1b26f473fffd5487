"""Each RPC and option, used from the proto alone and checked against the signal model."""

import grpc
import numpy as np
import pytest
from google.protobuf import descriptor_pool, json_format, message_factory
from grpc_reflection.v1alpha import reflection_pb2
from grpc_reflection.v1alpha.proto_reflection_descriptor_database import (
    ProtoReflectionDescriptorDatabase,
)

import relayd
from relayd import Status, Terminal
from relayd.v1 import beamforming_pb2 as pb
from tests.support import physics
from tests.support.daemon import (
    SERVICE,
    channels,
    complex_array,
    pair_request,
    refusal,
    slot_request,
)

H1, H2 = np.array([100, 200j, -100, 50]), np.array([100j, 100 + 30j, 200, -100])


def scenario(scale=1.0, csi_error=0.0):
    return (
        Terminal(H1 * scale, 10, 1, 10, csi_error),
        Terminal(H2 * scale, 10, 2, 12, csi_error),
        1.0,
    )


def request(scale=1.0, both=None, **fields):
    both = both or {}
    second = {"noise_watts": 2, "sinr_target_db": 12} | both
    return pair_request(H1 * scale, H2 * scale, terminal1=both, terminal2=second, **fields)


def test_solve_returns_a_matrix_that_meets_both_targets(stub):
    response = stub.Solve(request(0.01))
    matrix = complex_array(response.matrix).reshape(4, 4)
    assert (response.status, response.detail) == (pb.STATUS_OK, "")
    sinrs = physics.sinrs_db(matrix, *scenario(0.01))
    assert (sinrs >= np.array([10, 12]) - 1e-6).all()
    assert [response.sinr1_db, response.sinr2_db] == pytest.approx(sinrs, abs=1e-6)
    assert response.power_watts == pytest.approx(physics.power_watts(matrix, *scenario(0.01)))
    assert not response.HasField("matrix_scale")
    assert not response.gains


def test_a_field_from_a_newer_client_changes_no_answer(stub):
    h1, h2 = channels(1, dtype="<c16")[:, 0]
    cases = [(stub.Solve, pair_request(h1, h2)), (stub.Solve, pair_request(h1, 0 * h2))]
    for call, plain in (*cases, (stub.SolveSlot, slot_request())):
        assert call(plain) == call(plain.FromString(plain.SerializeToString() + b"\x78\1"))


def test_solve_speaks_fixed_point_and_returns_gains(stub):
    options = {"matrix_format": pb.SAMPLE_FORMAT_Q15, "return_gains": True}
    response = stub.Solve(request(both={"channel_scale": 0.01}, options=options))
    weights = complex_array(response.matrix).reshape(4, 4)
    np.testing.assert_array_equal(weights, weights.round())
    matrix = weights * response.matrix_scale / 32768
    assert response.status == pb.STATUS_OK
    assert (physics.sinrs_db(matrix, *scenario(0.01)) >= np.array([10, 12]) - 0.001).all()
    h = np.array([H1, H2]) * 0.01
    np.testing.assert_allclose(complex_array(response.gains), (h @ matrix @ h.T).ravel(), 1e-9)


@pytest.mark.parametrize(
    ("options", "keywords"),
    [
        ({"method": pb.METHOD_MRR_MRT}, {"method": "mrr_mrt"}),
        ({"iterations": 0}, {"iterations": 0}),
        ({"robust_method": pb.ROBUST_METHOD_OPTIMIZE}, {"robust_method": "optimize"}),
        ({"matrix_format": pb.SAMPLE_FORMAT_CF32}, {"matrix_format": "complex64"}),
        ({"ignore_echo": True}, {"ignore_echo": True}),
    ],
)
def test_each_option_of_solve_changes_the_answer_as_it_does_in_the_library(stub, options, keywords):
    base = {"robust_method": pb.ROBUST_METHOD_SCALE}
    plain, chosen = (
        complex_array(stub.Solve(request(0.01, {"csi_error": 0.02}, options=o)).matrix)
        for o in (base, base | options)
    )
    expected = relayd.solve(*scenario(0.01, 0.02), **{"robust_method": "scale"} | keywords)
    np.testing.assert_array_equal(chosen, expected.matrix.ravel())
    assert not np.array_equal(chosen, plain)


def test_solve_mutes_or_does_its_best_under_a_limit_and_says_why(stub):
    needed = stub.Solve(request(0.01)).power_watts
    muted = stub.Solve(request(0.01, max_power_watts=needed / 2))
    assert muted.status == pb.STATUS_OVER_POWER_LIMIT
    assert not complex_array(muted.matrix).any()
    assert f"{needed:.6g} W" in muted.detail

    best = stub.Solve(request(0.01, max_power_watts=needed / 2, options={"best_effort": True}))
    assert best.status == pb.STATUS_BEST_EFFORT
    matrix = complex_array(best.matrix).reshape(4, 4)
    assert 0.49 * needed < physics.power_watts(matrix, *scenario(0.01)) <= needed / 2
    assert f"terminal 1 gets {best.sinr1_db:.2f} dB" in best.detail


@pytest.mark.parametrize(
    ("message", "status", "words"),
    [
        (pair_request(terminal2={"sinr_target_db": 40}), pb.STATUS_INFEASIBLE, "below 17.95 dB"),
        (pair_request(h2=(1, np.nan, 0, 0)), pb.STATUS_INVALID, "terminal2.channel"),
        (request(0, {"channel_scale": 2}), pb.STATUS_INFEASIBLE, "terminal1.channel is zero"),
    ],
)
def test_solve_explains_a_status(stub, message, status, words):
    response = stub.Solve(message)
    assert (response.status, len(response.matrix)) == (status, 16)
    assert words in response.detail


def test_a_slot_takes_values_for_each_row_and_a_mask(stub):
    targets, noises = [3.0, 6.0, 9.0, np.nan], [1.0, 2.0, 3.0, 4.0]
    message = slot_request(
        4,
        dtype="<c16",
        sequence=2**64 - 1,
        terminal2={"sinr_target_db": targets},
        relay_noise_watts=noises,
        active=bytes([1, 0, 255, 1]),
    )
    response = stub.SolveSlot(message)
    assert response.sequence == 2**64 - 1
    assert list(response.status) == [Status.OK, Status.SKIPPED, Status.OK, Status.INVALID]
    h1, h2 = channels(4, dtype="<c16")
    matrices = np.frombuffer(response.matrices, "<c16").reshape(4, 4, 4)
    terminals = Terminal(h1, 1000, 1, 10), Terminal(h2, 1000, 1, targets)
    sinrs = physics.sinrs_db(matrices, *terminals, np.array(noises))[:, [0, 2]]
    np.testing.assert_allclose(sinrs, [[10, 10], [3, 9]], atol=1e-6)
    assert list(stub.StreamSlots(iter([message]))) == [response]


def test_a_slot_speaks_fixed_point(stub):
    pairs = np.random.default_rng(1).integers(-32768, 32768, (2, 5, 3, 2)).astype("<i2")
    scales = [np.linspace(1e-4, 2e-4, 5), [1e-4]]
    first, second = ({"channel": pairs[i].tobytes(), "channel_scale": scales[i]} for i in (0, 1))
    options = {"matrix_format": pb.SAMPLE_FORMAT_Q15, "return_gains": True}
    response = stub.SolveSlot(
        slot_request(
            5, 3, format=pb.SAMPLE_FORMAT_CI16, terminal1=first, terminal2=second, options=options
        )
    )
    assert list(response.status) == [Status.OK] * 5
    weights = np.frombuffer(response.matrices, "<i2").reshape(5, 3, 3, 2) @ np.array([1, 1j])
    matrices = weights * np.frombuffer(response.matrix_scale, "<f4")[:, None, None] / 32768
    terminals = [Terminal(pairs[i], 1000, 1, 10, channel_scale=scales[i]) for i in (0, 1)]
    assert physics.sinrs_db(matrices, *terminals, 1).min() >= 10 - 0.001
    h = np.stack([physics.channel_of(t) for t in terminals], axis=1).astype(complex)
    gains = np.frombuffer(response.gains, "<c16").reshape(5, 2, 2)
    np.testing.assert_allclose(gains, h @ matrices @ h.transpose(0, 2, 1), rtol=1e-9)


def test_the_lane_is_off_by_default(stub):
    code, details = refusal(stub.OpenLane, pb.OpenLaneRequest(max_rows=273, max_antennas=4))
    assert code is grpc.StatusCode.FAILED_PRECONDITION
    assert "lane is off" in details


def test_a_generic_client_can_solve_by_reflection(channel):
    database = ProtoReflectionDescriptorDatabase(channel)
    assert {SERVICE[1:], "grpc.health.v1.Health"} <= set(database.get_services())
    pool = descriptor_pool.DescriptorPool(database)
    method = pool.FindServiceByName(SERVICE[1:]).methods_by_name["Solve"]
    kinds = [message_factory.GetMessageClass(t) for t in (method.input_type, method.output_type)]
    message = json_format.Parse(json_format.MessageToJson(pair_request()), kinds[0]())
    data = channel.unary_unary(f"{SERVICE}/Solve")(message.SerializeToString())
    assert json_format.MessageToDict(kinds[1].FromString(data))["status"] == "STATUS_OK"


def test_reflection_also_answers_as_version_1(channel):
    reflect = channel.stream_stream("/grpc.reflection.v1.ServerReflection/ServerReflectionInfo")
    question = reflection_pb2.ServerReflectionRequest(list_services="").SerializeToString()
    (answer,) = reflect(iter([question]))
    listed = reflection_pb2.ServerReflectionResponse.FromString(answer).list_services_response
    names = {service.name for service in listed.service}
    assert {SERVICE[1:], "grpc.reflection.v1.ServerReflection"} <= names


def test_reflection_describes_every_service_that_it_lists(channel):
    database = ProtoReflectionDescriptorDatabase(channel)
    pool = descriptor_pool.DescriptorPool(database)
    described = {
        name: [method.name for method in pool.FindServiceByName(name).methods]
        for name in database.get_services()
    }
    assert all(described.values())
    for version in ("v1", "v1alpha"):
        assert described[f"grpc.reflection.{version}.ServerReflection"] == ["ServerReflectionInfo"]
