"""The parts of a response that are framed or rounded by hand, against protobuf itself."""

import numpy as np
import pytest

from relayd import Status, Terminal
from relayd.client.responses import read_solution
from relayd.model.arguments import make_slot
from relayd.model.slot import MATRIX_SCALE, POWER, Policy, empty_answer
from relayd.v1 import beamforming_pb2 as pb
from relayd.wire.limits import check_response_size
from relayd.wire.slot_response import encode_slot_response


def slot_and_answer(rows, **options):
    terminal = Terminal(np.ones((rows, 2)), 1, 1, 1)
    slot, _ = make_slot(terminal, terminal, 1, **options)
    answer, rng = empty_answer(slot), np.random.default_rng(rows)
    answer.status[:] = Status.OK
    for array in answer[1:]:
        array[...] = rng.integers(1, 1000, array.shape)
    return slot, answer


def powers_on_the_wire(status, powers, policy, **options):
    slot, answer = slot_and_answer(len(powers), **options)
    answer.status[:], answer.figures[POWER] = status, powers
    response = pb.SolveSlotResponse.FromString(encode_slot_response(0, slot, answer, policy))
    return np.frombuffer(response.power_watts, "<f4").astype(float)


@pytest.mark.parametrize("rows", [1, 127, 128, 16383, 16384, 65536])
@pytest.mark.parametrize("sequence", [0, 128, 2**64 - 1])
def test_a_response_is_byte_for_byte_what_protobuf_writes(rows, sequence):
    slot, answer = slot_and_answer(rows, matrix_format="q15", return_gains=True)
    names = "power_watts", "gap_db", "sinr1_db", "sinr2_db", "matrix_scale"
    figures = answer.figures[: MATRIX_SCALE + 1].astype("<f4")
    expected = pb.SolveSlotResponse(
        sequence=sequence,
        status=answer.status.tobytes(),
        matrices=answer.matrices.tobytes(),
        gains=answer.gains.tobytes(),
        **{name: figure.tobytes() for name, figure in zip(names, figures, strict=True)},
    ).SerializeToString()
    assert encode_slot_response(sequence, slot, answer, Policy()) == expected
    assert len(expected) <= check_response_size(slot)


@pytest.mark.parametrize(
    ("policy", "options"),
    [
        (Policy(max_power_watts=1), {}),
        (Policy(max_slot_power_watts=1), {}),
        (Policy(), {"max_power_watts": np.ones(10_000)}),
        (Policy(), {"max_slot_power_watts": 1}),
    ],
)
def test_rounding_never_carries_a_power_across_a_limit(policy, options):
    powers = 10 ** np.random.default_rng(0).uniform(-30, 30, 10_000)
    sent = powers_on_the_wire(Status.BEST_EFFORT, powers, policy, **options)
    needed = powers_on_the_wire(Status.OVER_POWER_LIMIT, powers, policy, **options)
    assert (sent <= powers).all()
    assert (needed >= powers).all()
    np.testing.assert_allclose([sent, needed], [powers, powers], rtol=2**-23)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("status", [Status.OK, Status.OVER_POWER_LIMIT])
@pytest.mark.parametrize("policy", [Policy(), Policy(max_power_watts=1e70)])
def test_a_power_beyond_float32_saturates_quietly(status, policy):
    powers = powers_on_the_wire(status, [1e-60, 0, 1e60, np.finfo(float).max], policy)
    assert list(powers) == [2.0**-149, 0, *[np.finfo(np.float32).max] * 2]


def test_a_response_of_the_wrong_size_is_never_returned():
    slot, answer = slot_and_answer(3)
    response = pb.SolveSlotResponse.FromString(encode_slot_response(0, slot, answer, Policy()))
    response.sinr2_db = response.sinr2_db[:4]
    with pytest.raises(OSError, match="bad response: sinr2_db holds 4 bytes for 3 rows"):
        read_solution("unix:s", slot, (3,), response)
