"""The daemon's life: listen, warm up, serve, and stop within a bounded time."""

import os
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from queue import Empty, SimpleQueue
from signal import Signals

import grpc

from relayd import __version__
from relayd.server.config.addresses import Address, TcpAddress, UnixAddress
from relayd.server.config.memory_budget import MemoryBudget
from relayd.server.config.settings import Settings
from relayd.server.process.liveness import PollingMonitor
from relayd.server.process.self_test import check_lane, check_solver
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
from relayd.wire.limits import MIB

# What the main thread waits for: a signal, the loaded solver, or a fatal error.
Events = SimpleQueue[Signals | Solver | BaseException]

# How much of a request gRPC takes before a handler asks for it. The most holds a whole carrier, and
# the least is HTTP/2's own default.
_MAX_LOOKAHEAD_BYTES = 2**19
_MIN_LOOKAHEAD_BYTES = 2**16
_KEEPALIVE_MILLISECONDS = 20_000
# How long a stream that never falls quiet is served once the daemon has been told to stop.
_BUSY_STREAM_SECONDS = 1.0
# Long enough for a response to leave gRPC's buffers.
_LINGER_SECONDS = 0.1
_TICK_SECONDS = 0.5


class Daemon:
    """Binds its addresses when it is made, and raises OSError if one is taken."""

    def __init__(self, settings: Settings) -> None:
        self._settings = settings
        self._started = time.monotonic()
        threading.stack_size(STACK_BYTES)
        self._certificate = ServerCertificate(files) if (files := settings.tls_files) else None
        self._notifier = Notifier()
        counter_pool = CounterPool()
        # Every method brings its own pool.
        options = _grpc_options(settings.memory_budget)
        self._server = grpc.server(ThreadPoolExecutor(1), options=options)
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
        self._socket_files = ExitStack()
        self._addresses = [
            bind(self._server, address, self._certificate, self._socket_files)
            for address in settings.listen
        ]

    def run(self, events: Events) -> int:
        """Serve until a signal to stop arrives in `events`. Return the status to exit with."""
        # Without any one of its threads, gRPC's polling thread above all, the daemon is deaf.
        threading.excepthook = lambda death: events.put(death.exc_value or SystemError())
        polling = self._start()
        # Compiling can take tens of seconds, during which probes and signals must be answered.
        threading.Thread(target=self._load_solver, args=(events,), daemon=True).start()
        while True:
            try:
                event = events.get(timeout=_TICK_SECONDS)
            except Empty:
                self._tick(polling)
                continue
            if event is Signals.SIGHUP:
                log.warning("ignoring SIGHUP: settings need a restart, and TLS files no signal")
            elif isinstance(event, Signals):
                life_cycle.info("stopping on %s", event.name)
                self._stop(self._settings.shutdown_grace_seconds)
                return 0
            elif isinstance(event, BaseException):
                self._log_failure(event)
                self._stop(0)
                return 1
            else:
                self._become_ready(event)

    def _start(self) -> PollingMonitor:
        others = set(threading.enumerate())
        self._server.start()
        (polling_thread,) = set(threading.enumerate()) - others
        guarded = self._router, self._service.pools
        threading.Thread(target=self._service.memory.watch, args=guarded, daemon=True).start()
        plaintext = [
            a for a in self._addresses if not self._certificate or isinstance(a, UnixAddress)
        ]
        for address in self._addresses:
            kind = "plain text" if address in plaintext else "TLS"
            life_cycle.info("listening on %s (%s)%s", address, kind, _scope(address))
        if self._metrics:
            self._metrics.start()
            address = self._metrics.address
            life_cycle.info("metrics at http://%s/metrics%s", address, _scope(address))
        limit = self._settings.memory_budget.limit // MIB
        life_cycle.info("relayd %s is loading the solver, and may use %d MiB", __version__, limit)
        return PollingMonitor(polling_thread, plaintext)

    def _load_solver(self, events: Events) -> None:
        lane_directory = self._settings.lane_directory
        compile_in_child(with_lane=lane_directory is not None)
        from relayd.codec import answer

        check_solver(answer)
        if lane_directory:
            check_lane(lane_directory)
        tune_for_serving()
        memory = self._service.memory
        memory.budget.check_idle_size(memory.held())
        events.put(answer)

    def _become_ready(self, solver: Solver) -> None:
        self._service.solver = solver
        self._service.lanes.start()
        self._health.set_serving()
        self._notifier.send("READY=1")
        life_cycle.info("ready to serve after %.1f s", time.monotonic() - self._started)

    def _tick(self, polling: PollingMonitor) -> None:
        self._notifier.send("WATCHDOG=1")
        try:
            os.close(os.open("/", os.O_PATH))
        except OSError as error:
            log.warning("new connections must wait: %s (see ulimit -n)", error.strerror)
            return
        polling.check()
        if self._certificate:
            self._certificate.refresh()

    def _log_failure(self, error: BaseException) -> None:
        if self._health.serving:
            log.error("a thread has died: %s", error, exc_info=error)
        elif isinstance(error, MemoryError) and error.args:
            log.error("%s", error)
        else:
            log.error("the solver failed to load: %s", error, exc_info=error)

    def _stop(self, grace: float) -> None:
        """Leave the ports for the process's exit to close, which clients see as UNAVAILABLE.

        gRPC's own `stop` answers CANCELLED to the calls that cross it on the wire.
        """
        deadline = time.monotonic() + grace
        service = self._service
        refusal = RefusalError(grpc.StatusCode.UNAVAILABLE, SHUTTING_DOWN)
        self._notifier.send("STOPPING=1")
        self._health.shut_down()
        # A client whose stream is ended must look for another daemon, and not come back here.
        service.stream_pool.shutdown_refusal = refusal
        service.lanes.refuse_new_lanes()
        service.streams.drain(min(_BUSY_STREAM_SECONDS, grace / 2), grace)
        service.call_pool.shutdown_refusal = refusal
        while time.monotonic() < deadline:
            time.sleep(_LINGER_SECONDS)
            if not any(pool.calls for pool in service.pools):
                break
        # The last responses are still on their way.
        time.sleep(_LINGER_SECONDS)
        self._socket_files.close()
        # Last, because no successor can take over these addresses until the process has gone.
        service.lanes.close()
        life_cycle.info("stopped")

    def _gauges(self) -> list[Gauge]:
        settings = self._settings
        service = self._service
        gauges = [
            Gauge("relayd_ready", "1 while serving.", lambda: int(self._health.serving)),
            Gauge("relayd_open_streams", "Open StreamSlots calls.", lambda: len(service.streams)),
            Gauge("relayd_open_lanes", "Open shared-memory lanes.", lambda: len(service.lanes)),
            Gauge("relayd_max_streams", "The limit on open streams.", lambda: settings.max_streams),
            Gauge(
                "relayd_max_memory_bytes",
                "The limit on resident memory.",
                lambda: service.memory.budget.limit,
            ),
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


def _grpc_options(budget: MemoryBudget) -> list[tuple[str, int]]:
    lookahead = budget.share_of(_MAX_LOOKAHEAD_BYTES, least=_MIN_LOOKAHEAD_BYTES)
    return [
        ("grpc.so_reuseport", 0),
        ("grpc.max_receive_message_length", budget.request),
        # Left to tune itself, gRPC buffers 4 MiB for each call that no handler has seen yet.
        ("grpc.http2.bdp_probe", 0),
        ("grpc.http2.lookahead_bytes", lookahead),
        ("grpc.http2.max_frame_size", lookahead),
        # Free the stream of a client that vanished without closing its connection.
        ("grpc.keepalive_time_ms", _KEEPALIVE_MILLISECONDS),
        ("grpc.keepalive_timeout_ms", _KEEPALIVE_MILLISECONDS),
        ("grpc.http2.ping_timeout_ms", _KEEPALIVE_MILLISECONDS),
        ("grpc.keepalive_permit_without_calls", 1),
        ("grpc.http2.max_pings_without_data", 0),
        # Never send a client away for its own keepalive pings.
        ("grpc.http2.max_ping_strikes", 0),
        ("grpc.enable_channelz", 0),
        # gRPC cancels calls, unseen and uncounted, once this many wait for the daemon to see them.
        ("grpc.server.max_pending_requests", budget.pending_calls),
        ("grpc.server.max_pending_requests_hard_limit", budget.pending_calls),
    ]


def _scope(address: Address) -> str:
    is_everywhere = isinstance(address, TcpAddress) and address.is_dual_stack
    return ", on every IPv4 and IPv6 address" if is_everywhere else ""
