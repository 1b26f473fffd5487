"""A slot of one row in the messages of the Solve RPC, which relayd.Client does not use."""

from collections import defaultdict
from typing import Any

import numpy as np

from relayd.model import Solution, fields
from relayd.model.fields import FIELDS
from relayd.model.slot import FORMAT, SCALES, TIME_LIMIT, Slot, empty_answer, to_solution
from relayd.v1 import beamforming_pb2 as pb
from relayd.wire.messages import PAIR, part_of


def encode_pair_request(slot: Slot) -> bytes:
    """Fields that a SolveRequest lacks are left out."""
    parts: defaultdict[str, dict[str, Any]] = defaultdict(dict)
    is_scaled = slot.values[FORMAT] == fields.CI16
    for index, field in enumerate(FIELDS):
        if field.numbers[PAIR] and (slot.gives(index) or (is_scaled and index in SCALES)):
            parts[part_of(field)][field.name.rpartition(".")[2]] = _value(slot, index)
    members: dict[str, Any] = parts.pop("") | parts
    return pb.SolveRequest(**members).SerializeToString()


def _value(slot: Slot, index: int) -> Any:
    kind = FIELDS[index].kind
    value = slot.arrays.get(index, slot.values[index])
    if kind in (fields.CHANNEL, fields.MATRIX):
        samples = slot.arrays[index]
        pairs = samples.view(samples.real.dtype).reshape(-1, 2).tolist()
        return [pb.Complex(re=real, im=imaginary) for real, imaginary in pairs]
    if kind == fields.ANTENNA_VALUE:
        return np.ravel(value).tolist()
    return bool(value) if kind == fields.SWITCH else value


def read_pair_solution(slot: Slot, response: pb.SolveResponse) -> Solution:
    """With a leading axis of one row. Raises ValueError if an output has the wrong size."""
    # A pair's channels travel as doubles, and so by default does its matrix.
    if slot.matrix_format == fields.CF32:
        slot = slot._replace(matrix_format=fields.CF64)
    if response.HasField("is_time_limited"):
        slot = slot.with_limit(TIME_LIMIT)
    answer = empty_answer(slot)
    for index, output in slot.outputs():
        array = answer[index]
        sent = getattr(response, output.name)
        if output.kind in (fields.MATRIX, fields.GAINS):
            sent = [(entry.re, entry.im) for entry in sent]
            array = array.view(array.real.dtype)
        array[...] = np.reshape(sent, array.shape)
    return to_solution(answer, (1,))
