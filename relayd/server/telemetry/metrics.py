"""The metrics page.

prometheus-client takes milliseconds to write these series, and holds the GIL for several slots
while it does. So it lays the page out once, and a scrape only fills in the numbers.
"""

import platform
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from itertools import accumulate
from typing import NamedTuple

from prometheus_client import ProcessCollector, generate_latest
from prometheus_client.core import Metric
from prometheus_client.registry import Collector
from prometheus_client.utils import floatToGoString

from relayd import __version__
from relayd.model import Status
from relayd.model.solver_counters import (
    DURATION_BOUNDS_SECONDS,
    GAP_BOUNDS_DB,
    LOAD_BOUNDS,
    MARGIN_BOUNDS_DB,
    POWER_BOUNDS_WATTS,
)
from relayd.server.telemetry.counters import CODES, CounterPool, RequestCounts

Labels = dict[str, str]

# For each histogram of the solver's counters: the metric, its bounds and its help.
_SOLVER_HISTOGRAMS = {
    "solve_seconds": (
        "relayd_solve_duration_seconds",
        DURATION_BOUNDS_SECONDS,
        "Time in the solver for each request.",
    ),
    "controller_seconds": (
        "relayd_controller_latency_seconds",
        DURATION_BOUNDS_SECONDS,
        "The time from request to answer, as controllers measured and reported it.",
    ),
    "antenna_load": (
        "relayd_hottest_antenna_ratio",
        LOAD_BOUNDS,
        "For each slot with an antenna limit, the hottest antenna's power over its limit.",
    ),
    "power_watts": (
        "relayd_transmit_power_watts",
        POWER_BOUNDS_WATTS,
        "The power that each returned matrix calls for; not a measurement.",
    ),
    "margin_db": (
        "relayd_sinr_margin_db",
        MARGIN_BOUNDS_DB,
        "The smaller of a row's two SINRs less its target.",
    ),
    "gap_db": (
        "relayd_gap_db",
        GAP_BOUNDS_DB,
        "The proven bound on how far an OK row's power is above the least possible.",
    ),
}


class Gauge(NamedTuple):
    name: str
    help: str
    read: Callable[[], float]


class MetricsPage:
    """`requests` maps each value of the `rpc` label to a function that reads its totals."""

    def __init__(
        self,
        requests: Mapping[str, Callable[[], RequestCounts]],
        counter_pool: CounterPool,
        gauges: Sequence[Gauge],
    ) -> None:
        self._requests = dict(requests)
        self._counter_pool = counter_pool
        self._gauges = gauges
        self._process = ProcessCollector(registry=None)
        lines = (
            generate_latest(_FixedCollector(self._families()))
            .decode()
            .replace("%", "%%")
            .splitlines()
        )
        self._template = "".join(
            f"{line}\n" if line.startswith("#") else f"{line.rpartition(' ')[0]} %s\n"
            for line in lines
        )

    def render(self) -> bytes:
        return (self._template % tuple(self._values())).encode() + generate_latest(self._process)

    def _families(self) -> Iterator[Metric]:
        """Every series, in the order of `_values`."""
        rpcs = [{"rpc": rpc} for rpc in self._requests]
        yield _family(
            "relayd_requests",
            "counter",
            "Requests by outcome. Each message on a stream is a request.",
            [("_total", rpc | {"code": code}) for rpc in rpcs for code in CODES],
        )
        yield _family(
            "relayd_deadline_misses",
            "counter",
            "Requests that took longer than the slot deadline, or whose own deadline had passed.",
            [("_total", rpc) for rpc in rpcs],
        )
        yield _family(
            "relayd_request_duration_seconds",
            "histogram",
            "Time to decode, solve and encode each answered request.",
            [series for rpc in rpcs for series in _histogram_series(DURATION_BOUNDS_SECONDS, rpc)],
        )
        yield _family(
            "relayd_rows",
            "counter",
            "Rows by status.",
            [("_total", {"status": status.name.lower()}) for status in Status],
        )
        yield _family(
            "relayd_controller_late",
            "counter",
            "Reported latencies that were longer than the slot deadline.",
            [("_total", {})],
        )
        yield _family(
            "relayd_time_limited_slots",
            "counter",
            "Slots for which the solver left out some work to meet its time limit.",
            [("_total", {})],
        )
        for name, bounds, text in _SOLVER_HISTOGRAMS.values():
            yield _family(name, "histogram", text, _histogram_series(bounds, {}))
        for gauge in self._gauges:
            yield _family(gauge.name, "gauge", gauge.help, [("", {})])
        versions = {"version": __version__, "python_version": platform.python_version()}
        yield _family("relayd_build_info", "gauge", "Always 1.", [("", versions)])

    def _values(self) -> list[float]:
        requests = [read() for read in self._requests.values()]
        counter_pool = self._counter_pool.read()
        values: list[float] = [counts.codes.get(code, 0) for counts in requests for code in CODES]
        values += [counts.deadline_misses for counts in requests]
        for counts in requests:
            values += _histogram_values(counts.durations, counts.seconds)
        values += counter_pool["rows"].sum(axis=0).tolist()[Status.OK :]
        values.append(sum(counter_pool["controller_late"].tolist()))
        values.append(sum(counter_pool["time_limited"].tolist()))
        for field in _SOLVER_HISTOGRAMS:
            buckets = counter_pool[field]["counts"]
            sums = counter_pool[field]["sum"]
            values += _histogram_values(buckets.sum(axis=0).tolist(), sum(sums.tolist()))
        return [*values, *(gauge.read() for gauge in self._gauges), 1]


class _FixedCollector(Collector):
    def __init__(self, families: Iterable[Metric]) -> None:
        self._families = families

    def collect(self) -> Iterable[Metric]:
        return self._families


def _family(name: str, kind: str, text: str, series: Iterable[tuple[str, Labels]]) -> Metric:
    family = Metric(name, text, kind)
    for suffix, labels in series:
        family.add_sample(name + suffix, labels, 0)
    return family


def _histogram_series(bounds: Sequence[float], labels: Labels) -> list[tuple[str, Labels]]:
    edges = [*map(floatToGoString, bounds), "+Inf"]
    return [*(("_bucket", labels | {"le": e}) for e in edges), ("_count", labels), ("_sum", labels)]


def _histogram_values(counts: Sequence[int], total: float) -> list[float]:
    running = list(accumulate(counts))
    return [*running, running[-1], total]
