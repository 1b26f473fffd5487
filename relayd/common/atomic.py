"""Write a file so that a failure leaves whatever was there before."""

import os
import secrets
from collections.abc import Collection, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import BinaryIO

from relayd.common.text import printable


def check_destination(path: Path, suffixes: Collection[str]) -> None:
    """Refuse now what would fail only after a long run."""
    name = printable(str(path))
    if path.suffix.casefold() not in suffixes:
        raise ValueError(f"{name}: the name must end in one of {', '.join(suffixes)}")
    if path.exists() and not path.is_file():
        raise ValueError(f"{name} is not a regular file")
    folder = path.resolve().parent
    if not folder.is_dir():
        raise FileNotFoundError(f"{name}: there is no folder {printable(str(folder))}")
    if not os.access(folder, os.W_OK) or (path.exists() and not os.access(path, os.W_OK)):
        raise PermissionError(f"{name} is not writable")


@contextmanager
def replacing(path: Path) -> Iterator[BinaryIO]:
    """A new file, which takes the place of `path` once it is complete."""
    target = path.resolve()
    temporary = target.with_name(f".relayd-{secrets.token_hex(8)}")
    try:
        with temporary.open("xb") as file:
            if target.exists():
                temporary.chmod(target.stat().st_mode)
            yield file
            file.flush()
            os.fsync(file.fileno())
        temporary.replace(target)
    except OSError as error:
        raise OSError(printable(f"cannot write {path}: {error.strerror or error}")) from None
    finally:
        temporary.unlink(missing_ok=True)
