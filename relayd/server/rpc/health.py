"""The standard health service.

grpcio's own servicer starts as SERVING, remembers every name that a client ever watched, and
writes to watchers under a lock that gRPC's polling thread also takes.
"""

import threading
from collections.abc import Callable
from functools import partial

import grpc
from grpc_health.v1.health_pb2 import HealthCheckRequest, HealthCheckResponse

from relayd.server.rpc.admission import Pool, Router
from relayd.server.rpc.calls import Call, RefusalError, Send, end_call, parse
from relayd.server.rpc.streams import SHUTTING_DOWN
from relayd.wire import SERVICE
from relayd.wire.messages import SIZED, key_of, varint

HEALTH_SERVICE = "grpc.health.v1.Health"
MAX_CHECKS = 256
MAX_WATCHES = 256
_NAMES = ("", SERVICE)
_MAX_REQUEST_BYTES = 4096


class HealthService:
    def __init__(self, router: Router) -> None:
        self.serving = False
        self._stopping = False
        self._changed = threading.Condition()
        checks = Pool("health checks", MAX_CHECKS)
        router.add_unary(f"/{HEALTH_SERVICE}/Check", checks, partial(_unary, self._check))
        router.add_unary(f"/{HEALTH_SERVICE}/List", checks, partial(_unary, self._list))
        watches = Pool("health watches", MAX_WATCHES)
        router.add_stream(f"/{HEALTH_SERVICE}/Watch", watches, self._watch)

    def set_serving(self) -> None:
        self.serving = True
        self._wake_watchers()

    def shut_down(self) -> None:
        """Report NOT_SERVING, and end the watches, which would otherwise use up the grace."""
        self.serving = False
        self._stopping = True
        self._wake_watchers()

    def _wake_watchers(self) -> None:
        with self._changed:
            self._changed.notify_all()

    def _response(self, name: str) -> HealthCheckResponse:
        if name not in _NAMES:
            return HealthCheckResponse(status="SERVICE_UNKNOWN")
        return HealthCheckResponse(status="SERVING" if self.serving else "NOT_SERVING")

    def _check(self, data: bytes) -> bytes:
        name = parse(HealthCheckRequest, data, _MAX_REQUEST_BYTES).service
        if name not in _NAMES:
            raise RefusalError(grpc.StatusCode.NOT_FOUND, f"service must be empty or {SERVICE}")
        return bytes(self._response(name).SerializeToString())

    def _list(self, data: bytes) -> bytes:
        """A map from names to responses. grpcio's class for it would need protobuf 6."""
        entries = (
            _field(1, name.encode()) + _field(2, self._response(name).SerializeToString())
            for name in _NAMES
        )
        return b"".join(_field(1, entry) for entry in entries)

    def _watch(self, call: Call, send: Send) -> None:
        context = call.context
        try:
            name = parse(HealthCheckRequest, call.only_request(), _MAX_REQUEST_BYTES).service
        except RefusalError as refusal:
            end_call(context, refusal.code, refusal.details)
            return send(None)
        context.add_callback(self._wake_watchers)
        sent = None
        while context.is_active():
            stopping = self._stopping
            response = self._response(name)
            if response != sent:
                send(response.SerializeToString())
                sent = response
            if stopping:
                end_call(context, grpc.StatusCode.UNAVAILABLE, SHUTTING_DOWN)
                return send(None)
            with self._changed:
                if context.is_active() and not self._stopping and self._response(name) == sent:
                    self._changed.wait()
        return None


def _field(number: int, content: bytes) -> bytes:
    """One field of a protobuf message."""
    return key_of(number, SIZED) + varint(len(content)) + content


def _unary(answer: Callable[[bytes], bytes], call: Call) -> bytes:
    try:
        return answer(call.only_request())
    except RefusalError as refusal:
        return end_call(call.context, refusal.code, refusal.details)
