import json
import tempfile
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager

import grpc
import numpy as np
import pytest
from grpc_health.v1 import health, health_pb2, health_pb2_grpc

import relayd
from relayd import Status
from relayd.server.process.spawn import spawn_daemon
from relayd.v1 import beamforming_pb2_grpc
from tests.support.commands import run_relayd
from tests.support.daemon import SERVICE, metric_changes, open_stub, requests_total, wait_for_metric

QUICK = ("--slots", 20, "--rows", 30, "--timeout-seconds", 60)


@pytest.fixture(scope="module")
def limited_daemon():
    """With one lane, and a power limit of its own."""
    flags = ("--max-lanes", 1, "--max-power-watts", 20)
    with (
        tempfile.TemporaryDirectory() as directory,
        spawn_daemon("--lane-directory", directory, *flags) as daemon,
    ):
        yield daemon


def bench(daemon, *flags):
    wait_for_metric(daemon, "relayd_open_lanes", 0)
    return run_relayd("bench", "--daemon", daemon.address, *QUICK, *flags)


def test_every_transport_is_measured_and_verified(limited_daemon):
    flags = ("--period-seconds", 0.02, "--deadline-seconds", 60, "--json")
    with metric_changes(limited_daemon) as metrics:
        outcome = bench(limited_daemon, *flags)
    results = json.loads(outcome.out)["results"]
    assert outcome.code == 0
    assert [result["transport"] for result in results] == ["solve", "slot", "stream", "lane"]
    for result, rpc in zip(results, ("Solve", "SolveSlot", "StreamSlots", "Lane"), strict=True):
        assert (result["errors"], result["deadline_misses"], result["dropped"]) == ({}, 0, 0)
        assert 0 < result["latency_seconds"]["p50"] <= result["latency_seconds"]["max"]
        assert metrics[requests_total(rpc, "OK")] > 20
        assert sum(result["statuses"].values()) == 20 * result["rows"]


EVERYTHING = (
    "--downlinks --interference-db 10 --csi-error 0.05 --channel-scale 0.0002 --matrix-format q15 "
    "--best-effort --return-gains --max-antenna-power-watts 40,50,60,70 --slot-policy share"
)


@pytest.mark.parametrize(
    ("flags", "status"),
    [
        (EVERYTHING, "BEST_EFFORT"),
        ("--max-slot-power-watts 100 --method exact --matrix-format complex128", "OVER_SLOT_LIMIT"),
        (
            "--antennas 2 --relay-noise-covariance 2,1j;-1j,3 --matrix-format complex64",
            "INFEASIBLE",
        ),
        ("--terminal2-csi-error 0.5 --robust-method free_sign --ignore-echo", "NO_GUARANTEE"),
        ("--max-power-watts 35dBm --channel-scale 1 --iterations 0", "OVER_POWER_LIMIT"),
    ],
)
def test_the_options_of_solve_reach_the_daemon_on_every_transport(limited_daemon, flags, status):
    outcome = bench(limited_daemon, *flags.split(), "--slots", 8, "--json")
    results = {result["transport"]: result for result in json.loads(outcome.out)["results"]}
    assert outcome.code == 0, outcome.out
    assert (
        ("solve" in results) == ("skipping solve" not in outcome.err) == ("-slot-pow" not in flags)
    )
    assert results["slot"]["statuses"][status] > 0
    for transport in ("stream", "lane"):
        assert results[transport]["statuses"] == results["slot"]["statuses"]


def test_a_pair_is_the_same_problem_as_a_slot_of_one_row(limited_daemon):
    flags = (*EVERYTHING.split(), "--max-antenna-power-watts", 0.5, "--rows", 1, "--slots", 8)
    powers = []
    for transport in ("solve", "slot"):
        with metric_changes(limited_daemon) as metrics:
            assert bench(limited_daemon, *flags, "--transport", transport).code == 0
        powers.append(metrics["relayd_transmit_power_watts_sum"])
    assert powers[0] == pytest.approx(powers[1], rel=1e-9)
    assert powers[0] > 0


@pytest.mark.parametrize(("seconds", "cut_short"), [(1e-9, 8), (60, 0)])
def test_the_slots_that_were_cut_short_and_the_floor(limited_daemon, seconds, cut_short):
    flags = "--max-antenna-power-watts", 0.5, "--slot-policy", "maximize", "--slots", 8
    flags += "--time-limit-seconds", seconds
    outcome = bench(limited_daemon, *flags, "--json")
    results = json.loads(outcome.out)["results"]
    assert (outcome.code, len(results)) == (0, 4), outcome.out
    for result in results:
        # A single row may have nothing to leave out.
        least = min(cut_short, 1) if result["rows"] == 1 else cut_short
        assert least <= result["time_limited"] <= cut_short
        assert 0 < result["floor_seconds"]["p50"] <= result["floor_seconds"]["max"]
    with metric_changes(limited_daemon) as metrics:
        table = bench(limited_daemon, *flags, "--transport", "stream").out
    assert ("stream: the time limit cut 100.0% of the slots short" in table) == bool(cut_short)
    assert "stream: the floor, which no time limit shortens, is" in table
    # The floor is measured on slots that are really cut short, whatever the flag says.
    assert metrics["relayd_time_limited_slots_total"] >= 8


def test_the_table_skips_a_lane_that_is_off_unless_it_is_asked_for(daemon):
    outcome = run_relayd("bench", "--daemon", daemon.address, *QUICK, "--deadline-seconds", 1e-9)
    assert outcome.code == 0
    assert outcome.out.count("100.00%") == 3
    assert "skipping the lane" in outcome.err
    outcome = run_relayd("bench", "--daemon", daemon.address, "--transport", "lane")
    assert outcome.code == 1
    assert "lane_directory" in outcome.err


def test_other_results_are_kept_when_every_lane_is_taken(limited_daemon):
    wait_for_metric(limited_daemon, "relayd_open_lanes", 0)
    with relayd.Client(limited_daemon.address) as client, client.lane(max_rows=1, max_antennas=1):
        outcome = run_relayd("bench", "--daemon", limited_daemon.address, *QUICK, "--json")
    assert len(json.loads(outcome.out)["results"]) == 3
    assert "max_lanes" in outcome.err


def test_an_overload_is_dropped_and_counted_as_missed(daemon):
    flags = ("--transport", "stream", "--slots", 2000, "--period-seconds", 1e-7, "--json")
    (result,) = json.loads(run_relayd("bench", "--daemon", daemon.address, *flags).out)["results"]
    assert 1000 < result["dropped"] <= result["deadline_misses"]


@contextmanager
def faulty_proxy(daemon, spoil=lambda *_: None, spoil_request=lambda _: None):
    class Proxy(beamforming_pb2_grpc.BeamformingServiceServicer):
        def SolveSlot(self, request, context):  # noqa: N802
            spoil_request(request)
            response = stub.SolveSlot(request)
            spoil(response, context)
            return response

    server = grpc.server(ThreadPoolExecutor(2))
    probe = health.HealthServicer()
    probe.set(SERVICE[1:], health_pb2.HealthCheckResponse.SERVING)
    health_pb2_grpc.add_HealthServicer_to_server(probe, server)
    beamforming_pb2_grpc.add_BeamformingServiceServicer_to_server(Proxy(), server)
    port = server.add_insecure_port("127.0.0.1:0")
    with open_stub(daemon.address) as stub:
        server.start()
        yield f"127.0.0.1:{port}"
        server.stop(0).wait()


def scale(name, dtype, factor):
    def spoil(response, _):
        setattr(response, name, (np.frombuffer(getattr(response, name), dtype) * factor).tobytes())

    return spoil


def set_status(status):
    return lambda response, _: setattr(response, "status", bytes([status]) * len(response.status))


@pytest.mark.parametrize(
    ("spoil", "cause"),
    [
        (scale("matrices", "<c8", 0.999), "an OK row misses its target"),
        (scale("sinr2_db", "<f4", 0.999), "a row's reported SINR is not its matrix's"),
        (scale("power_watts", "<f4", 0.999), "a row's reported power is not its matrix's"),
        (scale("gains", "<c16", 0.999), "a row's reported gains are not its matrix's"),
        (set_status(Status.INFEASIBLE), "a row has the wrong status"),
        (set_status(Status.NO_GUARANTEE), "a row has the wrong status"),
        (set_status(Status.OVER_SLOT_LIMIT), "a muted row has a matrix"),
        (
            lambda response, _: setattr(response, "sequence", 99),
            "the answer is for another request",
        ),
        (lambda _, context: context.abort(grpc.StatusCode.INTERNAL, "no"), "INTERNAL: no"),
    ],
)
def test_a_wrong_answer_fails_the_run(daemon, spoil, cause):
    with faulty_proxy(daemon, spoil) as address:
        flags = ("--transport", "slot", "--period-seconds", 0.02, "--return-gains")
        outcome = run_relayd("bench", "--daemon", address, *QUICK, *flags)
    assert outcome.code == 1
    assert f"slot: 20 x {cause}" in outcome.out


def forget(name):
    return lambda request: request.ClearField(name)


def forget_of_terminal(name):
    return lambda request: request.terminal2.ClearField(name)


def forget_the_interferer(request):
    request.ClearField("relay_noise_covariance")
    request.relay_noise_watts.append(1)


@pytest.mark.parametrize(
    ("flags", "spoil_request", "cause"),
    [
        ("--downlinks", forget_of_terminal("downlink"), "an OK row misses its target"),
        ("--csi-error 0.01", forget_of_terminal("csi_error"), "an OK row misses its target"),
        ("--interference-db -10", forget_the_interferer, "an OK row misses its target"),
        ("--max-power-watts 5", forget("max_power_watts"), "exceed max_power_watts"),
        ("--max-slot-power-watts 50", forget("max_slot_power_watts"), "exceed max_slot_power"),
        ("--max-antenna-power-watts 20", forget("max_antenna_power_watts"), "bad response"),
        (
            "--max-antenna-power-watts 20",
            lambda request: request.max_antenna_power_watts.__setitem__(0, 21),
            "exceed max_antenna_power_watts",
        ),
    ],
)
def test_a_daemon_that_ignores_an_option_fails_the_run(daemon, flags, spoil_request, cause):
    with faulty_proxy(daemon, spoil_request=spoil_request) as address:
        words = (*QUICK, "--transport", "slot", "--slots", 4, *flags.split())
        outcome = run_relayd("bench", "--daemon", address, *words)
    assert outcome.code == 1
    assert cause in outcome.out


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        ("--rows 0", "--rows"),
        ("--antennas 0", "--antennas"),
        ("--slots 0", "--slots"),
        ("--period-seconds 0", "--period-seconds"),
        ("--interference-db 51", "--interference-db"),
        ("--interference-db 0 --rows 65536 --antennas 64", "no transport carries"),
        ("--interference-db 0 --relay-noise-watts 0", "relay_noise_watts must be positive"),
        ("--relay-noise-covariance 1,0;0,1", "each of the 4 --antennas"),
        ("--relay-noise-covariance R", "must be a matrix"),
        ("--channel-scale 1e-6", "in 16 bits"),
        ("--terminal1-channel-scale 0.001", "for both terminals"),
        ("--best-effort", "max_power_watts"),
        ("--transport solve --max-slot-power-watts 1", "--max-slot-power-watts"),
    ],
)
def test_a_bad_value_is_named(daemon, flags, cause):
    outcome = run_relayd("bench", "--daemon", daemon.address, *flags.split())
    assert outcome.code == 2
    assert cause in outcome.err
