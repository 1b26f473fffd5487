"""The short cut for plain requests reads exactly what protobuf reads, or nothing."""

import numpy as np
import pytest

from relayd.v1 import beamforming_pb2 as pb
from relayd.wire.pair import decode_pair_request
from relayd.wire.plain import read_plain_pair, read_plain_slot
from relayd.wire.slot_request import decode_slot_request
from tests.support.daemon import channels, pair_request, slot_request

# Every value differs, so that none can be mistaken for another.
FIRST = {"tx_power_watts": 2, "noise_watts": 3, "sinr_target_db": 0}
SECOND = {"tx_power_watts": 5, "noise_watts": 6, "sinr_target_db": -7}


def plain_slot(*shape, **fields):
    first, second = ({name: [value] for name, value in t.items()} for t in (FIRST, SECOND))
    return slot_request(*shape, terminal1=first, terminal2=second, **fields).SerializeToString()


def plain_pair(antennas):
    h = channels(1, antennas, dtype="<c16")[:, 0]
    return pair_request(*h, terminal1=FIRST, terminal2=SECOND).SerializeToString()


def contents(slot):
    return slot.header(), slot.channel1, slot.channel2, slot.active


def slot_is_read(data):
    if plain := read_plain_slot(data):
        request = pb.SolveSlotRequest.FromString(data)
        assert plain[0] == request.sequence
        assert contents(plain[1]) == contents(decode_slot_request(request))
    return plain is not None


def pair_is_read(data):
    if plain := read_plain_pair(data):
        assert contents(plain) == contents(decode_pair_request(pb.SolveRequest.FromString(data)))
    return plain is not None


@pytest.mark.parametrize("dtype", ["<c8", "<c16"])
@pytest.mark.parametrize("antennas", [1, 4, 64])
def test_plain_slots_of_every_size_take_the_short_cut(antennas, dtype):
    for rows in (*range(1, 20), 273, 511, 512, 2043, 2044, 2047, 2048, 65536 // antennas):
        for sequence in (0, 1, 300, 2**63 - 1):
            assert slot_is_read(plain_slot(rows, antennas, dtype, sequence=sequence))


def test_plain_pairs_of_every_size_take_the_short_cut():
    assert [pair_is_read(plain_pair(antennas)) for antennas in range(1, 66)] == [True] * 64 + [
        False
    ]


@pytest.mark.parametrize(
    ("is_read", "data"),
    [(slot_is_read, plain_slot(2, 2, sequence=300)), (pair_is_read, plain_pair(2))],
    ids=["slot", "pair"],
)
def test_no_change_of_one_byte_or_of_length_is_misread(is_read, data):
    outcomes = {
        is_read(data[:place] + bytes([byte]) + data[place + 1 :])
        for place in range(len(data))
        for byte in range(256)
    }
    assert outcomes == {True, False}
    rng = np.random.default_rng(0)
    assert not any(is_read(data[:size]) for size in range(len(data)))
    assert not any(is_read(data + rng.bytes(size)) for size in range(1, 200))
