"""The latency that controllers report, and that relayd's own clients report by themselves."""

import math
import time

import pytest

from tests.server.test_real_radio import every_transport
from tests.support.commands import run_relayd
from tests.support.daemon import PATIENCE, metric_changes, pair_request, slot_request
from tests.support.scenarios import paper_scenario

COUNT, SUM = (f"relayd_controller_latency_seconds_{part}" for part in ("count", "sum"))
LATE = "relayd_controller_late_total"


def test_a_report_is_counted_against_the_deadline_on_every_rpc(daemon, stub):
    with metric_changes(daemon) as rose:
        stub.Solve(pair_request(previous_latency_seconds=0.0005), timeout=PATIENCE)
        stub.SolveSlot(slot_request(previous_latency_seconds=0.0006), timeout=PATIENCE)
        list(stub.StreamSlots(iter([slot_request(), slot_request(previous_latency_seconds=0.2)])))
    assert (rose[COUNT], rose[LATE]) == (3, 2)
    assert rose[SUM] == pytest.approx(0.2011)
    assert rose['relayd_controller_latency_seconds_bucket{le="0.0005"}'] == 1


def test_no_report_can_break_a_metric_or_a_request(daemon, stub):
    with metric_changes(daemon) as rose:
        for seconds in (math.nan, -1, -math.inf, 0, math.inf, 1e300, 5e-324):
            assert stub.SolveSlot(slot_request(previous_latency_seconds=seconds)).status
    assert (rose[COUNT], rose[LATE]) == (3, 2)
    with metric_changes(daemon) as rose:
        stub.SolveSlot(slot_request(previous_latency_seconds=1e-6))
    assert rose[SUM] == pytest.approx(1e-6, rel=1e-4)


def test_clients_and_the_bench_report_each_round_trip_once():
    with every_transport("--slot-deadline-seconds=1e-7") as (daemon, solvers):
        for solve in solvers:
            with metric_changes(daemon) as rose:
                started = time.monotonic()
                for _ in range(5):
                    solve(*paper_scenario(20))
                elapsed = time.monotonic() - started
            assert rose[COUNT] == rose[LATE] == 4
            assert 0 < rose[SUM] < elapsed
        for transport in ("solve", "slot", "stream", "lane"):
            flags = f"--transport={transport}", "--slots=20", "--period-seconds=0.02", "--rows=8"
            with metric_changes(daemon) as rose:
                assert run_relayd("bench", "--daemon", daemon.address, *flags).code == 0
            assert rose[COUNT] == rose[LATE] > 0


def test_an_answer_that_waits_to_be_received_is_not_late(daemon, client):
    with client.stream() as stream, metric_changes(daemon) as rose:
        stream.send(*paper_scenario(1))
        while stream._inbox.empty():
            time.sleep(0.01)
        arrived = time.monotonic()
        time.sleep(0.05)
        started = stream._pending[0].started
        stream.receive()
        stream.solve(*paper_scenario(1))
    assert 0 < rose[SUM] <= arrived - started
