"""Give each call a thread at once, or refuse it, so that no call waits behind a stalled one.

gRPC's own `maximum_concurrent_rpcs` counts every method together, health checks included.
"""

import threading
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor
from functools import partial
from queue import SimpleQueue
from time import perf_counter
from typing import Any

import grpc
from grpc import ServicerContext, StatusCode

from relayd.server.rpc.calls import Call, RefusalError, Requests, Send, end_call
from relayd.server.rpc.grpc_private import pass_send_function, run_in_pool
from relayd.server.telemetry.counters import RequestCounter
from relayd.server.telemetry.logs import log

# Idle threads that a pool keeps, so that an ordinary call need not start one.
_SPARE_THREADS = 8
# A call that has had no request for this long may be cancelled to admit a new one.
_STALLED_SECONDS = 1.0
# gRPC uses a call's future only for `maximum_concurrent_rpcs`.
_DONE: Future[Any] = Future()
_DONE.set_result(None)


class _ThisThread(threading.local):
    refusal: RefusalError | None = None


class Pool(ThreadPoolExecutor):
    """Threads for one kind of call. gRPC insists on the base class, of which nothing is used."""

    def __init__(self, kind: str, capacity: int) -> None:
        self.calls: set[Call] = set()
        # While the daemon is stopping or short of memory, this is the answer to every new call.
        self.shutdown_refusal: RefusalError | None = None
        self.memory_refusal: RefusalError | None = None
        self._kind = kind
        self._capacity = capacity
        self._busy: set[SimpleQueue[Any]] = set()
        self._spare: list[SimpleQueue[Any]] = []
        self._this_thread = _ThisThread()

    def submit(self, function: Callable[..., Any], /, *args: Any, **kwargs: Any) -> Future[Any]:
        """Runs on gRPC's one polling thread, which an exception would end."""
        refusal = self.shutdown_refusal or self.memory_refusal
        refusal = refusal or self._hand_over(partial(function, *args, **kwargs))
        if refusal:
            # A refusal never blocks, so it needs no thread of its own.
            self._this_thread.refusal = refusal
            function(*args, **kwargs)
        return _DONE

    def run(
        self,
        handler: Callable[..., bytes | None],
        counter: RequestCounter | None,
        requests: Requests,
        context: ServicerContext,
        *send: Send,
    ) -> bytes | None:
        if refusal := self._this_thread.refusal:
            if counter:
                counter.refused(refusal.code)
            if refusal.code is not StatusCode.UNAVAILABLE:
                log.warning("refused a call: %s", refusal.details)
            response = end_call(context, refusal.code, refusal.details)
            return send[0](None) if send else response
        # A call holds memory until its client has read the response, which is after its handler.
        call = Call(requests, context, is_small=counter is None)
        self.calls.add(call)
        if not context.add_callback(partial(self.calls.discard, call)):
            self.calls.discard(call)
        return handler(call, *send)

    def _hand_over(self, work: Callable[[], None]) -> RefusalError | None:
        if len(self._busy) >= self._capacity:
            details = f"the limit of {self._capacity} {self._kind} is reached"
            cutoff = perf_counter() - _STALLED_SECONDS
            stalled = (
                c for c in self.calls.copy() if c.awaits_request and c.last_progress < cutoff
            )
            if not any(call.shed(f"{details}, and the request is overdue") for call in stalled):
                return RefusalError(StatusCode.RESOURCE_EXHAUSTED, details)
        if self._spare:
            inbox = self._spare.pop()
        else:
            inbox = SimpleQueue()
            try:
                threading.Thread(target=self._work, args=(inbox,), daemon=True).start()
            except (RuntimeError, MemoryError):
                details = "the daemon cannot start a thread: it is at a limit on tasks or memory"
                return RefusalError(StatusCode.RESOURCE_EXHAUSTED, details)
        self._busy.add(inbox)
        inbox.put(work)
        return None

    def _work(self, inbox: SimpleQueue[Any]) -> None:
        while True:
            inbox.get()()
            self._busy.discard(inbox)
            if len(self._spare) >= _SPARE_THREADS:
                return
            self._spare.append(inbox)


class Router:
    """Registers methods one by one: gRPC then keeps a backlog for each, not one for them all."""

    def __init__(self, server: grpc.Server) -> None:
        self.pools: set[Pool] = set()
        self._server = server

    def calls(self) -> list[Call]:
        return [call for pool in self.pools for call in pool.calls.copy()]

    def add_unary(
        self,
        method: str,
        pool: Pool,
        handler: Callable[[Call], bytes],
        counter: RequestCounter | None = None,
    ) -> None:
        """The handler reads its own request, and so also sees calls that end without one."""
        behavior: Any = partial(pool.run, handler, counter)
        self._add(method, pool, behavior, grpc.stream_unary_rpc_method_handler)

    def add_stream(
        self,
        method: str,
        pool: Pool,
        handler: Callable[[Call, Send], None],
        counter: RequestCounter | None = None,
    ) -> None:
        """Unlike a generator, a handler that is given `Send` can be ended from another thread."""
        behavior: Any = partial(pool.run, handler, counter)
        pass_send_function(behavior)
        self._add(method, pool, behavior, grpc.stream_stream_rpc_method_handler)

    def _add(self, method: str, pool: Pool, behavior: Any, kind: Callable[[Any], Any]) -> None:
        self.pools.add(pool)
        run_in_pool(behavior, pool)
        _, service, name = method.split("/")
        self._server.add_registered_method_handlers(service, {name: kind(behavior)})
