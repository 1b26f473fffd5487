"""How a call to a daemon fails."""

import math
import os
import re
import threading
from numbers import Real
from typing import Any

import grpc

from relayd.model.fields import REVISION
from relayd.model.slot import Slot

_CLOSED_BY_PEER = re.compile(r"failed to connect.*(Socket closed|reset by peer|Broken pipe)")
# gRPC reads a deadline that overflows as one that has passed. This is three years.
_MAX_TIMEOUT_SECONDS = min(threading.TIMEOUT_MAX, 1e8)


class DaemonError(OSError):
    """The daemon could not be reached, was too late, or could not take the call.

    Attributes:
        code: The `grpc.StatusCode`, such as UNAVAILABLE or DEADLINE_EXCEEDED.
    """

    def __init__(self, code: grpc.StatusCode, message: str) -> None:
        super().__init__(message)
        self.code = code

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self.code, str(self))


def failure(address: str, code: grpc.StatusCode, details: str | None) -> Exception:
    """The exception for a call that ended with `code`. A bad call is a ValueError, as locally."""
    if code is grpc.StatusCode.INVALID_ARGUMENT:
        return ValueError(details)
    # A failed handshake looks like this from either side of a TLS mismatch.
    if code is grpc.StatusCode.UNAVAILABLE and _CLOSED_BY_PEER.search(details or ""):
        details = f"{details}; if it uses TLS, check tls_ca, tls_cert and tls_key"
    return DaemonError(code, f"the daemon at {address}: {code.name}: {details}")


def check_understood(address: str, slot: Slot, revision: int) -> None:
    """A daemon skips the fields that it does not know, and so would answer another problem."""
    if revision < REVISION and (unknown := slot.newer_than(revision)):
        details = f"it is too old to understand {', '.join(unknown)}; upgrade it"
        raise failure(address, grpc.StatusCode.UNIMPLEMENTED, details)


def check_owner(kind: str, owner: int) -> None:
    """Processes that shared a lane or a stream would take each other's answers."""
    if os.getpid() != owner:
        raise ValueError(f"the {kind} belongs to process {owner}; after a fork, open a new one")


def check_timeout(seconds: float) -> float:
    if not isinstance(seconds, Real) or math.isnan(seconds) or seconds <= 0:
        raise ValueError(f"timeout_seconds must be a positive number, not {seconds!r}")
    return min(float(seconds), _MAX_TIMEOUT_SECONDS)
