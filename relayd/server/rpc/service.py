"""BeamformingService. Every line of an answered request is on the hot path."""

from collections.abc import Callable
from contextlib import suppress
from functools import partial
from time import perf_counter
from typing import NamedTuple

import grpc
from grpc import ServicerContext, StatusCode

from relayd import __version__
from relayd.model import Status
from relayd.model.slot import Answer, Policy, Slot
from relayd.model.tally import Tally
from relayd.server.config.settings import Settings
from relayd.server.lanes import Lanes
from relayd.server.rpc.admission import ByteBudget, Pool, Requests, Router, Send
from relayd.server.rpc.refusal import RefusalError, end_call, only_request, parse
from relayd.server.rpc.streams import SHUTTING_DOWN, OpenStreams
from relayd.server.telemetry.counters import RequestCounter, Tallies
from relayd.server.telemetry.logs import log
from relayd.v1 import beamforming_pb2 as pb
from relayd.wire import SERVICE, VERSION_HEADER
from relayd.wire.limits import (
    LARGE_RESPONSE_BYTES,
    LARGE_RESPONSES_BUDGET_BYTES,
    MAX_PAIR_REQUEST_BYTES,
    MAX_REQUEST_BYTES,
    check_response_size,
)
from relayd.wire.pair import decode_pair_request, encode_pair_response
from relayd.wire.slot_request import decode_slot_request
from relayd.wire.slot_response import encode_slot_response

Shortcut = Callable[[bytes, bytes, Tally], bytes | None]

UNARY_THREADS = 32
MAX_UNARY_CALLS = 1024
_WARMING_UP = "the daemon is warming up"


class Solver(NamedTuple):
    """The compiled code, which loads after the service has started."""

    solve_slot: Callable[[Slot, Policy, Tally | None], Answer]
    answer_slot: Shortcut
    answer_pair: Shortcut


class BeamformingService:
    """Refuses every request until it is given its `solver`."""

    def __init__(self, settings: Settings, tallies: Tallies, router: Router) -> None:
        self.lanes = Lanes(settings, tallies)
        self.solver: Solver | None = None
        self.streams = OpenStreams()
        self.counters = {
            rpc: RequestCounter(settings.slot_deadline_seconds)
            for rpc in ("Solve", "SolveSlot", "StreamSlots", "OpenLane")
        }
        self._policy, self._tallies = settings.policy, tallies
        self._packed_policy = self._policy.packed()
        self._budget = ByteBudget(LARGE_RESPONSES_BUDGET_BYTES)
        calls = Pool("calls in progress", UNARY_THREADS, MAX_UNARY_CALLS)
        unary = {"Solve": self._pair, "SolveSlot": self._slot, "OpenLane": self._open_lane}
        for rpc, answer in unary.items():
            handler = partial(self._unary, rpc, answer)
            router.add_unary(f"/{SERVICE}/{rpc}", calls, handler, self.counters[rpc])
        streams = Pool("open streams (max_streams)", settings.max_streams, settings.max_streams)
        counter = self.counters["StreamSlots"]
        router.add_stream(f"/{SERVICE}/StreamSlots", streams, self._stream, counter)

    def _unary(
        self,
        rpc: str,
        answer: Callable[[bytes, ServicerContext], bytes],
        requests: Requests,
        context: ServicerContext,
    ) -> bytes:
        try:
            data = only_request(requests)
            start = perf_counter()
            response = answer(data, context)
        except Exception as error:
            return end_call(context, *self._refuse(rpc, error, context))
        self.counters[rpc].answered(perf_counter() - start)
        return response

    def _pair(self, data: bytes, context: ServicerContext) -> bytes:
        response = self.solver and self._try(self.solver.answer_pair, data, context)
        if response and response[1] == Status.OK:
            return response
        slot = decode_pair_request(parse(pb.SolveRequest, data, MAX_PAIR_REQUEST_BYTES))
        # Only the general way explains a status. A row that is solved again is counted once.
        return encode_pair_response(slot, self._solve(slot, context, counted=bool(response)))

    def _slot(self, data: bytes, context: ServicerContext) -> bytes:
        if response := self.solver and self._try(self.solver.answer_slot, data, context):
            return response
        request = parse(pb.SolveSlotRequest, data, MAX_REQUEST_BYTES)
        sequence, slot = request.sequence, decode_slot_request(request)
        if reserved := self._reserve(slot):
            give_back = partial(self._budget.give_back, reserved)
            if not context.add_callback(give_back):
                give_back()
        return encode_slot_response(sequence, slot, self._solve(slot, context), self._policy)

    def _open_lane(self, data: bytes, context: ServicerContext) -> bytes:
        request = parse(pb.OpenLaneRequest, data, MAX_PAIR_REQUEST_BYTES)
        path = self.lanes.open(request.max_rows, request.max_antennas)
        return pb.OpenLaneResponse(socket_path=str(path)).SerializeToString()

    def _stream(self, requests: Requests, context: ServicerContext, send: Send) -> None:
        with self.streams.open(context, send) as stream, suppress(grpc.RpcError):
            if self.solver is None:
                self.counters["StreamSlots"].refused(StatusCode.UNAVAILABLE)
                with stream.lock:
                    return stream.end(StatusCode.UNAVAILABLE, _WARMING_UP)
            with stream.lock:
                if not stream.ended:
                    context.send_initial_metadata(((VERSION_HEADER, __version__),))
            for data in requests:
                with stream.lock:
                    if stream.ended or self.streams.closing:
                        return stream.end(StatusCode.UNAVAILABLE, SHUTTING_DOWN)
                    stream.requests += 1
                    self._stream_message(data, context, send)
                # An idle stream must not keep its last request in memory.
                del data
            with stream.lock:
                return stream.end(StatusCode.OK)

    def _stream_message(self, data: bytes, context: ServicerContext, send: Send) -> None:
        start, sequence, reserved = perf_counter(), 0, 0
        try:
            response = self.solver and self._try(self.solver.answer_slot, data, context)
            if not response:
                request = parse(pb.SolveSlotRequest, data, MAX_REQUEST_BYTES)
                sequence = request.sequence
                slot = decode_slot_request(request)
                reserved = self._reserve(slot)
                response = encode_slot_response(
                    sequence, slot, self._solve(slot, context), self._policy
                )
            self.counters["StreamSlots"].answered(perf_counter() - start)
        except Exception as error:
            code, details = self._refuse("StreamSlots", error, context)
            text = details if code is StatusCode.INVALID_ARGUMENT else f"{code.name}: {details}"
            response = pb.SolveSlotResponse(sequence=sequence, error=text).SerializeToString()
        try:
            send(response)
        finally:
            if reserved:
                self._budget.give_back(reserved)

    def _reserve(self, slot: Slot) -> int:
        size = check_response_size(slot)
        if size <= LARGE_RESPONSE_BYTES:
            return 0
        if not self._budget.take(size):
            details = "too many large responses are waiting for their clients; try again"
            raise RefusalError(StatusCode.RESOURCE_EXHAUSTED, details)
        return size

    def _try(self, shortcut: Shortcut, data: bytes, context: ServicerContext) -> bytes | None:
        """None leaves the request, and any refusal, to the general way."""
        if context.time_remaining() <= 0:
            return None
        tally = self._tallies.borrow()
        try:
            return shortcut(data, self._packed_policy, tally)
        finally:
            self._tallies.give_back(tally)

    def _solve(self, slot: Slot, context: ServicerContext, counted: bool = False) -> Answer:
        if self.solver is None:
            raise RefusalError(StatusCode.UNAVAILABLE, _WARMING_UP)
        if context.time_remaining() <= 0:
            raise RefusalError(StatusCode.DEADLINE_EXCEEDED, "the deadline has passed")
        tally = self._tallies.borrow()
        try:
            return self.solver.solve_slot(slot, self._policy, None if counted else tally)
        finally:
            self._tallies.give_back(tally)

    def _refuse(
        self, rpc: str, error: Exception, context: ServicerContext
    ) -> tuple[StatusCode, str]:
        """Count and log a failed request. No exception may reach gRPC, which would say UNKNOWN."""
        if isinstance(error, RefusalError):
            code, details = error.code, error.details
        elif isinstance(error, ValueError):
            code, details = StatusCode.INVALID_ARGUMENT, str(error)
        elif isinstance(error, grpc.RpcError):
            late = context.time_remaining() <= 0
            code = StatusCode.DEADLINE_EXCEEDED if late else StatusCode.CANCELLED
            details = "the call ended before its request was read"
        else:
            log.error("%s failed", rpc, exc_info=error)
            code, details = StatusCode.INTERNAL, "the daemon failed; its log has the cause"
        self.counters[rpc].refused(code)
        peer = context.peer() or "a client"
        log.warning("refused %s from %s: %s: %s", rpc, peer, code.name, details)
        return code, details
