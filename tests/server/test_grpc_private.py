"""Each private or experimental part of grpcio that the daemon relies on, under its own name."""

import re
import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing, contextmanager
from queue import Empty, SimpleQueue

import grpc
import pytest

from relayd.server.rpc import grpc_private
from tests.support.daemon import PATIENCE, HeldStream, open_channel, wait_until
from tests.support.needs import ROOT


@contextmanager
def calling(handler):
    """Yield an open stream to a bare grpcio server that has this one handler."""
    server = grpc.server(ThreadPoolExecutor(1))
    methods = {"Call": grpc.stream_stream_rpc_method_handler(handler)}
    server.add_registered_method_handlers("Test", methods)
    port = server.add_insecure_port("127.0.0.1:0")
    server.start()
    try:
        with (
            open_channel(f"127.0.0.1:{port}") as channel,
            closing(HeldStream(channel.stream_stream("/Test/Call"))) as stream,
        ):
            yield stream
    finally:
        server.stop(None)


@pytest.fixture
def echo():
    """An open stream to an echo, and the server's context for it."""
    contexts = SimpleQueue()

    def handler(requests, context):
        contexts.put(context)
        yield from requests

    with calling(handler) as stream:
        yield stream, contexts.get(timeout=PATIENCE)


def test_rpc_event_call_cancel_takes_a_status(echo):
    stream, context = echo
    grpc_private.cancel_with_status(context, grpc.StatusCode.RESOURCE_EXHAUSTED, "why")
    assert stream.call.code() is grpc.StatusCode.RESOURCE_EXHAUSTED
    assert stream.call.details() == "why"


def test_state_condition_holds_up_a_calls_messages(echo):
    stream, context = echo
    answers = SimpleQueue()
    with grpc_private.call_lock(context):
        threading.Thread(target=lambda: answers.put(stream.exchange(b"ping"))).start()
        with pytest.raises(Empty):
            answers.get(timeout=0.2)
    assert answers.get(timeout=PATIENCE) == b"ping"


def test_serve_is_the_polling_threads_outermost_loop():
    others = set(threading.enumerate())
    server = grpc.server(ThreadPoolExecutor(1))
    server.start()
    try:
        (polling,) = set(threading.enumerate()) - others
        wait_until(lambda: grpc_private.is_waiting_for_events(polling), "it is seen waiting")
        assert not grpc_private.is_waiting_for_events(threading.current_thread())
    finally:
        server.stop(None)


def test_experimental_thread_pool_chooses_the_thread():
    def handler(requests, context):
        yield threading.current_thread().name.encode()

    grpc_private.run_in_pool(handler, ThreadPoolExecutor(1, "chosen"))
    with calling(handler) as stream:
        assert next(stream.call).startswith(b"chosen")


def test_experimental_non_blocking_passes_a_send_function():
    def handler(requests, context, send):
        send(b"sent")
        send(None)

    grpc_private.pass_send_function(handler)
    with calling(handler) as stream:
        assert list(stream.call) == [b"sent"]


def test_no_other_module_uses_them():
    private = re.compile(r"\._rpc_event\b|\._state\b|\.experimental_|grpc\._|from grpc import _")
    users = {
        path.name
        for folder in ("server", "client", "wire", "bench")
        for path in (ROOT / "relayd" / folder).rglob("*.py")
        if private.search(path.read_text(encoding="utf-8"))
    }
    assert users == {"grpc_private.py"}
