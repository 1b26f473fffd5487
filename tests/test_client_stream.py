"""Pipelining, deadlines and ending a stream."""

import os
import signal
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager

import grpc
import numpy as np
import pytest

import relayd
from relayd import Terminal
from relayd.study.channels import family
from tests.support.daemon import wait_for_metric


def asking(target_db, rows=3):
    """A slot whose answer shows which request it belongs to."""
    h1, h2 = np.tile([[[1.0, 0]], [[0, 1.0]]], (rows, 1))
    return Terminal(h1, 1e4, 1, target_db), Terminal(h2, 1e4, 1, target_db), 1


def target_of(solution):
    return round(solution.sinr1_db[0], 3)


@contextmanager
def frozen(daemon):
    daemon.process.send_signal(signal.SIGSTOP)
    os.waitpid(daemon.process.pid, os.WUNTRACED)
    try:
        yield
    finally:
        daemon.process.send_signal(signal.SIGCONT)


def test_pipelined_slots_come_back_in_order_with_errors_in_their_place(client):
    with client.stream() as stream:
        for slot in (asking(1), (*asking(2)[:2], -1), asking(3, rows=0), asking(4)):
            stream.send(*slot)
        with pytest.raises(ValueError, match="receive"):
            stream.solve(*asking(5))
        assert target_of(stream.receive()) == 1
        with pytest.raises(ValueError, match="relay_noise_watts must be positive"):
            stream.receive()
        assert stream.receive().matrix.shape == (0, 2, 2)
        assert target_of(stream.receive()) == 4
        with pytest.raises(ValueError, match="nothing to receive"):
            stream.receive()


def test_a_caller_may_reuse_its_arrays_after_send(client):
    problem = family("paper", 100)
    expected = relayd.solve(*problem)
    with client.stream() as stream:
        stream.send(*problem)
        problem.terminal1.channel[:] = 0
        np.testing.assert_array_equal(stream.receive().matrix, expected.matrix)


def test_one_thread_may_send_while_another_receives(client):
    targets = [n / 8 for n in range(200)]
    with client.stream() as stream, ThreadPoolExecutor(1) as receiver:
        answers = []
        for target in targets:
            stream.send(*asking(target))
            answers.append(receiver.submit(stream.receive))
        assert [target_of(answer.result()) for answer in answers] == targets


def test_a_late_answer_is_never_taken_for_the_next_slots(daemon, client):
    with client.stream() as stream:
        with frozen(daemon):
            for target in (1, 2):
                with pytest.raises(relayd.DaemonError) as caught:
                    stream.solve(*asking(target), timeout_seconds=0.05)
                assert caught.value.code is grpc.StatusCode.DEADLINE_EXCEEDED
        assert target_of(stream.solve(*asking(3))) == 3


def test_a_stream_ends_when_it_is_closed_or_dropped(daemon, client):
    closed, dropped = client.stream(), client.stream()
    wait_for_metric(daemon, "relayd_open_streams", 2)
    closed.close()
    del dropped
    wait_for_metric(daemon, "relayd_open_streams", 0)
    with pytest.raises(relayd.DaemonError, match="the stream is closed"):
        closed.send(*asking(1))
