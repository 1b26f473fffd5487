"""The daemon on a host that is short of something, or set up in an unusual way."""

import os
import re
import resource
import socket
import stat
import threading
import time
import urllib.request
from contextlib import ExitStack, closing, contextmanager
from pathlib import Path

import grpc
import pytest
from grpc import StatusCode

import relayd
from relayd.cli import main
from relayd.server.config.settings import Settings
from relayd.server.process.spawn import spawn_daemon
from relayd.server.rpc.service import BeamformingService
from relayd.server.telemetry.counters import CounterPool
from relayd.study.channels import family
from relayd.v1 import beamforming_pb2 as pb
from tests.support.daemon import (
    PATIENCE,
    HeldStream,
    metric_changes,
    open_stub,
    refusal,
    requests_total,
    slot_request,
    wait_until,
)
from tests.support.hosts import serve

ODD_NAME = "a#b?c%41 d"


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return tmp_path_factory.mktemp("host")


@pytest.fixture(scope="module")
def systemd(folder):
    with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as listener:
        listener.bind(str(folder / "notify"))
        listener.settimeout(PATIENCE)
        yield listener


@pytest.fixture(scope="module")
def daemon(folder, systemd):
    """Under a small stack and a strict umask, on the IPv4 wildcard and an oddly named socket."""
    with serve(
        folder,
        *("--listen", f"0.0.0.0:0,unix:{folder / ODD_NAME}", "--metrics-listen", "0.0.0.0:0"),
        *("--allow-plaintext", "--lane-directory", folder / "lanes", "--max-memory-bytes=400MiB"),
        prefix=("sh", "-c", 'ulimit -s 256 && exec "$@"', "sh"),
        umask=0o077,
        env=os.environ | {"NOTIFY_SOCKET": systemd.getsockname()},
    ) as running:
        port, metrics_port = re.findall(r"0\.0\.0\.0:(\d+)", running.log())
        running.addresses = [f"127.0.0.1:{port}"]
        running.metrics_url = f"http://127.0.0.1:{metrics_port}/metrics"
        running.first_scrape = running.scrape()
        yield running


@contextmanager
def limited(daemon, kind, most):
    before = resource.prlimit(daemon.process.pid, kind)
    resource.prlimit(daemon.process.pid, kind, (int(most), before[1]))
    try:
        yield
    finally:
        resource.prlimit(daemon.process.pid, kind, before)


def test_systemd_hears_of_readiness_and_then_of_life(daemon, systemd):
    while systemd.recv(64) != b"READY=1":
        pass
    assert [systemd.recv(64) for _ in range(2)] == [b"WATCHDOG=1"] * 2


def test_the_trial_slots_are_not_in_the_metrics(daemon):
    counts = {v for name, v in daemon.first_scrape.items() if re.match(r"relayd_\w+_total", name)}
    assert counts == {0}


def test_64_antennas_need_no_large_ulimit(client):
    problem = family("paper", 9, antennas=64)
    with client.stream() as stream, client.lane(max_rows=9, max_antennas=64) as lane:
        for caller in (client, stream, lane):
            assert (caller.solve(*problem).matrix == relayd.solve(*problem).matrix).all()


def test_the_log_says_that_a_wildcard_takes_in_ipv6_and_the_metrics_are_there(daemon):
    if not socket.has_dualstack_ipv6():
        pytest.skip("this host has no IPv6")
    assert daemon.log().count("on every IPv4 and IPv6 address") == 2
    with relayd.Client(daemon.address.replace("127.0.0.1", "[::1]")) as client:
        assert client.is_serving()
    opener = urllib.request.build_opener(urllib.request.ProxyHandler({}))
    with opener.open(daemon.metrics_url.replace("127.0.0.1", "[::1]"), timeout=PATIENCE) as page:
        assert b"relayd_ready 1" in page.read()


@pytest.mark.usefixtures("daemon")
def test_a_socket_path_is_not_read_as_a_uri(folder, monkeypatch):
    monkeypatch.setenv("RELAYD_LISTEN", f"unix:{folder / ODD_NAME}")
    assert main(["health", "--timeout-seconds", "60"]) == 0
    assert relayd.Client(f"unix://{folder}/a%23b%3Fc%2541%20d").is_serving()


@pytest.mark.usefixtures("daemon")
def test_the_umask_does_not_lock_the_group_out_of_the_lanes(folder):
    assert stat.S_IMODE((folder / "lanes").stat().st_mode) == 0o750


def test_lanes_share_a_limit_on_their_size_which_counts_an_offer_too(stub):
    largest = pb.OpenLaneRequest(max_rows=980, max_antennas=64)
    offered = stub.OpenLane(largest).socket_path
    assert "the open lanes may take 92 MiB in all" in refusal(stub.OpenLane, largest)[1]
    with socket.socket(socket.AF_UNIX) as taker:
        taker.connect(offered)
        taker.recv(1)


def have_cpus(monkeypatch, folder, possible):
    if possible is not None:
        (folder / "possible").write_text(possible)
    monkeypatch.setattr("relayd.server.config.settings._POSSIBLE_CPUS", folder / "possible")


@pytest.mark.parametrize(("possible", "absent"), [("0-7\n", 8), ("0,2,4,6\n", 7), (None, 10**20)])
def test_lane_cpus_may_be_numbered_with_gaps(tmp_path, monkeypatch, possible, absent):
    tried = []
    have_cpus(monkeypatch, tmp_path, possible)
    monkeypatch.setattr(os, "cpu_count", lambda: 4)
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: {0, 2, 4, 6})
    monkeypatch.setattr(os, "sched_setaffinity", lambda _, cpus: tried.append(cpus))
    BeamformingService(Settings(lane_directory=tmp_path, lane_cpus=(4, 6)), CounterPool())
    assert tried == [{4}, {0, 2, 4, 6}, {6}, {0, 2, 4, 6}]
    with pytest.raises(ValueError, match=f"CPU {absent}, which this host does not have"):
        Settings(lane_directory=tmp_path, lane_cpus=(4, absent))


def test_a_lane_cpu_that_the_daemon_cannot_run_on_is_refused_at_start(tmp_path, monkeypatch):
    """To the kernel, a CPU outside the cpuset is the same as one that is absent."""
    have_cpus(monkeypatch, tmp_path, "0-99999\n")
    affinity = os.sched_getaffinity(0)
    settings = Settings(lane_directory=tmp_path, lane_cpus=(min(affinity), 99_999))
    with pytest.raises(ValueError, match="CPU 99999, which is offline or outside"):
        BeamformingService(settings, CounterPool())
    assert os.sched_getaffinity(0) == affinity


def test_no_row_blinds_the_sum_of_powers(daemon, client):
    def solve(noise_watts):
        channels = [1, 2j, -1, 0.5], [1j, 1, 2, -1]
        terminals = (relayd.Terminal(h, 10, noise_watts, 10) for h in channels)
        return client.solve(*terminals, 1)

    assert solve(1e21).status is relayd.Status.OK
    assert solve(1e21).power_watts > 1e20
    with metric_changes(daemon) as rose:
        ordinary = solve(1)
    assert rose["relayd_transmit_power_watts_sum"] == pytest.approx(ordinary.power_watts)


def test_a_call_that_gets_no_thread_is_refused_and_the_daemon_goes_on(daemon, stub, client):
    assert not stub.SolveSlot(slot_request()).error
    size = daemon.scrape()["process_virtual_memory_bytes"]
    with metric_changes(daemon) as rose, ExitStack() as stack:
        # Less than a stack. The first streams get spare threads, and stacks that libc has kept.
        with limited(daemon, resource.RLIMIT_AS, size + 4 * 2**20), pytest.raises(grpc.RpcError):  # noqa: PT012
            for _ in range(40):
                stream = stack.enter_context(closing(HeldStream(stub.StreamSlots)))
                stream.exchange(slot_request())
        assert stream.call.code() is StatusCode.RESOURCE_EXHAUSTED
        assert "cannot start a thread" in stream.call.details()
        assert client.stream().solve(*family("wide", 9)).status.min() == relayd.Status.OK
    assert rose[requests_total("StreamSlots", "RESOURCE_EXHAUSTED")] == 1


def test_out_of_descriptors_it_says_so_and_does_not_spin(daemon, client):
    def cpu_seconds():
        fields = Path(f"/proc/{daemon.process.pid}/stat").read_text().rpartition(")")[2].split()
        return (int(fields[11]) + int(fields[12])) / os.sysconf("SC_CLK_TCK")

    with limited(daemon, resource.RLIMIT_NOFILE, 3), ExitStack() as stack:
        for port in re.findall(r"0\.0\.0\.0:(\d+)", daemon.log()):
            stack.enter_context(socket.create_connection(("127.0.0.1", int(port))))
        daemon.wait_for_log("Too many open files", PATIENCE)
        before = cpu_seconds()
        time.sleep(1)
        assert cpu_seconds() - before < 0.1
    assert daemon.scrape()["relayd_ready"] == 1
    assert client.is_serving()


def test_a_daemon_that_cannot_solve_is_never_ready():
    with spawn_daemon(environment={"NUMBA_DISABLE_JIT": "1"}, wait_until_ready=False) as daemon:
        assert daemon.process.wait(PATIENCE) == 1
        assert "NUMBA_DISABLE_JIT" in daemon.log()
        assert "ready to serve" not in daemon.log()


def test_back_to_back_callers_see_a_shutdown_as_unavailable():
    def call_until_refused(address):
        with open_stub(address) as stub:
            try:
                while True:
                    stub.SolveSlot(request, timeout=PATIENCE)
                    answered.add(threading.get_ident())
            except grpc.RpcError as error:
                codes.append(error.code())

    request, answered, codes = slot_request(), set(), []
    with spawn_daemon() as daemon:
        callers = [
            threading.Thread(target=call_until_refused, args=(daemon.address,)) for _ in range(16)
        ]
        for caller in callers:
            caller.start()
        wait_until(lambda: len(answered) == len(callers), "every caller is answered")
    for caller in callers:
        caller.join()
    assert codes == [StatusCode.UNAVAILABLE] * len(callers)
    assert daemon.process.returncode == 0
