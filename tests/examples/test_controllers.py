"""Run the example controllers against the daemon, directly and through a proxy that spoils it."""

import re
import shlex
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager

import grpc
import numpy as np
import pytest

from relayd.server.process.spawn import spawn_daemon
from relayd.v1.beamforming_pb2_grpc import (
    BeamformingServiceServicer,
    add_BeamformingServiceServicer_to_server,
)
from tests.lane.test_c_client import EXAMPLE, build
from tests.support.daemon import PATIENCE, metric_changes, open_stub, requests_total, wait_until
from tests.support.needs import ROOT, need_tool


@pytest.fixture(scope="module", params=["python", "cpp"])
def command(request, tmp_path_factory):
    command = [sys.executable, ROOT / "examples" / "python" / "controller.py"]
    if request.param == "cpp":
        cmake, folder = need_tool("cmake"), tmp_path_factory.mktemp("cpp")
        need_tool("grpc_cpp_plugin")
        source = ROOT / "examples" / "cpp"
        subprocess.run([cmake, "-S", source, "-B", folder, "-DCMAKE_CXX_FLAGS=-Werror"], check=True)
        subprocess.run([cmake, "--build", folder, "--parallel", "2"], check=True)
        command = [folder / "controller"]
    return command


@pytest.fixture
def controller(command):
    return lambda address: subprocess.run([*command, address], capture_output=True, text=True)


@contextmanager
def proxy(daemon, spoil):
    """Yield the address of a server that passes each slot on, and applies `spoil` to its answer."""

    class Proxy(BeamformingServiceServicer):
        def StreamSlots(self, requests, context):  # noqa: N802
            responses = stub.StreamSlots(requests)
            context.send_initial_metadata(responses.initial_metadata())
            for response in responses:
                matrices = np.frombuffer(response.matrices, "<c8").reshape(-1, 4, 4)
                response.matrices = spoil(matrices).tobytes()
                yield response

    with open_stub(daemon.address) as stub:
        server = grpc.server(ThreadPoolExecutor(1))
        add_BeamformingServiceServicer_to_server(Proxy(), server)
        port = server.add_insecure_port("127.0.0.1:0")
        server.start()
        try:
            yield f"127.0.0.1:{port}"
        finally:
            server.stop(0).wait()


def test_it_streams_slots_and_confirms_the_target(controller, daemon):
    with metric_changes(daemon) as changes:
        done = controller(daemon.address)
    assert done.returncode == 0, done.stderr
    served = int(changes['relayd_rows_total{status="ok"}'])
    assert done.stdout == f"{served} of 27300 rows served, lowest SINR 10.000 dB\n"
    assert served > 27300 / 2
    assert changes[requests_total("StreamSlots", "OK")] == 100


@pytest.mark.parametrize(
    "spoil",
    [np.conj, np.matrix_transpose, lambda matrices: matrices * 0.999],
    ids=["conjugated", "transposed", "slightly weak"],
)
def test_it_notices_a_wrong_matrix(controller, daemon, spoil):
    with proxy(daemon, spoil) as address:
        done = controller(address)
    assert done.returncode == 1
    sinr = re.search(r"(?:lowest SINR|gives only) (\S+) dB", done.stdout + done.stderr)
    assert sinr, done.stderr
    assert float(sinr[1]) < 9.999


def through_a_restart(command, rpc, folder):
    """Kill the daemon at `folder`/s under a running controller. Return what that prints."""
    flags = "--listen", f"unix:{folder}/s", "--lane-directory", folder
    answered = requests_total(rpc, "OK")
    with (
        spawn_daemon(*flags) as first,
        subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as running,
    ):
        try:
            wait_until(lambda: first.scrape()[answered] > 1, "the controller is answered")
            first.process.kill()
            first.process.wait()
            with spawn_daemon(*flags) as second:
                printed, _ = running.communicate(timeout=PATIENCE)
                assert second.scrape()[answered] > 0
        finally:
            running.kill()
    assert running.returncode == 0
    return printed


def test_it_goes_on_after_a_restart(command, tmp_path):
    printed = through_a_restart([*command, f"unix:{tmp_path}/s", "700"], "StreamSlots", tmp_path)
    assert re.fullmatch(r"\d+ of 191100 rows served, lowest SINR 10.000 dB\n", printed)


def test_the_c_controller_goes_on_after_a_restart(tmp_path):
    flags = "--max-rows=273", f"--daemon=unix:{tmp_path}/s"
    offer = sys.executable, "-m", "relayd", "lane", *flags
    command = [build(tmp_path, EXAMPLE), "-c", shlex.join(offer)]
    assert through_a_restart(command, "Lane", tmp_path).endswith(" 0 wrong\n")


def test_a_wrong_address_is_reported(controller, tmp_path):
    done = controller(f"unix:{tmp_path}/absent")
    assert (done.returncode, done.stdout) == (1, "")
    assert "No such file or directory" in done.stderr
