import tempfile
from pathlib import Path

import pytest

import relayd
from relayd.server.process.spawn import spawn_daemon
from tests.support.daemon import PATIENCE, wait_for_metric


@pytest.fixture(scope="package")
def directory():
    """Short, because a socket's path is limited to about a hundred bytes."""
    with tempfile.TemporaryDirectory() as name:
        yield Path(name)


@pytest.fixture(scope="package")
def lane_daemon(directory):
    with spawn_daemon("--lane-directory", directory, "--max-lanes", 2) as running:
        yield running


@pytest.fixture
def client(lane_daemon):
    wait_for_metric(lane_daemon, "relayd_open_lanes", 0)
    with relayd.Client(lane_daemon.address, timeout_seconds=PATIENCE) as connected:
        yield connected


@pytest.fixture
def lane(client):
    with client.lane(max_rows=100, max_antennas=5) as opened:
        yield opened
