import json
import tempfile
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager

import grpc
import numpy as np
import pytest
from grpc_health.v1 import health, health_pb2, health_pb2_grpc

import relayd
from relayd.server.process.spawn import spawn_daemon
from relayd.v1 import beamforming_pb2_grpc
from tests.support.commands import run_relayd
from tests.support.daemon import SERVICE, open_stub, requests_total

QUICK = ("--slots", 20, "--rows", 30, "--timeout-seconds", 60)


def test_every_transport_is_measured_and_verified():
    with (
        tempfile.TemporaryDirectory() as directory,
        spawn_daemon("--lane-directory", directory, "--max-power-watts", 20) as daemon,
    ):
        flags = ("--period-seconds", 0.02, "--deadline-seconds", 60, "--json")
        outcome = run_relayd("bench", "--daemon", daemon.address, *QUICK, *flags)
        metrics = daemon.scrape()
    results = json.loads(outcome.out)["results"]
    assert outcome.code == 0
    assert [result["transport"] for result in results] == ["solve", "slot", "stream", "lane"]
    for result, rpc in zip(results, ("Solve", "SolveSlot", "StreamSlots", "Lane"), strict=True):
        assert (result["errors"], result["deadline_misses"], result["dropped"]) == ({}, 0, 0)
        assert 0 < result["latency_seconds"]["p50"] <= result["latency_seconds"]["max"]
        assert metrics[requests_total(rpc, "OK")] > 20


def test_the_table_skips_a_lane_that_is_off_unless_it_is_asked_for(daemon):
    outcome = run_relayd("bench", "--daemon", daemon.address, *QUICK, "--deadline-seconds", 1e-9)
    assert outcome.code == 0
    assert outcome.out.count("100.00%") == 3
    assert "skipping the lane" in outcome.err
    outcome = run_relayd("bench", "--daemon", daemon.address, "--transport", "lane")
    assert outcome.code == 1
    assert "lane_directory" in outcome.err


def test_other_results_are_kept_when_every_lane_is_taken():
    with (
        tempfile.TemporaryDirectory() as directory,
        spawn_daemon("--lane-directory", directory, "--max-lanes", 1) as daemon,
        relayd.Client(daemon.address) as client,
        client.lane(max_rows=1, max_antennas=1),
    ):
        outcome = run_relayd("bench", "--daemon", daemon.address, *QUICK, "--json")
    assert len(json.loads(outcome.out)["results"]) == 3
    assert "max_lanes" in outcome.err


def test_an_overload_is_dropped_and_counted_as_missed(daemon):
    flags = ("--transport", "stream", "--slots", 2000, "--period-seconds", 1e-7, "--json")
    (result,) = json.loads(run_relayd("bench", "--daemon", daemon.address, *flags).out)["results"]
    assert 1000 < result["dropped"] <= result["deadline_misses"]


@contextmanager
def faulty_proxy(daemon, spoil):
    class Proxy(beamforming_pb2_grpc.BeamformingServiceServicer):
        def SolveSlot(self, request, context):  # noqa: N802
            response = stub.SolveSlot(request)
            spoil(response, context)
            return response

    server, probe = grpc.server(ThreadPoolExecutor(2)), health.HealthServicer()
    probe.set(SERVICE[1:], health_pb2.HealthCheckResponse.SERVING)
    health_pb2_grpc.add_HealthServicer_to_server(probe, server)
    beamforming_pb2_grpc.add_BeamformingServiceServicer_to_server(Proxy(), server)
    port = server.add_insecure_port("127.0.0.1:0")
    with open_stub(daemon.address) as stub:
        server.start()
        yield f"127.0.0.1:{port}"
        server.stop(0).wait()


def weaken(response, _):
    response.matrices = (np.frombuffer(response.matrices, "<c8") * 0.999).tobytes()


@pytest.mark.parametrize(
    ("spoil", "cause"),
    [
        (weaken, "an OK row misses its target"),
        (lambda response, _: setattr(response, "status", b"\2" * 30), "a row has the wrong status"),
        (
            lambda response, _: setattr(response, "sequence", 99),
            "the answer is for another request",
        ),
        (lambda _, context: context.abort(grpc.StatusCode.INTERNAL, "no"), "INTERNAL: no"),
    ],
)
def test_a_wrong_answer_fails_the_run(daemon, spoil, cause):
    with faulty_proxy(daemon, spoil) as address:
        flags = ("--transport", "slot", "--period-seconds", 0.02)
        outcome = run_relayd("bench", "--daemon", address, *QUICK, *flags)
    assert outcome.code == 1
    assert f"slot: 20 x {cause}" in outcome.out


@pytest.mark.parametrize("flag", ["--rows", "--antennas", "--slots", "--period-seconds"])
def test_a_bad_value_is_named(daemon, flag):
    outcome = run_relayd("bench", "--daemon", daemon.address, flag, 0)
    assert outcome.code == 2
    assert flag in outcome.err
