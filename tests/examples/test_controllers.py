"""Run the example controllers against the daemon, directly and through a proxy that spoils it."""

import re
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager

import grpc
import numpy as np
import pytest

from relayd.v1.beamforming_pb2_grpc import (
    BeamformingServiceServicer,
    add_BeamformingServiceServicer_to_server,
)
from tests.support.daemon import metric_changes, open_stub, requests_total
from tests.support.needs import ROOT, need_tool


@pytest.fixture(scope="module", params=["python", "cpp"])
def controller(request, tmp_path_factory):
    command = [sys.executable, ROOT / "examples" / "python" / "controller.py"]
    if request.param == "cpp":
        cmake, build = need_tool("cmake"), tmp_path_factory.mktemp("cpp")
        need_tool("grpc_cpp_plugin")
        source = ROOT / "examples" / "cpp"
        subprocess.run([cmake, "-S", source, "-B", build, "-DCMAKE_CXX_FLAGS=-Werror"], check=True)
        subprocess.run([cmake, "--build", build, "--parallel", "2"], check=True)
        command = [build / "controller"]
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
