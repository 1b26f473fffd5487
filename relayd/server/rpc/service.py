"""BeamformingService. Every line of an answered request is on the hot path."""

from collections.abc import Callable
from contextlib import AbstractContextManager, suppress
from functools import partial
from queue import SimpleQueue
from time import perf_counter

import grpc
from grpc import StatusCode

from relayd import __version__
from relayd.model.fields import REVISION
from relayd.model.solver_counters import SolverCounters
from relayd.server.config.settings import Settings
from relayd.server.lanes import LaneManager
from relayd.server.rpc.admission import Pool, Router
from relayd.server.rpc.calls import Call, RefusalError, Send, end_call, parse, within
from relayd.server.rpc.memory import MemoryGuard, ShortageError
from relayd.server.rpc.streams import SHUTTING_DOWN, OpenStreams
from relayd.server.telemetry.counters import CounterPool, RequestCounter
from relayd.server.telemetry.logs import log
from relayd.v1 import beamforming_pb2 as pb
from relayd.wire import SERVICE, VERSION_HEADER
from relayd.wire.limits import LARGE_RESPONSE_BYTES, MAX_PAIR_REQUEST_BYTES, MIB
from relayd.wire.messages import PAIR, SLOT
from relayd.wire.reading import sequence_of

# `relayd.codec.answer`, which is compiled, and so loads after the service has started.
Solver = Callable[
    [int, bytes, bytes, SolverCounters, Callable[[int, int], AbstractContextManager[None]]], bytes
]
Handler = Callable[[bytes, Call], bytes]

MAX_UNARY_CALLS = 1024
# How many requests of calls, of streams, and large ones of either are worked on at once.
_MAX_SOLVING = 32
_MAX_SOLVING_LARGE = 2
_LARGE_REQUEST_BYTES = MIB
# A response exists as bytes and in gRPC's buffers, and under TLS once more, encrypted.
_RESPONSE_COPIES = 2
_TLS_RESPONSE_COPIES = 3
# A large request needs room to be decoded, and must leave room for those ahead of it to finish.
_QUEUED_COPIES = 6
_WARMING_UP = "the daemon is warming up"


class BeamformingService:
    """Refuses every request until it is given its `solver`."""

    def __init__(self, settings: Settings, counter_pool: CounterPool) -> None:
        budget = settings.memory_budget
        self.memory = MemoryGuard(budget)
        self.lanes = LaneManager(settings, counter_pool, self.memory)
        self.solver: Solver | None = None
        self.streams = OpenStreams()
        self.counters = {
            rpc: RequestCounter(settings.slot_deadline_seconds)
            for rpc in ("Solve", "SolveSlot", "StreamSlots", "OpenLane")
        }
        # Each call holds a thread and gRPC's buffers, so fewer are admitted with less memory.
        max_calls = budget.share_of(MAX_UNARY_CALLS)
        self.call_pool = Pool("calls in progress", max_calls)
        self.stream_pool = Pool("open streams (max_streams)", settings.max_streams)
        self.pools = self.call_pool, self.stream_pool
        self._policy = settings.policy.packed()
        self._max_response_bytes = settings.max_response_bytes
        self._has_tls = settings.tls_files is not None
        self._counter_pool = counter_pool
        self._call_permits = _semaphore(_MAX_SOLVING)
        self._stream_permits = _semaphore(_MAX_SOLVING)
        self._large_permits = _semaphore(_MAX_SOLVING_LARGE)

    def add_to(self, router: Router) -> None:
        unary = {"Solve": self._pair, "SolveSlot": self.answer_slot, "OpenLane": self._open_lane}
        for rpc, answer in unary.items():
            handler = partial(self._unary, rpc, answer)
            router.add_unary(f"/{SERVICE}/{rpc}", self.call_pool, handler, self.counters[rpc])
        counter = self.counters["StreamSlots"]
        router.add_stream(f"/{SERVICE}/StreamSlots", self.stream_pool, self._stream, counter)

    def answer_slot(self, data: bytes, call: Call, message: int = SLOT) -> bytes:
        if self.solver is None:
            raise RefusalError(StatusCode.UNAVAILABLE, _WARMING_UP)
        if call.context.time_remaining() <= 0:
            raise RefusalError(StatusCode.DEADLINE_EXCEEDED, "the deadline has passed")
        reserve = partial(self._reserve, call)
        solver_counters = self._counter_pool.borrow()
        try:
            return self.solver(message, data, self._policy, solver_counters, reserve)
        finally:
            self._counter_pool.give_back(solver_counters)

    def _reserve(
        self, call: Call, response_bytes: int, planning_bytes: int
    ) -> AbstractContextManager[None]:
        if response_bytes > self._max_response_bytes:
            raise ValueError(
                f"the response would take {response_bytes} bytes, and the daemon's "
                f"max_response_bytes is {self._max_response_bytes}; send fewer rows at a time, "
                "or choose a smaller matrix format"
            )
        if response_bytes > (most := self.memory.budget.response):
            details = (
                f"the response would take {response_bytes} bytes, and max_memory_bytes leaves "
                f"room for {most}; send fewer rows at a time, or choose a smaller matrix format"
            )
            raise RefusalError(StatusCode.RESOURCE_EXHAUSTED, details)
        is_encrypted = self._has_tls and not call.context.peer().startswith("unix:")
        copies = _TLS_RESPONSE_COPIES if is_encrypted else _RESPONSE_COPIES
        call.has_large_response = True
        return self.memory.reserve(copies * response_bytes + planning_bytes, self._is_alone(call))

    def _pair(self, data: bytes, call: Call) -> bytes:
        return self.answer_slot(within(MAX_PAIR_REQUEST_BYTES, pb.SolveRequest, data), call, PAIR)

    def _open_lane(self, data: bytes, call: Call) -> bytes:
        request = parse(pb.OpenLaneRequest, data, MAX_PAIR_REQUEST_BYTES)
        path = self.lanes.open(request.max_rows, request.max_antennas)
        return pb.OpenLaneResponse(socket_path=str(path)).SerializeToString()

    def _unary(self, rpc: str, answer: Handler, call: Call) -> bytes:
        try:
            data = call.only_request()
            start = perf_counter()
            response = self._with_permit(self._call_permits, answer, data, call)
        except Exception as error:
            return end_call(call.context, *self._refuse(rpc, error, call))
        self.counters[rpc].answered(perf_counter() - start)
        return response

    def _stream(self, call: Call, send: Send) -> None:
        with self.streams.open(call.context, send) as stream, suppress(grpc.RpcError):
            if self.solver is None:
                self.counters["StreamSlots"].refused(StatusCode.UNAVAILABLE)
                with stream.lock:
                    return stream.end(StatusCode.UNAVAILABLE, _WARMING_UP)
            with stream.lock:
                if not stream.ended:
                    call.context.send_initial_metadata(((VERSION_HEADER, __version__),))
            for data in call.requests:
                with stream.lock:
                    if stream.ended or self.streams.closing:
                        return stream.end(StatusCode.UNAVAILABLE, SHUTTING_DOWN)
                    if call.shed_reason:
                        break
                    stream.requests += 1
                    response = self._stream_message(data, call)
                    # A stream that waits must keep no more in memory than it has to.
                    del data
                    send(response)
                    del response
            with stream.lock:
                stream.end(StatusCode.OK)
        if call.shed_reason:
            self._refuse("StreamSlots", grpc.RpcError(), call)
        return None

    def _stream_message(self, data: bytes, call: Call) -> bytes:
        call.last_progress = start = perf_counter()
        call.is_small = len(data) <= _LARGE_REQUEST_BYTES
        call.has_large_response = False
        try:
            response = self._with_permit(self._stream_permits, self.answer_slot, data, call)
        except Exception as error:
            if call.shed_reason:
                return b""
            code, details = self._refuse("StreamSlots", error, call)
            text = details if code is StatusCode.INVALID_ARGUMENT else f"{code.name}: {details}"
            refusal = pb.SolveSlotResponse(
                sequence=sequence_of(data), error=text, revision=REVISION
            )
            return refusal.SerializeToString()
        self.counters["StreamSlots"].answered(perf_counter() - start)
        if len(response) > LARGE_RESPONSE_BYTES:
            call.is_small = False
        return response

    def _with_permit(
        self, permits: SimpleQueue[None], answer: Handler, data: bytes, call: Call
    ) -> bytes:
        """Bound the memory of work in progress. Only a request that has arrived takes a permit."""
        if len(data) > _LARGE_REQUEST_BYTES:
            self.memory.check(_QUEUED_COPIES * len(data))
            permits = self._large_permits
        permits.get()
        try:
            if call.shed_reason:
                raise grpc.RpcError
            return answer(data, call)
        finally:
            permits.put(None)

    def _refuse(self, rpc: str, error: Exception, call: Call) -> tuple[StatusCode, str]:
        """Count and log a failed request. No exception may reach gRPC, which would say UNKNOWN."""
        if call.shed_reason or isinstance(error, MemoryError):
            code = StatusCode.RESOURCE_EXHAUSTED
            details = call.shed_reason or "out of memory"
        elif isinstance(error, ShortageError) and self._is_alone(call):
            code = error.code
            details = error.details_if_alone
        elif isinstance(error, RefusalError):
            code = error.code
            details = error.details
        elif isinstance(error, ValueError):
            code = StatusCode.INVALID_ARGUMENT
            details = str(error)
        elif isinstance(error, grpc.RpcError):
            late = call.context.time_remaining() <= 0
            code = StatusCode.DEADLINE_EXCEEDED if late else StatusCode.CANCELLED
            details = "the call ended before its request was read"
        else:
            log.error("%s failed", rpc, exc_info=error)
            code = StatusCode.INTERNAL
            details = "the daemon failed; its log has the cause"
        self.counters[rpc].refused(code)
        peer = call.context.peer() or "a client"
        log.warning("refused %s from %s: %s: %s", rpc, peer, code.name, details)
        return code, details

    def _is_alone(self, call: Call) -> bool:
        return all(c is call or c.is_small for pool in self.pools for c in pool.calls.copy())


def _semaphore(count: int) -> SimpleQueue[None]:
    """A semaphore that costs a tenth of `threading`'s."""
    permits: SimpleQueue[None] = SimpleQueue()
    for _ in range(count):
        permits.put(None)
    return permits
