"""Clients that idle, stall, die or flood must not take the daemon from anyone else."""

import json
import socket
import subprocess
import sys
import time
from contextlib import ExitStack, closing
from urllib.parse import urlsplit

import pytest
from grpc import StatusCode

import relayd
from relayd.server.process.spawn import spawn_daemon
from relayd.server.rpc.service import MAX_UNARY_CALLS, UNARY_THREADS
from relayd.study.channels import family
from relayd.v1 import beamforming_pb2 as pb
from tests.support.daemon import (
    PATIENCE,
    SERVICE,
    HeldStream,
    metric_changes,
    open_channel,
    open_stub,
    pair_request,
    refusal,
    requests_total,
    slot_request,
    wait_for_metric,
    wait_until,
)

MAX_STREAMS = 201
# Without this, a client's own buffers would grow to take what it does not read.
SMALL_WINDOW = ("grpc.http2.bdp_probe", 0)


@pytest.fixture(scope="module")
def daemon():
    with spawn_daemon("--max-streams", MAX_STREAMS, "--log-format", "json") as running:
        yield running


@pytest.fixture
def hold(daemon):
    """Open calls that stay open until the test ends."""
    with ExitStack() as stack:
        yield lambda method: stack.enter_context(closing(HeldStream(method)))
    wait_for_metric(daemon, "relayd_open_streams", 0)


def assert_others_are_served(client):
    assert client.is_serving()
    assert client.solve(*family("wide", 50)).status.min() == relayd.Status.OK
    with client.stream() as stream:
        assert stream.solve(*family("wide", 50)).status.min() == relayd.Status.OK


def test_idle_streams_block_nobody_and_one_too_many_is_refused(daemon, stub, client, hold):
    idle = [hold(stub.StreamSlots) for _ in range(MAX_STREAMS - 1)]
    wait_for_metric(daemon, "relayd_open_streams", MAX_STREAMS - 1)
    with client.stream() as last, metric_changes(daemon) as rose:
        assert last.solve(*family("wide", 50)).status.min() == relayd.Status.OK
        with pytest.raises(relayd.DaemonError, match="limit of 201 open streams") as caught:
            client.stream()
        assert caught.value.code is StatusCode.RESOURCE_EXHAUSTED
        assert client.is_serving()
        assert stub.Solve(pair_request()).status == pb.STATUS_OK
    assert rose[requests_total("StreamSlots", "RESOURCE_EXHAUSTED")] == 1
    assert idle[0].exchange(slot_request(sequence=7)).sequence == 7
    idle[1].close()
    wait_for_metric(daemon, "relayd_open_streams", MAX_STREAMS - 2)
    assert_others_are_served(client)


def test_a_client_that_stops_reading_is_not_read_from_and_loses_nothing(daemon, client, hold):
    answered = requests_total("StreamSlots", "OK")
    with open_stub(daemon.address, SMALL_WINDOW) as stub:
        before, stream = daemon.scrape()[answered], hold(stub.StreamSlots)
        for sequence in range(100):
            stream.send(slot_request(3276, sequence=sequence))
        wait_until(lambda: daemon.scrape()[answered] > before, "the first slot is solved")
        assert_others_are_served(client)
        time.sleep(0.5)
        assert daemon.scrape()[answered] - before < 20
        assert [next(stream.call).sequence for _ in range(100)] == list(range(100))


def test_unread_large_responses_share_a_budget_that_is_freed_again(daemon, client, hold):
    large, answered = slot_request(1000, 64), requests_total("StreamSlots", "OK")
    with open_stub(daemon.address, SMALL_WINDOW) as stalled, open_stub(daemon.address) as stub:
        before = daemon.scrape()[answered]
        streams = [hold(stalled.StreamSlots) for _ in range(8)]
        for stream in streams:
            stream.send(large)
        wait_for_metric(daemon, answered, before + 8)
        assert refusal(stub.SolveSlot, large)[0] is StatusCode.RESOURCE_EXHAUSTED
        with client.stream() as stream, pytest.raises(relayd.DaemonError, match="large responses"):
            stream.solve(*family("paper", 500, antennas=64))
        assert_others_are_served(client)
        for stream in streams:
            stream.close()
        wait_for_metric(daemon, "relayd_open_streams", 0)
        for _ in range(9):
            assert len(stub.SolveSlot(large).status) == 1000


def test_a_client_killed_in_mid_stream_frees_its_stream(daemon, client):
    script = f"""
import relayd, relayd.study.channels as c
stream = relayd.Client({daemon.address!r}).stream()
for slot, _ in zip(c.fading_slots(3276), range(100_000)):
    stream.solve(*slot)
"""
    answered = requests_total("StreamSlots", "OK")
    before = daemon.scrape()[answered]
    with subprocess.Popen([sys.executable, "-c", script]) as victim:
        try:
            wait_until(lambda: daemon.scrape()[answered] > before + 5, "the client is streaming")
        finally:
            victim.kill()
    wait_for_metric(daemon, "relayd_open_streams", 0)
    assert_others_are_served(client)


def test_a_flood_of_bad_requests_is_counted_but_barely_logged(daemon, channel, client):
    logged, start = len(daemon.log().splitlines()), time.monotonic()
    with metric_changes(daemon) as rose:
        call = channel.unary_unary(f"{SERVICE}/SolveSlot")
        flood = [call.future(b"\xff\n\x1b[2Jforged", timeout=PATIENCE) for _ in range(800)]
        assert_others_are_served(client)
        assert {each.code() for each in flood} == {StatusCode.INVALID_ARGUMENT}
    assert rose[requests_total("SolveSlot", "INVALID_ARGUMENT")] == 800
    records = [json.loads(line) for line in daemon.log().splitlines()]
    assert len(records) - logged <= 5 * (2 + (time.monotonic() - start) // 10)
    assert any("refused" in record["message"] for record in records)
    assert "forged" not in daemon.log() + str(daemon.scrape())


def occupy_every_unary_thread(channel, stub, hold):
    """Calls whose requests never come. Return once a further call has had to queue."""
    method = channel.stream_stream(f"{SERVICE}/OpenLane")
    stalled = [hold(method) for _ in range(UNARY_THREADS)]
    wait_until(lambda: stub.Solve.future(pair_request(), timeout=0.3).exception(), "calls queue")
    return stalled


def test_a_request_that_expires_in_the_queue_is_not_solved(daemon, channel, stub, hold):
    expired = requests_total("SolveSlot", "DEADLINE_EXCEEDED")
    stalled = occupy_every_unary_thread(channel, stub, hold)
    before = daemon.scrape()[expired]
    with metric_changes(daemon) as rose:
        assert refusal(stub.SolveSlot, slot_request(), timeout=1)[0] is StatusCode.DEADLINE_EXCEEDED
        # The daemon's clock for the deadline started a little after the client's.
        time.sleep(1)
        for call in stalled:
            call.close()
        wait_for_metric(daemon, expired, before + 1)
    assert rose["relayd_solve_duration_seconds_count"] == 0
    assert rose['relayd_deadline_misses_total{rpc="SolveSlot"}'] == 1


def test_the_queue_of_calls_is_bounded_and_health_is_not_in_it(daemon, channel, stub, client, hold):
    stalled = occupy_every_unary_thread(channel, stub, hold)
    calls = [stub.Solve.future(pair_request(), timeout=PATIENCE) for _ in range(MAX_UNARY_CALLS)]
    wait_until(lambda: sum(call.done() for call in calls) >= UNARY_THREADS, "some are refused")
    assert client.is_serving()
    for call in stalled:
        call.close()
    assert {call.code() for call in calls} == {StatusCode.OK, StatusCode.RESOURCE_EXHAUSTED}
    assert_others_are_served(client)


def test_health_watchers_that_come_and_go_leave_nothing_behind(daemon, client):
    with open_channel(daemon.address) as channel:
        watch = channel.unary_stream("/grpc.health.v1.Health/Watch")
        for _ in range(6):
            watchers = [watch(b"", timeout=PATIENCE) for _ in range(60)]
            for watcher in watchers:
                assert next(watcher) == b"\x08\x01"
                watcher.cancel()
    assert_others_are_served(client)


def test_idle_connections_cannot_keep_a_scraper_out(daemon):
    url = urlsplit(daemon.metrics_url)
    with ExitStack() as stack:
        idle = [
            stack.enter_context(socket.create_connection((url.hostname, url.port), PATIENCE))
            for _ in range(70)
        ]
        assert daemon.scrape()["relayd_ready"] == 1
        assert idle[0].recv(1) == b""
