"""The daemon's life: listen, warm up, serve, and stop within a bounded time."""

import threading
import time
from concurrent.futures import ThreadPoolExecutor
from queue import Empty, SimpleQueue

import grpc

from relayd import __version__
from relayd.server.config.addresses import TcpAddress
from relayd.server.config.settings import Settings
from relayd.server.lanes import Lanes
from relayd.server.process.tuning import tune_for_serving
from relayd.server.process.warm_up import compile_in_child
from relayd.server.rpc.admission import Router
from relayd.server.rpc.health import HealthService
from relayd.server.rpc.listeners import bind, naming_failure
from relayd.server.rpc.reflection import add_reflection
from relayd.server.rpc.service import BeamformingService, Solver
from relayd.server.rpc.tls import ServerCertificate
from relayd.server.telemetry.counters import Tallies
from relayd.server.telemetry.logs import life_cycle, log
from relayd.server.telemetry.metrics import Gauge, MetricsPage
from relayd.server.telemetry.metrics_http import MetricsServer
from relayd.wire.limits import MAX_REQUEST_BYTES

# What the main thread waits for: a signal's name, the loaded solver, or why it did not load.
Events = SimpleQueue[str | Solver | Exception]

_GRPC_OPTIONS = (
    ("grpc.so_reuseport", 0),
    ("grpc.max_receive_message_length", MAX_REQUEST_BYTES),
    # Free the stream of a client that vanished without closing its connection.
    ("grpc.keepalive_time_ms", 20_000),
    ("grpc.keepalive_timeout_ms", 20_000),
    ("grpc.http2.ping_timeout_ms", 20_000),
    ("grpc.keepalive_permit_without_calls", 1),
    ("grpc.http2.max_pings_without_data", 0),
    # Never send a client away for its own keepalive pings.
    ("grpc.http2.max_ping_strikes", 0),
    ("grpc.enable_channelz", 0),
)
_BUSY_STREAM_SECONDS = 1.0
_CANCEL_SECONDS = 1.0
_CERTIFICATE_POLL_SECONDS = 1.0


class Daemon:
    """Binds its addresses when it is made, and raises OSError if one is taken."""

    def __init__(self, settings: Settings) -> None:
        self._settings, self._born = settings, time.monotonic()
        self._certificate = ServerCertificate(files) if (files := settings.tls_files) else None
        tallies, router = Tallies(), Router()
        self._service = BeamformingService(settings, tallies, router)
        self._health = HealthService(router)
        add_reflection(router)
        requests = {rpc: counter.read for rpc, counter in self._service.counters.items()}
        requests["Lane"] = self._service.lanes.read
        page = MetricsPage(requests, tallies, self._gauges())
        self._metrics = None
        if settings.metrics_listen:
            with naming_failure(settings.metrics_listen):
                self._metrics = MetricsServer(settings.metrics_listen, page.render)
        self._server = grpc.server(ThreadPoolExecutor(2), [router], options=_GRPC_OPTIONS)
        self._addresses = [bind(self._server, a, self._certificate) for a in settings.listen]

    def run(self, events: Events) -> int:
        """Serve until a signal's name arrives in `events`. Return the exit status."""
        self._start()
        # Compiling can take tens of seconds, during which probes and signals must be answered.
        threading.Thread(
            target=_load_solver, args=(events, self._service.lanes), daemon=True
        ).start()
        while True:
            try:
                event = events.get(timeout=_CERTIFICATE_POLL_SECONDS)
            except Empty:
                if self._certificate:
                    self._certificate.refresh()
                continue
            if isinstance(event, str):
                life_cycle.info("stopping on %s", event)
                self._stop()
                return 0
            if isinstance(event, Exception):
                log.error("the solver failed to load: %s", event, exc_info=event)
                self._stop()
                return 1
            self._become_ready(event)

    def _start(self) -> None:
        self._server.start()
        for address in self._addresses:
            secure = self._certificate and isinstance(address, TcpAddress)
            life_cycle.info("listening on %s (%s)", address, "TLS" if secure else "plain text")
        if self._metrics:
            self._metrics.start()
            life_cycle.info("metrics at http://%s/metrics", self._metrics.address)
        life_cycle.info("relayd %s is loading the solver", __version__)

    def _become_ready(self, solver: Solver) -> None:
        tune_for_serving()
        self._service.solver = solver
        self._health.set_serving()
        life_cycle.info("ready to serve after %.1f s", time.monotonic() - self._born)

    def _stop(self) -> None:
        grace = self._settings.shutdown_grace_seconds
        deadline = time.monotonic() + grace + _CANCEL_SECONDS
        self._health.shut_down()
        self._service.lanes.close()
        # The ports stay open while streams drain, so that probes can read NOT_SERVING.
        busy_seconds = min(_BUSY_STREAM_SECONDS, grace / 2)
        self._service.streams.drain(busy_seconds, grace)
        left = deadline - time.monotonic()
        self._server.stop(max(left - _CANCEL_SECONDS, 0)).wait(left)
        life_cycle.info("stopped")

    def _gauges(self) -> list[Gauge]:
        settings, health, streams = self._settings, self._health, self._service.streams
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


def _load_solver(events: Events, lanes: Lanes) -> None:
    try:
        compile_in_child(with_lane=lanes.are_on)
        from relayd.shortcut import answer_pair, answer_slot
        from relayd.solver import solve_slot

        lanes.load()
    except Exception as error:
        events.put(error)
    else:
        events.put(Solver(solve_slot, answer_slot, answer_pair))
