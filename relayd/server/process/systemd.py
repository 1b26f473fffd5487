"""Tell systemd how the daemon is, by the protocol of sd_notify."""

import os
import socket
from contextlib import suppress


class Notifier:
    """Does nothing unless NOTIFY_SOCKET is set. It keeps its socket, as descriptors may run out."""

    def __init__(self) -> None:
        path = os.environ.get("NOTIFY_SOCKET", "")
        self._path = "\0" + path[1:] if path.startswith("@") else path
        self._socket = socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) if path else None

    def send(self, state: str) -> None:
        if self._socket:
            with suppress(OSError):
                self._socket.sendto(state.encode(), socket.MSG_DONTWAIT, self._path)
