"""Lanes on another Python, when they fail, and when their daemon or client goes."""

import os
import socket
from contextlib import closing, contextmanager
from pathlib import Path

import pytest

import relayd
from relayd.server.lane_sockets import prepare_directory
from relayd.server.process.spawn import spawn_daemon
from tests.lane.test_life import assert_works
from tests.support.commands import run_relayd
from tests.support.daemon import (
    PATIENCE,
    HeldStream,
    open_stub,
    requests_total,
    slot_request,
    wait_for_metric,
    wait_until,
)
from tests.support.hosts import failure, on_a_socket, serve

# What a Python that was built against an old C library lacks, as conda-forge's does.
OLD_BUILD = """
import fcntl, os
for module in (fcntl, os):
    for name in dir(module):
        if "SEAL" in name or name.startswith(("memfd_", "MFD_")):
            delattr(module, name)
"""
FAILS_FOR_13_ROWS = """
import relayd.lane.region as r
create = r.create_region
r.create_region = lambda lane: create(None if lane.max_rows == 13 else lane)
"""


@contextmanager
def taken(path):
    """Take a lane as a bare client would. Yield its connection and its memory's descriptor."""
    with socket.socket(socket.AF_UNIX) as connection:
        connection.connect(path)
        (descriptor,) = socket.recv_fds(connection, 1, 1)[1]
        try:
            yield connection, descriptor
        finally:
            os.close(descriptor)


def allocated(descriptor):
    return os.fstat(descriptor).st_blocks * 512


def test_a_python_without_memfd_has_lanes_and_no_lanes_failure_ends_it(directory, tmp_path):
    flags = *on_a_socket(tmp_path), "--lane-directory", directory, "--max-lanes", 2
    with (
        serve(tmp_path, *flags, code=OLD_BUILD + FAILS_FOR_13_ROWS) as daemon,
        relayd.Client(daemon.address, timeout_seconds=PATIENCE) as client,
        client.lane(max_rows=20, max_antennas=4) as lane,
    ):
        with pytest.raises(relayd.DaemonError, match="its log has the cause"):
            client.lane(max_rows=13, max_antennas=4)
        daemon.wait_for_log("a lane failed", PATIENCE)
        assert_works(lane)
        assert client.is_serving()


def test_a_host_that_cannot_have_lanes_is_found_out_at_start(directory, tmp_path):
    code = "import relayd.lane.region as r; r._MFD_ALLOW_SEALING = 0"
    status, log = failure(code, "serve", *on_a_socket(tmp_path), "--lane-directory", directory)
    assert status == 1
    assert "a trial lane failed; unset lane_directory" in log
    assert "ready to serve" not in log


def test_the_pages_are_freed_though_another_process_holds_the_descriptor(lane_daemon, client):
    with taken(client._offer_lane(3276, 4)) as (connection, descriptor):
        assert allocated(descriptor) > 2**20
        connection.shutdown(socket.SHUT_RDWR)
        wait_for_metric(lane_daemon, "relayd_open_lanes", 0)
        assert allocated(descriptor) <= os.sysconf("SC_PAGESIZE")


def test_after_a_kill_the_client_frees_the_pages_and_a_start_clears_the_sockets(directory):
    with (
        spawn_daemon("--lane-directory", directory) as killed,
        relayd.Client(killed.address, timeout_seconds=PATIENCE) as client,
    ):
        lane = client.lane(max_rows=3276, max_antennas=4)
        files = Path(f"/proc/{killed.process.pid}/fd").iterdir()
        held = next(file for file in files if "relayd-lane" in str(file.readlink())).open("rb")
        pending = Path(client._offer_lane(1, 1))
        killed.process.kill()
    with held:
        assert allocated(held.fileno()) > 2**20
        lane.close()
        assert allocated(held.fileno()) <= os.sysconf("SC_PAGESIZE")
    assert pending.exists()
    with spawn_daemon("--lane-directory", directory, wait_until_ready=False):
        assert not pending.exists()


def test_a_start_leaves_another_daemons_offer_and_other_files_alone(directory, client):
    offered = client._offer_lane(1, 1)
    notes = directory / f"lane-{'0' * 16}"
    notes.write_text("keep me")
    prepare_directory(directory)
    assert notes.read_text() == "keep me"
    notes.unlink()
    with taken(offered) as (_, descriptor):
        assert os.pread(descriptor, 4, 0) == b"RLAN"


def test_a_lane_is_served_until_the_streams_have_drained(directory):
    flags = "--lane-directory", directory, "--shutdown-grace-seconds", PATIENCE
    with (
        spawn_daemon(*flags) as daemon,
        relayd.Client(daemon.address, timeout_seconds=PATIENCE) as client,
        client.lane(max_rows=20, max_antennas=4) as lane,
        open_stub(daemon.address, ("grpc.http2.bdp_probe", 0)) as stub,
        closing(HeldStream(stub.StreamSlots)) as unread,
    ):
        # The drain lasts until this response is read.
        unread.send(slot_request(32760))
        wait_for_metric(daemon, requests_total("StreamSlots", "OK"), 1)
        daemon.process.terminate()
        wait_until(lambda: not client.is_serving(), "the daemon is stopping")
        for new in (client.stream, lambda: client.lane(max_rows=1, max_antennas=1)):
            with pytest.raises(relayd.DaemonError, match="UNAVAILABLE"):
                new()
        assert_works(lane)
        assert len(next(unread.call).status) == 32760
        assert daemon.process.wait(PATIENCE) == 0


@pytest.mark.usefixtures("client")
def test_relayd_lane_finds_the_daemon_as_relayd_health_does(lane_daemon, monkeypatch):
    monkeypatch.setenv("RELAYD_LISTEN", lane_daemon.address)
    code, out, _ = run_relayd("lane", "--timeout-seconds", PATIENCE)
    assert code == 0
    with taken(out.strip()):
        assert lane_daemon.scrape()["relayd_open_lanes"] == 1
