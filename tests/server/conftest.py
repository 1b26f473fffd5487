import pytest

from tests.support.daemon import open_channel, open_stub


@pytest.fixture
def stub(daemon):
    with open_stub(daemon.address) as connected:
        yield connected


@pytest.fixture
def channel(daemon):
    with open_channel(daemon.address) as connected:
        yield connected
