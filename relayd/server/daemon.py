"""The daemon's life: listen, warm up, serve, and stop within a bounded time."""

import os
import threading
import time
from collections import deque
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from queue import Empty, SimpleQueue

import grpc

from relayd import __version__
from relayd.server.config.addresses import Address, TcpAddress, UnixAddress
from relayd.server.config.settings import Settings
from relayd.server.lanes import LaneManager
from relayd.server.process.self_test import check_solver
from relayd.server.process.systemd import Notifier
from relayd.server.process.tuning import STACK_BYTES, tune_for_serving
from relayd.server.process.warm_up import compile_in_child
from relayd.server.rpc.admission import Router
from relayd.server.rpc.calls import RefusalError
from relayd.server.rpc.health import HealthService
from relayd.server.rpc.listeners import bind, naming_failure
from relayd.server.rpc.reflection import add_reflection
from relayd.server.rpc.service import BeamformingService, Solver
from relayd.server.rpc.streams import SHUTTING_DOWN
from relayd.server.rpc.tls import ServerCertificate
from relayd.server.telemetry.counters import CounterPool
from relayd.server.telemetry.logs import life_cycle, log
from relayd.server.telemetry.metrics import Gauge, MetricsPage
from relayd.server.telemetry.metrics_http import MetricsServer
from relayd.wire.limits import MAX_REQUEST_BYTES

# What the main thread waits for: a signal's name, the loaded solver, or a fatal error.
Events = SimpleQueue[str | Solver | BaseException]

_GRPC_OPTIONS = (
    ("grpc.so_reuseport", 0),
    ("grpc.max_receive_message_length", MAX_REQUEST_BYTES),
    # Left to tune itself, gRPC buffers 4 MiB for each call that no handler has seen yet.
    ("grpc.http2.bdp_probe", 0),
    ("grpc.http2.lookahead_bytes", 2**19),
    ("grpc.http2.max_frame_size", 2**19),
    # Free the stream of a client that vanished without closing its connection.
    ("grpc.keepalive_time_ms", 20_000),
    ("grpc.keepalive_timeout_ms", 20_000),
    ("grpc.http2.ping_timeout_ms", 20_000),
    ("grpc.keepalive_permit_without_calls", 1),
    ("grpc.http2.max_pings_without_data", 0),
    # Never send a client away for its own keepalive pings.
    ("grpc.http2.max_ping_strikes", 0),
    ("grpc.enable_channelz", 0),
    # gRPC cancels calls, unseen and uncounted, once this many wait for the daemon to look at them.
    ("grpc.server.max_pending_requests", 20_000),
    ("grpc.server.max_pending_requests_hard_limit", 20_000),
)
_BUSY_STREAM_SECONDS = 1.0
_LINGER_SECONDS = 0.1
_TICK_SECONDS = 0.5
_STUCK_TICKS = 10


class Daemon:
    """Binds its addresses when it is made, and raises OSError if one is taken."""

    def __init__(self, settings: Settings) -> None:
        self._settings = settings
        self._started = time.monotonic()
        threading.stack_size(STACK_BYTES)
        self._certificate = ServerCertificate(files) if (files := settings.tls_files) else None
        self._polled: deque[int] = deque(maxlen=_STUCK_TICKS)
        self._notifier = Notifier()
        counter_pool = CounterPool()
        # Every method brings its own pool.
        self._server = grpc.server(ThreadPoolExecutor(1), options=_GRPC_OPTIONS)
        self._router = Router(self._server)
        self._service = BeamformingService(settings, counter_pool)
        self._service.add_to(self._router)
        self._health = HealthService(self._router)
        add_reflection(self._router)
        requests = {rpc: counter.read for rpc, counter in self._service.counters.items()}
        requests["Lane"] = self._service.lanes.read
        page = MetricsPage(requests, counter_pool, self._gauges())
        self._metrics = None
        if settings.metrics_listen:
            with naming_failure(settings.metrics_listen):
                self._metrics = MetricsServer(settings.metrics_listen, page.render)
        self._addresses = [bind(self._server, a, self._certificate) for a in settings.listen]

    def run(self, events: Events) -> int:
        """Serve until a signal's name arrives in `events`. Return the status to exit with."""
        # Without any one of its threads, gRPC's polling thread above all, the daemon is deaf.
        threading.excepthook = lambda death: events.put(death.exc_value or SystemError())
        self._start()
        # Compiling can take tens of seconds, during which probes and signals must be answered.
        threading.Thread(
            target=_load_solver, args=(events, self._service.lanes), daemon=True
        ).start()
        while True:
            try:
                event = events.get(timeout=_TICK_SECONDS)
            except Empty:
                self._tick()
                continue
            if isinstance(event, str):
                life_cycle.info("stopping on %s", event)
                self._stop(self._settings.shutdown_grace_seconds)
                return 0
            if isinstance(event, BaseException):
                what = "a thread has died" if self._health.serving else "the solver failed to load"
                log.error("%s: %s", what, event, exc_info=event)
                self._stop(0)
                return 1
            self._become_ready(event)

    def _start(self) -> None:
        others = set(threading.enumerate())
        self._server.start()
        (polling,) = set(threading.enumerate()) - others
        self._polling_clock = time.pthread_getcpuclockid(polling.ident or 0)
        guarded = self._router, self._service.pools
        threading.Thread(target=self._service.memory.guard, args=guarded, daemon=True).start()
        for address in self._addresses:
            kind = "TLS" if self._certificate and isinstance(address, TcpAddress) else "plain text"
            life_cycle.info("listening on %s (%s)%s", address, kind, _scope(address))
        if self._metrics:
            self._metrics.start()
            address = self._metrics.address
            life_cycle.info("metrics at http://%s/metrics%s", address, _scope(address))
        life_cycle.info("relayd %s is loading the solver", __version__)

    def _tick(self) -> None:
        # Even when idle, the thread wakes several times a second.
        self._polled.append(time.clock_gettime_ns(self._polling_clock))
        if self._polled.count(self._polled[0]) == _STUCK_TICKS:
            raise TimeoutError("gRPC's polling thread is stuck")
        self._notifier.send("WATCHDOG=1")
        try:
            os.close(os.open("/", os.O_PATH))
        except OSError as error:
            log.warning("new connections must wait: %s (see ulimit -n)", error.strerror)
            return
        if self._certificate:
            self._certificate.refresh()

    def _become_ready(self, solver: Solver) -> None:
        tune_for_serving()
        self._service.solver = solver
        self._health.set_serving()
        self._notifier.send("READY=1")
        life_cycle.info("ready to serve after %.1f s", time.monotonic() - self._started)

    def _stop(self, grace: float) -> None:
        """Leave the ports for the process's exit to close, which clients see as UNAVAILABLE.

        gRPC's own `stop` answers CANCELLED to the calls that cross it on the wire.
        """
        deadline = time.monotonic() + grace
        self._notifier.send("STOPPING=1")
        self._health.shut_down()
        self._service.lanes.close()
        self._service.streams.drain(min(_BUSY_STREAM_SECONDS, grace / 2), grace)
        for pool in self._service.pools:
            pool.shutdown_refusal = RefusalError(grpc.StatusCode.UNAVAILABLE, SHUTTING_DOWN)
        while time.monotonic() < deadline:
            time.sleep(_LINGER_SECONDS)
            if not any(pool.calls for pool in self._service.pools):
                break
        # The last responses are still on their way.
        time.sleep(_LINGER_SECONDS)
        for address in self._addresses:
            if isinstance(address, UnixAddress):
                with suppress(OSError):
                    address.path.unlink()
        life_cycle.info("stopped")

    def _gauges(self) -> list[Gauge]:
        settings = self._settings
        health = self._health
        streams = self._service.streams
        gauges = [
            Gauge("relayd_ready", "1 while serving.", lambda: int(health.serving)),
            Gauge("relayd_open_streams", "Open StreamSlots calls.", lambda: len(streams)),
            Gauge("relayd_open_lanes", "Open shared-memory lanes.", self._service.lanes.__len__),
            Gauge("relayd_max_streams", "The limit on open streams.", lambda: settings.max_streams),
            Gauge(
                "relayd_slot_deadline_seconds",
                "A request that takes longer is a deadline miss.",
                lambda: settings.slot_deadline_seconds,
            ),
        ]
        if certificate := self._certificate:
            name = "relayd_tls_certificate_expiry_timestamp_seconds"
            text = "When the certificate in use expires, in Unix time."
            gauges.append(Gauge(name, text, lambda: certificate.expiry))
        return gauges


def _scope(address: Address) -> str:
    is_everywhere = isinstance(address, TcpAddress) and address.is_dual_stack
    return ", on every IPv4 and IPv6 address" if is_everywhere else ""


def _load_solver(events: Events, lanes: LaneManager) -> None:
    compile_in_child(with_lane=lanes.is_enabled)
    from relayd.codec import answer

    check_solver(answer)
    lanes.load()
    events.put(answer)
