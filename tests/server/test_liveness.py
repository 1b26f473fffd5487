"""The daemon exits when it is deaf, and only then."""

import pytest

import relayd
from relayd.cli import main
from tests.support.daemon import PATIENCE, wait_until
from tests.support.daemon_tls import SERVER_NAME, Authority, write_files
from tests.support.hosts import on_a_socket, serve

# Five seconds of a still clock become half a second.
IMPATIENT = "import relayd.server.daemon as d; d._TICK_SECONDS = 0.05\n"
# As under gVisor, where an idle thread never uses up a whole tick. Each verdict is logged.
STILL_CLOCK = """
import time, relayd.server.process.liveness as l
time.clock_gettime_ns = lambda clock: 0
is_stuck = l.PollingMonitor._is_stuck
def logged(monitor):
    verdict = is_stuck(monitor)
    print("stuck:", verdict, file=sys.stderr, flush=True)
    return verdict
l.PollingMonitor._is_stuck = logged
"""


@pytest.fixture(params=["plain text", "TLS only"])
def listening(request, tmp_path):
    """The daemon's flags, and a client's arguments."""
    if request.param == "plain text":
        return on_a_socket(tmp_path), {}
    authority = Authority("site")
    cert, key, ca = write_files(tmp_path, *authority.issue(), authority.pem)
    flags = "--listen=127.0.0.1:0", "--metrics-listen=off", "--tls-cert", cert, "--tls-key", key
    return flags, {"tls_ca": ca, "tls_server_name": SERVER_NAME}


def test_an_idle_daemon_outlives_a_thread_clock_that_stands_still(tmp_path, listening):
    flags, tls = listening
    with serve(tmp_path, *flags, code=IMPATIENT + STILL_CLOCK) as daemon:
        before = daemon.log().count("stuck:")
        wait_until(lambda: daemon.log().count("stuck:") > before + 1, "it has judged twice more")
        assert "stuck: True" not in daemon.log()
        assert relayd.Client(daemon.address, timeout_seconds=PATIENCE, **tls).is_serving()


def test_a_daemon_whose_polling_thread_hangs_exits(tmp_path, listening):
    flags, tls = listening
    code = IMPATIENT + (
        "import signal, relayd.server.rpc.admission as a, relayd.server.process.liveness as l\n"
        "a.Pool.submit = lambda *_: signal.pause(); l._CALL_SECONDS = 0.5"
    )
    with serve(tmp_path, *flags, code=code) as daemon:
        with pytest.raises(relayd.DaemonError):
            relayd.Client(daemon.address, timeout_seconds=PATIENCE, **tls).is_serving()
        assert daemon.process.wait(PATIENCE) == 1
        assert "polling thread is stuck" in daemon.log()


def test_a_daemon_whose_polling_thread_dies_exits(tmp_path):
    code = "import relayd.server.rpc.admission as a; a.Pool.submit = None"
    with serve(tmp_path, *on_a_socket(tmp_path), code=code) as daemon:
        assert main(["health", "--daemon", daemon.address]) == 1
        assert daemon.process.wait(PATIENCE) == 1
        assert "a thread has died" in daemon.log()
