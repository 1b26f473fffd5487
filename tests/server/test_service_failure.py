"""A bug behind the service must come back as INTERNAL, with its text kept in the log."""

from concurrent.futures import ThreadPoolExecutor

import grpc
import pytest

import relayd
from relayd.server.config.settings import Settings
from relayd.server.rpc.admission import Router
from relayd.server.rpc.service import BeamformingService, Solver
from relayd.server.telemetry.counters import Tallies
from relayd.solver import solve_slot
from relayd.study.channels import family


def test_an_exception_is_internal_and_the_stream_goes_on(caplog):
    def broken_for_one_row(slot, policy, tally):
        if slot.rows == 1:
            raise KeyError("private cause")
        return solve_slot(slot, policy, tally)

    service = BeamformingService(Settings(), Tallies())
    service.solver = Solver(broken_for_one_row, *[lambda *_: None] * 2)
    server = grpc.server(ThreadPoolExecutor(1))
    service.add_to(Router(server))
    port = server.add_insecure_port("127.0.0.1:0")
    server.start()
    try:
        with relayd.Client(f"127.0.0.1:{port}") as client, client.stream() as stream:
            for caller in (client, stream):
                with pytest.raises(relayd.DaemonError) as caught:
                    caller.solve(*family("paper", 1))
                assert caught.value.code is grpc.StatusCode.INTERNAL
                assert "private cause" not in str(caught.value)
                assert len(caller.solve(*family("paper", 2)).status) == 2
    finally:
        server.stop(None)
    assert caplog.text.count("KeyError: 'private cause'") == 2
    assert service.counters["StreamSlots"].read().codes["INTERNAL"] == 1
