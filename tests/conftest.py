import pytest

import relayd
from relayd.server.process.spawn import spawn_daemon


@pytest.fixture(scope="session")
def daemon():
    """A real daemon with default settings. Tests share it, so compare its metrics by difference."""
    with spawn_daemon() as running:
        yield running


@pytest.fixture
def client(daemon):
    with relayd.Client(daemon.address, timeout_seconds=60) as connected:
        yield connected
