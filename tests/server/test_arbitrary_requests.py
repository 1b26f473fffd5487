"""Whatever a client sends, the answer is a finite matrix or a refusal that blames the request."""

from collections import Counter

import grpc
import numpy as np
import pytest

from relayd import Status
from relayd.v1 import beamforming_pb2 as pb
from tests.support.daemon import PATIENCE, SERVICE, complex_array, pair_request, slot_request

ODD_NUMBERS = (0.0, -0.0, -1.0, np.nan, np.inf, -np.inf, 5e-324, 1e-308, 1.7e308, 300.0, -300.0)
TERMINAL_FIELDS = ("tx_power_watts", "noise_watts", "sinr_target_db", "csi_error", "channel_scale")
ON_THE_AIR = (Status.OK, Status.BEST_EFFORT)


def number(rng):
    if rng.random() < 0.3:
        return float(rng.choice(ODD_NUMBERS))
    return 10 ** rng.uniform(*rng.choice([(-3, 2), (-40, 40), (-300, 300)]))


def options(rng):
    chosen = {name: bool(rng.random() < 0.3) for name in ("best_effort", "ignore_echo")}
    chosen |= {"return_gains": True, "iterations": int(rng.integers(68))}
    chosen["matrix_format"] = int(rng.choice([0, 1, 2, 4] * 8 + [3, -7]))
    chosen["method"] = int(rng.choice([0, 1, 2, 3] * 8 + [4]))
    chosen["robust_method"] = int(rng.choice([0, 1, 2, 3] * 8 + [4]))
    chosen["slot_policy"] = int(rng.choice([0, 1, 2] * 8 + [3]))
    return chosen


def arbitrary_slot(rng):
    rows, antennas = int(rng.integers(1, 20)), int(rng.choice([1, 2, 3, 4, 4, 9]))
    dtype = rng.choice(["<c8", "<c16"])
    request = slot_request(rows, antennas, dtype, options=options(rng), max_power_watts=[50])
    terminals = request.terminal1, request.terminal2
    for terminal in terminals:
        if rng.random() < 0.2:
            terminal.downlink = (terminal.channel, rng.bytes(len(terminal.channel)))[
                rng.integers(2)
            ]
        if rng.random() < 0.3:
            terminal.channel = rng.bytes(len(terminal.channel) + (rng.random() < 0.1))
    if rng.random() < 0.2:
        request.format = pb.SAMPLE_FORMAT_CI16
        for terminal in terminals:
            terminal.channel = terminal.channel[: rows * antennas * 4]
            terminal.downlink = terminal.downlink[: rows * antennas * 4]
            terminal.channel_scale.append(number(rng))
    fields = [getattr(terminal, name) for terminal in terminals for name in TERMINAL_FIELDS[:4]]
    for field in (*fields, request.relay_noise_watts, request.max_power_watts):
        if rng.random() < 0.2:
            field[:] = [number(rng) for _ in range(rng.choice([0, 1, 1, 2, *[rows] * 12]))]
    if rng.random() < 0.2:
        request.max_slot_power_watts = number(rng)
    if rng.random() < 0.2:
        request.max_antenna_power_watts[:] = [number(rng) for _ in range(rng.choice([1, antennas]))]
    if rng.random() < 0.2:
        shape = np.eye(antennas, dtype=complex) + 0.5
        with np.errstate(all="ignore"):
            each = [number(rng) * shape for _ in range(rng.choice([1, rows]))]
        request.relay_noise_watts[:], request.relay_noise_covariance = [], np.array(each).tobytes()
    if rng.random() < 0.2:
        request.active = rng.bytes(rows + (rng.random() < 0.1))
    return request


def arbitrary_pair(rng):
    antennas = int(rng.integers(1, 6))
    h1, h2 = (
        [complex(number(rng), number(rng)) if odd else rng.normal() for odd in oddities]
        for oddities in rng.random((2, antennas)) < 0.1
    )
    first, second = (
        {name: number(rng) for name in TERMINAL_FIELDS if rng.random() < 0.12} for _ in range(2)
    )
    limit = number(rng) if rng.random() < 0.7 else None
    return pair_request(
        h1, h2, terminal1=first, terminal2=second, options=options(rng), max_power_watts=limit
    )


def serialised(rng, request):
    """Mostly the request itself; otherwise with bytes changed, cut short, or all noise."""
    data = np.frombuffer(request.SerializeToString(), np.uint8).copy()
    match rng.integers(8):
        case 0:
            data[rng.integers(len(data), size=3)] = rng.integers(256, size=3)
        case 1:
            data = data[: rng.integers(len(data))]
        case 2:
            return rng.bytes(int(rng.integers(40)))
    return data.tobytes()


def check_slot_response(data, response, outcomes):
    request = pb.SolveSlotRequest.FromString(data)
    status = np.frombuffer(response.status, np.uint8)
    outcomes.update(Status(value) for value in status)
    matrix_format = request.options.matrix_format or (1 if request.format == 1 else 2)
    samples = np.frombuffer(response.matrices, {1: "<f4", 2: "<f8", 4: "<i2"}[matrix_format])
    matrices = samples.reshape(len(status), 2 * request.antennas**2)
    assert np.isfinite(matrices).all(), request
    assert np.isfinite(np.frombuffer(response.matrix_scale, "<f4")).all(), request
    assert not matrices[~np.isin(status, ON_THE_AIR)].any(), request
    power = np.frombuffer(response.power_watts, "<f4")
    # Only a row that got best effort, and then no room, can need more than any power.
    tries = request.options.best_effort or request.options.slot_policy == pb.SLOT_POLICY_SHARE
    hopeless = (power == np.inf) & (status == Status.OVER_SLOT_LIMIT) & tries
    assert ((np.isfinite(power) & (power >= 0)) | hopeless).all(), request
    if request.HasField("max_slot_power_watts"):
        total = power[np.isin(status, ON_THE_AIR)].sum(dtype=float)
        # A power too small for float32 is reported as its least.
        assert total <= request.max_slot_power_watts + len(power) * 1.5e-45, request
    assert np.isfinite(response.antenna_power_watts).all(), request
    if limits := list(request.max_antenna_power_watts):
        assert np.less_equal(response.antenna_power_watts, limits).all(), request
    for field in (response.gap_db, response.sinr1_db, response.sinr2_db):
        assert not np.isnan(np.frombuffer(field, "<f4")).any(), request


@pytest.mark.parametrize("seed", range(2))
def test_arbitrary_stream_messages(channel, seed):
    rng, outcomes = np.random.default_rng(seed), Counter()
    messages = [serialised(rng, arbitrary_slot(rng)) for _ in range(5000)]
    answers = channel.stream_stream(f"{SERVICE}/StreamSlots")(iter(messages), timeout=PATIENCE)
    for data, answer in zip(messages, answers, strict=True):
        response = pb.SolveSlotResponse.FromString(answer)
        assert not response.error.startswith("INTERNAL"), data
        if response.error:
            outcomes["refused"] += 1
        else:
            check_slot_response(data, response, outcomes)
    assert {"refused", *ON_THE_AIR, Status.INVALID, Status.INFEASIBLE} <= set(outcomes)


def unary_answers(channel, rpc, messages):
    call, refused = channel.unary_unary(f"{SERVICE}/{rpc}"), []
    for data in messages:
        try:
            yield data, call(data, timeout=PATIENCE)
        except grpc.RpcError as error:
            refused.append(error.code())
    assert set(refused) == {grpc.StatusCode.INVALID_ARGUMENT}


def test_arbitrary_slots(channel):
    rng, outcomes = np.random.default_rng(2), Counter()
    messages = (serialised(rng, arbitrary_slot(rng)) for _ in range(400))
    for data, answer in unary_answers(channel, "SolveSlot", messages):
        check_slot_response(data, pb.SolveSlotResponse.FromString(answer), outcomes)
    assert {*ON_THE_AIR, Status.INVALID} <= set(outcomes)


def test_arbitrary_pairs(channel):
    rng, outcomes = np.random.default_rng(3), Counter()
    messages = (serialised(rng, arbitrary_pair(rng)) for _ in range(1500))
    for data, answer in unary_answers(channel, "Solve", messages):
        response = pb.SolveResponse.FromString(answer)
        matrix = complex_array(response.matrix)
        outcomes[Status(response.status)] += 1
        assert np.isfinite([*matrix, response.matrix_scale]).all(), data
        assert response.status in ON_THE_AIR or not matrix.any(), data
        assert bool(response.detail) == (response.status != Status.OK), data
    assert {*ON_THE_AIR, Status.INVALID, Status.INFEASIBLE} <= set(outcomes)
