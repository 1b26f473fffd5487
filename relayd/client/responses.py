"""A daemon's response as a Solution, or as the exception that it stands for."""

import grpc
from google.protobuf.message import DecodeError

from relayd.client.errors import failure
from relayd.model import Solution
from relayd.model.arguments import Shape
from relayd.model.slot import Slot, empty_answer, to_solution
from relayd.v1 import beamforming_pb2 as pb
from relayd.wire.slot_response import decode_slot_response


def parse_response(address: str, data: bytes) -> pb.SolveSlotResponse:
    try:
        return pb.SolveSlotResponse.FromString(data)
    except DecodeError as error:
        raise failure(address, grpc.StatusCode.INTERNAL, f"bad response: {error}") from None


def read_solution(
    address: str, slot: Slot, shape: Shape, response: pb.SolveSlotResponse
) -> Solution:
    if response.error:
        # A refusal that is not the request's fault starts with the name of its status code.
        name, _, details = response.error.partition(": ")
        if name in grpc.StatusCode.__members__:
            raise failure(address, grpc.StatusCode[name], details)
        raise ValueError(response.error)
    try:
        return to_solution(slot, decode_slot_response(slot, response), shape)
    except ValueError as error:
        raise failure(address, grpc.StatusCode.INTERNAL, f"bad response: {error}") from None


def empty_solution(slot: Slot, shape: Shape) -> Solution:
    """The answer to a slot of no rows, which the wire does not carry."""
    return to_solution(slot, empty_answer(slot), shape)
