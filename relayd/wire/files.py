"""Read one of the operator's small files, and not all of whatever a mistyped path leads to."""

from pathlib import Path

from relayd.wire.limits import MIB


def read_small_file(path: Path, kind: str) -> bytes:
    try:
        with path.open("rb") as file:
            data = file.read(MIB + 1)
    except OSError as error:
        raise ValueError(f"cannot read {path}: {error.strerror}") from None
    if len(data) > MIB:
        raise ValueError(f"{path} is over 1 MiB, which is too large for {kind}")
    return data
