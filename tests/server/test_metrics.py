"""The metrics page: valid, complete, documented and exact."""

import re
import socket
import subprocess
import threading
from concurrent.futures import ThreadPoolExecutor
from http.client import HTTPConnection

import numpy as np
import pytest
from grpc import StatusCode
from prometheus_client.parser import text_string_to_metric_families

import relayd
from relayd import Status
from relayd.server.telemetry.counters import CounterPool, RequestCounter
from relayd.server.telemetry.metrics import Gauge, MetricsPage
from relayd.study.channels import family
from tests.support.daemon import PATIENCE, metric_changes, pair_request, requests_total
from tests.support.needs import ROOT, need_tool


def get(daemon, *paths):
    """The responses to several requests on one connection."""
    connection, responses = HTTPConnection(daemon.metrics_url.split("/")[2], timeout=PATIENCE), []
    for path in paths:
        connection.request("GET", path)
        response = connection.getresponse()
        responses.append((response.status, response.read().decode()))
    connection.close()
    return responses


def test_promtool_accepts_the_page(daemon):
    ((_, page),) = get(daemon, "/metrics")
    command = [need_tool("promtool"), "check", "metrics"]
    result = subprocess.run(command, input=page, capture_output=True, text=True)
    assert (result.returncode, result.stderr) == (0, "")


def test_only_the_metrics_path_is_served(daemon):
    assert [status for status, _ in get(daemon, "/metrics", "/metrics?x", "/x")] == [200, 200, 404]


def test_head_gets_the_headers_and_no_body(daemon):
    host, port = daemon.metrics_url.split("/")[2].split(":")
    with socket.create_connection((host, int(port)), PATIENCE) as connection:
        connection.sendall(b"HEAD /metrics HTTP/1.1\r\n\r\nHEAD /x HTTP/1.1\r\n\r\n")
        found, absent, rest = connection.makefile("rb").read().split(b"\r\n\r\n")
    assert re.fullmatch(rb"HTTP/1.1 200 .*text/plain.*Content-Length: [1-9]\d+", found, re.DOTALL)
    assert absent.startswith(b"HTTP/1.1 404 ")
    assert not rest


def test_the_docs_list_exactly_the_metrics_that_exist(daemon):
    ((_, page),) = get(daemon, "/metrics")
    served = set(re.findall(r"^# TYPE (\w+)", page, re.M))
    manual = (ROOT / "docs" / "monitoring.md").read_text(encoding="utf-8")
    names = " ".join(re.findall(r"^\| (`.*?) \|", manual.partition("## Metrics")[2], re.M))
    documented = set(re.findall(r"`(\w+)", names))
    assert documented - served == {"relayd_tls_certificate_expiry_timestamp_seconds"}
    assert served <= documented


def test_the_daemon_describes_itself(daemon):
    samples = daemon.scrape()
    assert (samples["relayd_ready"], samples["relayd_max_streams"]) == (1, 256)
    assert samples["relayd_slot_deadline_seconds"] == 0.0005
    (build,) = (name for name in samples if name.startswith("relayd_build_info"))
    assert f',version="{relayd.__version__}"' in build


def test_no_count_is_lost_between_threads(daemon, client):
    problem, start = family("paper", 3276), threading.Barrier(8)

    def work(_):
        start.wait()
        return [client.solve(*problem).status for _ in range(10)]

    with metric_changes(daemon) as rose, ThreadPoolExecutor(8) as threads:
        statuses = np.array(list(threads.map(work, range(8))))
    assert rose[requests_total("SolveSlot", "OK")] == 80
    assert rose['relayd_rows_total{status="ok"}'] == np.sum(statuses == Status.OK)
    assert rose['relayd_rows_total{status="infeasible"}'] == np.sum(statuses == Status.INFEASIBLE)
    in_requests = rose['relayd_request_duration_seconds_sum{rpc="SolveSlot"}']
    assert 0 < rose["relayd_solve_duration_seconds_sum"] < in_requests


def test_a_pair_that_needs_explaining_is_counted_once(daemon, stub):
    with metric_changes(daemon) as rose:
        assert "terminal" in stub.Solve(pair_request(terminal1={"sinr_target_db": 90})).detail
    assert rose['relayd_rows_total{status="infeasible"}'] == 1
    assert rose["relayd_solve_duration_seconds_count"] == rose[requests_total("Solve", "OK")] == 1


def samples_of(page):
    families = text_string_to_metric_families(page.render().decode())
    return {(s.name, *s.labels.values()): s.value for each in families for s in each.samples}


def test_every_status_is_there_from_zero():
    samples = samples_of(MetricsPage({}, CounterPool(), []))
    rows = {key[1]: value for key, value in samples.items() if key[0] == "relayd_rows_total"}
    assert rows == {status.name.lower(): 0 for status in Status}


def test_each_number_lands_on_its_own_line():
    first, second, counter_pool = RequestCounter(0.0005), RequestCounter(0.0005), CounterPool()
    gauge = Gauge("relayd_test", "100% made up.", lambda: 7.5)
    page = MetricsPage({"A": first.read, "B": second.read}, counter_pool, [gauge])
    for seconds in (0.0004, 0.0005, 0.0006, 9.0):
        second.answered(seconds)
    first.refused(StatusCode.INTERNAL)
    for solver_counters in (counter_pool.borrow(), counter_pool.borrow()):
        solver_counters["rows"][0, Status.BEST_EFFORT] = 3
        solver_counters["power_watts"]["counts"][0, -2], solver_counters["power_watts"]["sum"] = (
            2,
            5000.25,
        )
        solver_counters["margin_db"]["counts"][0, 0], solver_counters["margin_db"]["sum"] = 1, -30

    samples = samples_of(page)
    assert {key: n for key, n in samples.items() if n and key[0] == "relayd_requests_total"} == {
        ("relayd_requests_total", "INTERNAL", "A"): 1,
        ("relayd_requests_total", "OK", "B"): 4,
    }
    expected = {
        ("relayd_deadline_misses_total", "A"): 0,
        ("relayd_deadline_misses_total", "B"): 2,
        ("relayd_request_duration_seconds_bucket", "0.000375", "B"): 0,
        ("relayd_request_duration_seconds_bucket", "0.0005", "B"): 2,
        ("relayd_request_duration_seconds_bucket", "2.5", "B"): 3,
        ("relayd_request_duration_seconds_bucket", "+Inf", "B"): 4,
        ("relayd_request_duration_seconds_sum", "B"): pytest.approx(9.0015),
        ("relayd_rows_total", "best_effort"): 6,
        ("relayd_transmit_power_watts_bucket", "1000.0"): 0,
        ("relayd_transmit_power_watts_bucket", "10000.0"): 4,
        ("relayd_transmit_power_watts_sum",): 10000.5,
        ("relayd_sinr_margin_db_bucket", "-20.0"): 2,
        ("relayd_sinr_margin_db_sum",): -60,
        ("relayd_gap_db_count",): 0,
        ("relayd_test",): 7.5,
    }
    assert {key: samples[key] for key in expected} == expected
