"""Starting, sharing nothing, stopping and restarting."""

import os
import re
import signal
import socket
import stat
import subprocess
import sys
from contextlib import closing
from pathlib import Path

import grpc
import pytest
from grpc import StatusCode
from grpc_health.v1 import health_pb2, health_pb2_grpc

import relayd
from relayd.cli import main
from relayd.server.process.spawn import spawn_daemon
from relayd.study.channels import family
from relayd.v1 import beamforming_pb2 as pb
from tests.support.commands import run_relayd
from tests.support.daemon import (
    PATIENCE,
    HeldStream,
    open_channel,
    open_stub,
    pair_request,
    refusal,
    requests_total,
    slot_request,
    wait_for_metric,
    wait_until,
)
from tests.support.hosts import on_a_socket, relayd_after

Health = health_pb2.HealthCheckResponse
PROBLEM = family("wide", 20)
# Followed by a shell's redirections, and then the command to run under them.
CLOSING = ("sh", "-c", 'eval exec \'"$@"\' "$0"')


def failed_start(*flags):
    command = [sys.executable, "-m", "relayd", "serve", "--metrics-listen", "off", *flags]
    result = subprocess.run(command, capture_output=True, text=True, timeout=PATIENCE)
    assert result.returncode == 1
    (line,) = result.stderr.splitlines()
    return line


def test_while_it_compiles_it_is_not_serving_and_still_stops(tmp_path, capsys):
    cold = {"RELAYD_CACHE_DIR": str(tmp_path)}
    with spawn_daemon(environment=cold, wait_until_ready=False) as daemon:
        assert main(["health", "--daemon", daemon.address, "--timeout-seconds", "60"]) == 1
        assert capsys.readouterr().out == "NOT_SERVING\n"
        assert daemon.scrape()["relayd_ready"] == 0
        with open_stub(daemon.address) as stub:
            warming = (StatusCode.UNAVAILABLE, "the daemon is warming up")
            assert refusal(stub.Solve, pair_request()) == warming
            assert refusal(stub.SolveSlot, slot_request()) == warming
        with relayd.Client(daemon.address) as client, pytest.raises(OSError, match="warming up"):
            client.stream()
        daemon.process.send_signal(signal.SIGINT)
        assert daemon.process.wait(PATIENCE) == 0
        assert "ready to serve" not in daemon.log()


def test_health_knows_the_service_by_name_and_no_other(channel):
    health = health_pb2_grpc.HealthStub(channel)
    listed = health.List(health_pb2.HealthListRequest()).statuses
    assert set(listed) == {"", "relayd.v1.BeamformingService"}
    for name in listed:
        assert health.Check(health_pb2.HealthCheckRequest(service=name)).status == Health.SERVING
    unknown = health_pb2.HealthCheckRequest(service="other")
    assert refusal(health.Check, unknown)[0] is StatusCode.NOT_FOUND
    assert next(health.Watch(unknown)).status == Health.SERVICE_UNKNOWN


def test_a_port_in_use_is_never_shared(daemon):
    port = daemon.address.rpartition(":")[2]
    for address in (daemon.address, f"localhost:{port}"):
        line = failed_start("--listen", address)
        assert line == f"relayd serve: cannot listen on {address}: Address already in use"
    metrics = daemon.metrics_url.split("/")[2]
    assert metrics in failed_start("--listen", "127.0.0.1:0", "--metrics-listen", metrics)


def test_a_socket_path_that_cannot_be_used_is_named_and_left_alone(tmp_path):
    (tmp_path / "notes").write_text("keep me")
    assert "is not a socket" in failed_start("--listen", f"unix:{tmp_path}/notes")
    assert (tmp_path / "notes").read_text() == "keep me"
    assert "No such file or directory" in failed_start("--listen", f"unix:{tmp_path}/absent/s")


def test_a_stopping_daemon_removes_its_own_sockets_and_nothing_in_their_place(tmp_path):
    own, link, file, taken, gone = paths = [tmp_path / name for name in "abcde"]
    flags = "--listen", ",".join(f"unix:{path}" for path in paths), "--lane-directory", tmp_path
    with socket.socket(socket.AF_UNIX) as successor:
        with spawn_daemon(*flags) as daemon, open_stub(daemon.address) as stub:
            offer = Path(stub.OpenLane(pb.OpenLaneRequest(max_rows=1, max_antennas=4)).socket_path)
            for path in (link, file, taken, gone, offer):
                path.unlink()
            link.symlink_to(taken)
            offer.symlink_to(own)
            file.write_text("keep me")
            successor.bind(str(taken))
        assert daemon.process.returncode == 0
        assert set(tmp_path.iterdir()) == {link, file, taken, offer}


def test_it_serves_and_stops_with_its_standard_streams_closed(tmp_path):
    address = f"unix:{tmp_path}/s"
    command = [*CLOSING, "<&- >&- 2>&-", *relayd_after("", "serve", *on_a_socket(tmp_path))]
    with subprocess.Popen(command) as process:

        def is_serving():
            assert process.poll() is None
            return run_relayd("health", "--daemon", address).code == 0

        try:
            wait_until(is_serving, "the daemon serves")
            # A library's message would corrupt a connection that had one of these numbers.
            streams = {Path(f"/proc/{process.pid}/fd/{number}").readlink() for number in range(3)}
            assert streams == {Path(os.devnull)}
        finally:
            process.terminate()
    assert process.returncode == 0


def test_with_standard_error_closed_a_mistake_is_not_printed_as_output():
    command = [*CLOSING, "2>&-", *relayd_after("", "serve", "--check", "--iterations=many")]
    done = subprocess.run(command, capture_output=True, timeout=PATIENCE)
    assert (done.returncode, done.stdout) == (2, b"")


def test_after_a_kill_the_stale_socket_is_replaced_and_the_same_clients_work(tmp_path):
    path = tmp_path / "s"
    with spawn_daemon("--listen", "127.0.0.1:0", "--listen", f"unix:{path}") as first:
        assert stat.S_IMODE(path.stat().st_mode) == 0o660
        assert "Address already in use" in failed_start("--listen", f"unix:{path}")
        clients = [relayd.Client(address, timeout_seconds=PATIENCE) for address in first.addresses]
        expected, _ = (client.solve(*PROBLEM).matrix for client in clients)
        stream = clients[0].stream()
        first.process.kill()
    assert path.exists()
    for lost in (clients[0], stream, stream):
        with pytest.raises(relayd.DaemonError) as caught:
            lost.solve(*PROBLEM)
        assert caught.value.code is StatusCode.UNAVAILABLE

    with spawn_daemon("--listen", ",".join(first.addresses)) as second:
        for client in clients:
            with client, client.stream() as stream:
                assert (client.solve(*PROBLEM).matrix == expected).all()
                assert (stream.solve(*PROBLEM).matrix == expected).all()
    assert second.process.returncode == 0
    assert not path.exists()


def test_sigterm_reports_not_serving_finishes_work_and_ends_streams():
    with (
        spawn_daemon("--shutdown-grace-seconds", PATIENCE) as daemon,
        open_channel(daemon.address) as channel,
        open_stub(daemon.address) as stub,
        open_stub(daemon.address, ("grpc.http2.bdp_probe", 0)) as slow_stub,
        closing(HeldStream(stub.StreamSlots)) as idle,
        closing(HeldStream(slow_stub.StreamSlots)) as slow,
    ):
        health = health_pb2_grpc.HealthStub(channel)
        watch = health.Watch(health_pb2.HealthCheckRequest())
        assert next(watch).status == Health.SERVING
        assert not idle.exchange(slot_request()).error
        # This response cannot be written until it is read, so it is in flight at the signal.
        slow.send(slot_request(32760))
        wait_for_metric(daemon, requests_total("StreamSlots", "OK"), 2)

        daemon.process.terminate()
        assert next(watch).status == Health.NOT_SERVING
        assert health.Check(health_pb2.HealthCheckRequest()).status == Health.NOT_SERVING
        assert daemon.scrape()["relayd_ready"] == 0
        assert len(next(slow.call).matrices) == 32760 * 128
        for call in (watch, idle.call, slow.call):
            with pytest.raises(grpc.RpcError):
                next(call)
            assert call.code() is StatusCode.UNAVAILABLE
            assert call.details() == "the daemon is shutting down"
        assert daemon.process.wait(PATIENCE / 2) == 0
        levels = {re.fullmatch(r"\S+ (\w+) .+", line)[1] for line in daemon.log().splitlines()}
        assert levels == {"info"}


def test_neither_a_stalled_nor_a_busy_client_can_hold_up_a_shutdown():
    with (
        spawn_daemon("--shutdown-grace-seconds", 2) as daemon,
        open_stub(daemon.address, ("grpc.http2.bdp_probe", 0)) as stub,
        closing(HeldStream(stub.StreamSlots)) as stalled,
        relayd.Client(daemon.address, timeout_seconds=PATIENCE) as client,
        client.stream() as busy,
    ):
        stalled.send(slot_request(32760))
        wait_for_metric(daemon, requests_total("StreamSlots", "OK"), 1)
        daemon.process.terminate()
        with pytest.raises(relayd.DaemonError) as caught:
            wait_until(lambda: busy.solve(*PROBLEM) is None, "the stream is ended")
        assert caught.value.code is StatusCode.UNAVAILABLE
        assert daemon.process.wait(PATIENCE) == 0


def test_frequent_keepalive_pings_are_tolerated(daemon):
    host, port = daemon.address.split(":")
    settings, ping = b"\0\0\0\4\0\0\0\0\0", b"\0\0\x08\6\0\0\0\0\0" + bytes(8)
    with socket.create_connection((host, int(port)), PATIENCE) as connection:
        connection.sendall(b"PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n" + settings)
        reader = connection.makefile("rb")
        for _ in range(10):
            connection.sendall(ping)
            while (header := reader.read(9))[3:5] != b"\6\1":
                assert header[3:4] not in (b"", b"\7"), "the daemon sent GOAWAY"
                reader.read(int.from_bytes(header[:3]))
            reader.read(8)
