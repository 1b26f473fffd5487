"""A bug behind the service must come back as INTERNAL, with its text kept in the log."""

from concurrent.futures import ThreadPoolExecutor
from types import SimpleNamespace

import grpc
import numpy as np
import pytest

import relayd
from relayd.codec import answer
from relayd.server.config.settings import Settings
from relayd.server.process.self_test import check_solver
from relayd.server.rpc.admission import Router
from relayd.server.rpc.calls import Call, RefusalError
from relayd.server.rpc.service import BeamformingService
from relayd.server.telemetry.counters import CounterPool
from relayd.study.channels import family
from relayd.v1 import beamforming_pb2 as pb
from tests.support.daemon import slot_request


def test_an_exception_is_internal_and_the_stream_goes_on(caplog):
    def broken_for_one_row(*arguments):
        response = answer(*arguments)
        if len(pb.SolveSlotResponse.FromString(response).status) == 1:
            raise KeyError("private cause")
        return response

    service = BeamformingService(Settings(), CounterPool())
    service.solver = broken_for_one_row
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


def test_a_solver_that_is_wrong_only_for_many_antennas_fails_the_self_test():
    def conjugating(*arguments):
        response = pb.SolveSlotResponse.FromString(answer(*arguments))
        if len(response.matrices) > 64 * 64:
            response.matrices = np.frombuffer(response.matrices, complex).conj().tobytes()
        return response.SerializeToString()

    with pytest.raises(ArithmeticError, match="trial slot of 64 antennas"):
        check_solver(conjugating)


def test_a_request_that_expires_while_it_is_queued_is_not_solved():
    counter_pool = CounterPool()
    service = BeamformingService(Settings(), counter_pool)
    service.solver = answer
    expired = Call(iter(()), SimpleNamespace(time_remaining=lambda: 0), is_small=True)
    with pytest.raises(RefusalError) as caught:
        service.answer_slot(slot_request().SerializeToString(), expired)
    assert caught.value.code is grpc.StatusCode.DEADLINE_EXCEEDED
    assert not counter_pool.read()["rows"].any()
