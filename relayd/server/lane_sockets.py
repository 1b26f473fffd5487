"""The sockets in `lane_directory`, each of which hands one lane to its client."""

import re
import secrets
import socket
import stat
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from relayd.server.rpc.listeners import SOCKET_MODE, remove_if_same, remove_if_stale

CONNECT_SECONDS = 10.0
_DIRECTORY_MODE = 0o750
_RANDOM_BYTES = 8
_NAME = re.compile(f"lane-[0-9a-f]{{{2 * _RANDOM_BYTES}}}")


def prepare_directory(directory: Path) -> None:
    """Make it if it is absent, and clear what a killed daemon left. OSError if it is unusable."""
    try:
        with suppress(FileExistsError):
            directory.mkdir(_DIRECTORY_MODE)
            # The umask must not lock the group out.
            directory.chmod(_DIRECTORY_MODE | directory.stat().st_mode & stat.S_ISGID)
        with listening_in(directory):
            pass
    except OSError as error:
        reason = error.strerror or error
        raise OSError(f"cannot make sockets in lane_directory {directory}: {reason}") from None
    for path in directory.absolute().glob("lane-*"):
        # Another user's socket may not be ours to remove, and does no harm.
        with suppress(OSError):
            if _NAME.fullmatch(path.name):
                remove_if_stale(path)


@contextmanager
def listening_in(directory: Path) -> Iterator[socket.socket]:
    """A socket with a new name, whose file lasts as long as the block."""
    path = directory.absolute() / f"lane-{secrets.token_hex(_RANDOM_BYTES)}"
    with socket.socket(socket.AF_UNIX) as listener:
        listener.bind(str(path))
        bound = path.lstat()
        try:
            # Nobody can connect before `listen`, so the mode is never looser than this.
            path.chmod(SOCKET_MODE)
            listener.listen(1)
            listener.settimeout(CONNECT_SECONDS)
            yield listener
        finally:
            remove_if_same(path, bound)
