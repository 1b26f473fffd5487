"""Decide at once whether a call may wait for a thread, so that one kind cannot starve another.

gRPC's own `maximum_concurrent_rpcs` counts every method together, health checks included.
"""

import threading
from collections.abc import Callable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from functools import partial
from typing import Any, NamedTuple

import grpc

from relayd.server.telemetry.counters import RequestCounter
from relayd.server.telemetry.logs import log

# Handlers take and give bytes, so that they can refuse a message that does not decode.
Requests = Iterator[bytes]
# Blocks until a response is written. None ends the call, with the code set on its context.
Send = Callable[[bytes | None], None]
UnaryHandler = Callable[[Requests, grpc.ServicerContext], bytes]
StreamHandler = Callable[[Requests, grpc.ServicerContext, Send], None]


class Pool(ThreadPoolExecutor):
    """Threads for one kind of call. `capacity` counts calls that are running or waiting."""

    def __init__(self, kind: str, threads: int, capacity: int) -> None:
        super().__init__(threads)
        self.kind, self.capacity = kind, capacity
        self.calls: set[Future[Any]] = set()

    def submit(self, function: Callable[..., Any], /, *args: Any, **kwargs: Any) -> Future[Any]:
        call = super().submit(function, *args, **kwargs)
        self.calls.add(call)
        call.add_done_callback(self.calls.discard)
        return call


class _Route(NamedTuple):
    pool: Pool
    admitted: Any
    refused: Any


class Router(grpc.GenericRpcHandler):
    """Sends each call to its pool. Refusals run in the server's default pool, which never waits."""

    def __init__(self) -> None:
        self._routes: dict[str, _Route] = {}

    def add_unary(
        self, method: str, pool: Pool, handler: UnaryHandler, counter: RequestCounter | None = None
    ) -> None:
        """The handler reads its own request, and so also sees calls that expired while queued."""
        behavior: Any = partial(handler)
        behavior.experimental_thread_pool = pool
        self._add(method, pool, grpc.stream_unary_rpc_method_handler(behavior), counter)

    def add_stream(
        self, method: str, pool: Pool, handler: StreamHandler, counter: RequestCounter | None = None
    ) -> None:
        """Unlike a generator, a handler that is given `Send` can be ended from another thread."""
        behavior: Any = partial(handler)
        behavior.experimental_thread_pool = pool
        behavior.experimental_non_blocking = True
        self._add(method, pool, grpc.stream_stream_rpc_method_handler(behavior), counter)

    def service(self, handler_call_details: grpc.HandlerCallDetails) -> Any:
        # Only gRPC's one polling thread gets here, so nothing slips in between test and submit.
        route = self._routes.get(handler_call_details.method)
        if route is None:
            return None
        return route.admitted if len(route.pool.calls) < route.pool.capacity else route.refused

    def _add(self, method: str, pool: Pool, admitted: Any, counter: RequestCounter | None) -> None:
        def refuse(requests: Requests, context: grpc.ServicerContext) -> Iterator[bytes]:
            details = f"the limit of {pool.capacity} {pool.kind} is reached"
            if counter:
                counter.refused(grpc.StatusCode.RESOURCE_EXHAUSTED)
            log.warning("refused a call: %s", details)
            context.set_code(grpc.StatusCode.RESOURCE_EXHAUSTED)
            context.set_details(details)
            return iter(())

        self._routes[method] = _Route(pool, admitted, grpc.stream_stream_rpc_method_handler(refuse))


class ByteBudget:
    """Bounds the memory of responses that clients have not yet taken."""

    def __init__(self, size: int) -> None:
        self._free, self._lock = size, threading.Lock()

    def take(self, size: int) -> bool:
        with self._lock:
            if size > self._free:
                return False
            self._free -= size
            return True

    def give_back(self, size: int) -> None:
        with self._lock:
            self._free += size
