"""Clients that idle, stall, die or flood must not take the daemon from anyone else."""

import json
import signal
import socket
import subprocess
import sys
import time
from collections import Counter
from contextlib import ExitStack, closing
from urllib.parse import urlsplit

import pytest
from grpc import StatusCode

import relayd
from relayd.server.process.spawn import spawn_daemon
from relayd.server.rpc.service import MAX_UNARY_CALLS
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


def test_unread_large_responses_leave_no_room_for_more_until_they_are_freed(daemon, client, hold):
    large, outcomes = slot_request(1000, 64), ("OK", "RESOURCE_EXHAUSTED")

    def handled():
        return sum(daemon.scrape()[requests_total("StreamSlots", code)] for code in outcomes)

    with open_stub(daemon.address, SMALL_WINDOW) as stalled, open_stub(daemon.address) as stub:
        streams = [hold(stalled.StreamSlots) for _ in range(8)]
        for stream in streams:
            before = handled()
            stream.send(large)
            wait_until(lambda before=before: handled() > before, "the slot is handled")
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


@pytest.mark.parametrize("method", [f"{SERVICE}/SolveSlot", "/grpc.health.v1.Health/Check"])
def test_calls_whose_requests_never_arrive_hold_up_nobody(channel, stub, hold, method):
    stalled = [hold(channel.stream_stream(method)) for _ in range(40)]
    assert stub.SolveSlot(slot_request(sequence=7), timeout=10).sequence == 7
    assert channel.unary_unary("/grpc.health.v1.Health/Check")(b"", timeout=10) == b"\x08\x01"
    assert not any(each.call.done() for each in stalled)


def test_at_the_limit_of_calls_an_overdue_request_makes_way(daemon, channel, stub, client, hold):
    refused = requests_total("SolveSlot", "RESOURCE_EXHAUSTED")
    before, method = daemon.scrape()[refused], channel.stream_unary(f"{SERVICE}/SolveSlot").future
    stalled = [hold(method).call for _ in range(MAX_UNARY_CALLS + 10)]
    wait_for_metric(daemon, refused, before + 10)
    time.sleep(1)
    assert_others_are_served(client)
    wait_for_metric(daemon, refused, before + 11)
    wait_until(lambda: sum(call.done() for call in stalled) == 11, "the callers are told")
    assert {call.code() for call in stalled if call.done()} == {StatusCode.RESOURCE_EXHAUSTED}


def test_a_burst_is_counted_to_the_last_call_and_health_checks_pass(daemon, stub, client):
    request = slot_request()
    with metric_changes(daemon) as rose:
        # Stopped, the daemon meets the whole burst at once, however slow this client is.
        assert not stub.SolveSlot(request).error
        daemon.process.send_signal(signal.SIGSTOP)
        try:
            calls = [stub.SolveSlot.future(request, timeout=PATIENCE) for _ in range(5000)]
        finally:
            daemon.process.send_signal(signal.SIGCONT)
        assert client.is_serving()
        codes = Counter(call.code().name for call in calls) + Counter(OK=1)
    assert set(codes) <= {"OK", "RESOURCE_EXHAUSTED"}
    assert {code: rose[requests_total("SolveSlot", code)] for code in codes} == codes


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
