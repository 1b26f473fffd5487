"""Every use of grpcio's private and experimental parts, none of which a release need keep.

Most would fail in silence, or only under overload, so tests/server/test_grpc_private.py tries each.
"""

import sys
import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import AbstractContextManager
from typing import Any

from grpc import StatusCode, _server


def cancel_with_status(context: Any, code: StatusCode, details: str) -> None:
    """The public `cancel` takes no status, and a client does not retry CANCELLED."""
    context._rpc_event.call.cancel(code.value[0], details)


def call_lock(context: Any) -> AbstractContextManager[object]:
    """The lock that gRPC's polling thread takes to hand this call a message."""
    lock: AbstractContextManager[object] = context._state.condition
    return lock


def is_waiting_for_events(polling_thread: threading.Thread) -> bool:
    """Whether gRPC's polling thread is in its outermost loop, and not handling an event."""
    frame = sys._current_frames().get(polling_thread.ident or 0)
    return frame is not None and frame.f_code is _server._serve.__code__


def run_in_pool(handler: Any, pool: ThreadPoolExecutor) -> None:
    """Have gRPC submit the handler's calls to `pool`, in place of the server's one pool."""
    handler.experimental_thread_pool = pool


def pass_send_function(handler: Any) -> None:
    """Have gRPC give a streaming handler a function that sends, and expect no generator of it."""
    handler.experimental_non_blocking = True
