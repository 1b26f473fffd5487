"""Every setting of the daemon. One field here is a flag, a RELAYD_* variable and a TOML key."""

# `setting` returns a dataclass field, which ruff cannot see.
# ruff: noqa: RUF009

import re
from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from relayd.model.fields import MAX_ITERATIONS, NO_LIMIT, field_named
from relayd.model.slot import DEFAULT_ITERATIONS, Policy
from relayd.server.config import parsers
from relayd.server.config.addresses import Address, TcpAddress
from relayd.server.config.memory_budget import DEFAULT_MEMORY_BYTES, MIN_MEMORY_BYTES, MemoryBudget
from relayd.wire import DEFAULT_ADDRESS
from relayd.wire.certificates import TlsFiles
from relayd.wire.limits import LARGE_RESPONSE_BYTES, MAX_RESPONSE_BYTES, MIB

_METHODS = field_named("method").choices
_SLOT_POLICIES = field_named("slot_policy").choices
_POSSIBLE_CPUS = Path("/sys/devices/system/cpu/possible")
# The most that Linux can be built for.
_MAX_CPUS = 8192


def setting(default: object, parse: Callable[[object], object], metavar: str, text: str) -> Any:
    """`default` is written as an operator would write it; None means not set."""
    return field(
        default=None if default is None else parse(default),
        metadata={"parse": parse, "metavar": metavar, "help": text, "default": default},
    )


@dataclass(frozen=True)
class Settings:
    listen: tuple[Address, ...] = setting(
        DEFAULT_ADDRESS,
        parsers.addresses,
        "ADDRESS",
        "HOST:PORT or unix:PATH for gRPC; may be repeated",
    )
    metrics_listen: TcpAddress | None = setting(
        "127.0.0.1:9464", parsers.tcp_address_or_off, "ADDRESS", "HOST:PORT for Prometheus, or off"
    )
    allow_plaintext: bool = setting(
        False, parsers.boolean, "", "allow plain text on addresses other than loopback"
    )
    tls_cert: Path | None = setting(
        None, parsers.path, "FILE", "a PEM certificate chain; turns TLS on for gRPC over TCP"
    )
    tls_key: Path | None = setting(None, parsers.path, "FILE", "the certificate's private key")
    tls_client_ca: Path | None = setting(
        None, parsers.path, "FILE", "accept only clients certified by these authorities"
    )
    method: str = setting(
        "cg", parsers.choice(*_METHODS), "NAME", "cg, exact or mrr_mrt, unless a request chooses"
    )
    iterations: int = setting(
        DEFAULT_ITERATIONS,
        parsers.integer(0, MAX_ITERATIONS),
        "COUNT",
        "conjugate-gradient iterations, unless a request chooses",
    )
    max_power_watts: float = setting(
        NO_LIMIT, parsers.watts, "WATTS", "a limit on each row, which no request can raise"
    )
    max_slot_power_watts: float = setting(
        NO_LIMIT, parsers.watts, "WATTS", "a limit on a slot's sum, which no request can raise"
    )
    max_antenna_power_watts: float = setting(
        NO_LIMIT, parsers.watts, "WATTS", "the same limit on each antenna's sum over a slot"
    )
    slot_policy: str = setting(
        "mute",
        parsers.choice(*_SLOT_POLICIES),
        "NAME",
        "mute, share or maximize, unless a request chooses",
    )
    time_limit_seconds: float = setting(
        NO_LIMIT,
        parsers.time_limit,
        "SECONDS",
        "a limit on the solver's time, which no request can raise",
    )
    slot_deadline_seconds: float = setting(
        0.0005, parsers.seconds, "SECONDS", "an answer that takes longer counts as late"
    )
    max_streams: int = setting(
        256, parsers.integer(1, 4096), "COUNT", "the most streams that may be open at once"
    )
    max_memory_bytes: int = setting(
        f"{DEFAULT_MEMORY_BYTES // MIB}MiB",
        parsers.size(MIN_MEMORY_BYTES),
        "SIZE",
        "the most resident memory; a cgroup's lower limit takes its place",
    )
    max_response_bytes: int = setting(
        f"{MAX_RESPONSE_BYTES // MIB}MiB",
        parsers.size(LARGE_RESPONSE_BYTES, MAX_RESPONSE_BYTES),
        "SIZE",
        "refuse a request whose response would be larger, as sending it delays all others",
    )
    lane_directory: Path | None = setting(
        None, parsers.path, "DIRECTORY", "turns the shared-memory lane on; its sockets go here"
    )
    max_lanes: int = setting(
        4, parsers.integer(1, 64), "COUNT", "the most lanes that may be open at once"
    )
    lane_threads: int = setting(
        1, parsers.integer(1, 32), "COUNT", "the threads that solve each lane's slot together"
    )
    lane_cpus: tuple[int, ...] | None = setting(
        None, parsers.cpus, "CPUS", "pin the lanes' threads to these CPUs in turn, such as 2,3"
    )
    lane_spin_seconds: float = setting(
        0.002, parsers.seconds, "SECONDS", "how long a lane spins after a slot before it sleeps"
    )
    shutdown_grace_seconds: float = setting(
        5, parsers.seconds, "SECONDS", "how long work in flight may take after SIGTERM"
    )
    log_format: str = setting("text", parsers.choice("text", "json"), "FORMAT", "text or json")
    log_level: str = setting(
        "info", parsers.choice("info", "warning", "error"), "LEVEL", "info, warning or error"
    )

    def __post_init__(self) -> None:
        if bool(self.tls_cert) != bool(self.tls_key):
            raise ValueError("tls_cert and tls_key must be set together")
        if self.tls_client_ca and not self.tls_cert:
            raise ValueError("tls_client_ca needs tls_cert and tls_key")
        if self.lane_cpus and not self.lane_directory:
            raise ValueError("lane_cpus needs lane_directory")
        if self.lane_threads > 1 and not self.lane_directory:
            raise ValueError("lane_threads needs lane_directory")
        if self.lane_cpus and (unknown := set(self.lane_cpus) - set(range(_highest_cpu() + 1))):
            raise ValueError(f"lane_cpus names CPU {min(unknown)}, which this host does not have")
        for address in self.listen:
            is_chosen = not isinstance(address, TcpAddress) or address.port != 0
            if is_chosen and [*self.listen, self.metrics_listen].count(address) > 1:
                raise ValueError(f"{address} is given twice among listen and metrics_listen")
        if not self.allow_plaintext:
            self._refuse_plaintext()

    @property
    def policy(self) -> Policy:
        return Policy(
            method=_METHODS[self.method].number,
            iterations=self.iterations,
            max_power_watts=self.max_power_watts,
            max_slot_power_watts=self.max_slot_power_watts,
            max_antenna_power_watts=self.max_antenna_power_watts,
            slot_policy=_SLOT_POLICIES[self.slot_policy].number,
            slot_deadline_seconds=self.slot_deadline_seconds,
            time_limit_seconds=self.time_limit_seconds,
        )

    @property
    def memory_budget(self) -> MemoryBudget:
        return MemoryBudget(self.max_memory_bytes)

    @property
    def tls_files(self) -> TlsFiles | None:
        return TlsFiles(self.tls_cert, self.tls_key, self.tls_client_ca) if self.tls_cert else None

    def _refuse_plaintext(self) -> None:
        for address in self.listen:
            if isinstance(address, TcpAddress) and not address.is_loopback and not self.tls_cert:
                raise ValueError(
                    f"listen {address} is not loopback: set tls_cert and tls_key, "
                    "or allow_plaintext (--allow-plaintext)"
                )
        if self.metrics_listen and not self.metrics_listen.is_loopback:
            raise ValueError(
                f"metrics_listen {self.metrics_listen} is not loopback, and metrics are plain "
                "HTTP: set allow_plaintext (--allow-plaintext)"
            )


def _highest_cpu() -> int:
    """A count of CPUs would not do, because their numbers have gaps where some are offline."""
    try:
        return max(map(int, re.findall(rb"\d+", _POSSIBLE_CPUS.read_bytes())))
    except (OSError, ValueError):
        return _MAX_CPUS - 1
