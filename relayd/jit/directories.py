"""Where compiled code is kept: one directory for each set of sources, versions and CPU.

No path or time enters a directory's name, so copies of one release share their entries.
"""

import hashlib
import os
import platform
import re
import shutil
import stat
import sys
import time
from contextlib import suppress
from functools import cache
from pathlib import Path

import llvmlite
import numba
import numpy as np

from relayd.jit.llvm import CPU, PORTABLE_CPU
from relayd.jit.numba_internals import setting

_PACKAGE = Path(__file__).resolve().parents[1]
_NEVER_COMPILED = {"bench", "captures", "cli", "client", "common", "server", "study"}
# Another release's directory is removed once nothing has started from it for this long.
_UNUSED_SECONDS = 30 * 24 * 3600
# Parsing every source would add a tenth of a second to each start. A string is matched so that a
# "#" in it is kept, but one that stands alone on its lines is a docstring.
_DOCSTRING = rb'\n *"""(?:(?!""").)*"""(?=\n)'
_STRING = rb'""".*?"""|"(?:\\.|[^"\\\n])*"|' + rb"'(?:\\.|[^'\\\n])*'"
_COMMENTS = re.compile(rb"%s|(?P<string>%s)|\s*#[^\n]*|\n(?=\n)" % (_DOCSTRING, _STRING), re.DOTALL)


@cache
def carried_directory() -> Path:
    """The image's kernels. They lie among the sources, and are trusted as those are."""
    return _PACKAGE / "kernels" / _name(PORTABLE_CPU or CPU)


@cache
def cache_directory() -> Path:
    """Raises OSError if it cannot be made or trusted. It may be read-only."""
    root = _root()
    directory = root / _name(CPU)
    directory.mkdir(mode=0o755, parents=True, exist_ok=True)
    found = directory.stat()
    # Loading the cache runs what is in it.
    if found.st_uid not in (0, os.geteuid()) or found.st_mode & stat.S_IWOTH:
        raise PermissionError(f"another user can write to {directory}")
    with suppress(OSError):
        os.utime(directory)
    for other in root.glob(f"kernels-{'[0-9a-f]' * 32}"):
        with suppress(OSError):
            if other != directory and time.time() - other.stat().st_mtime > _UNUSED_SECONDS:
                shutil.rmtree(other)
    return directory


def sources() -> dict[str, bytes]:
    """The text of each module that compiled code may be built from, by the module's name."""
    found = {}
    for path in sorted(_PACKAGE.glob("*/**/*.py")):
        parts = path.relative_to(_PACKAGE).with_suffix("").parts
        if parts[0] not in _NEVER_COMPILED:
            found[".".join(("relayd", *parts)).removesuffix(".__init__")] = path.read_bytes()
    return found


def _code() -> dict[str, bytes]:
    """The sources without comments, docstrings and blank lines, which change no machine code."""
    return {name: _COMMENTS.sub(_kept, b"\n" + text) for name, text in sources().items()}


def _kept(match: re.Match[bytes]) -> bytes:
    return match["string"] or b""


def _root() -> Path:
    if chosen := os.environ.get("RELAYD_CACHE_DIR"):
        return Path(chosen).absolute()
    try:
        return Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "relayd"
    except RuntimeError as error:
        raise OSError(str(error)) from None


def _name(cpu: tuple[str, str]) -> str:
    python = (sys.implementation.cache_tag, sys.abiflags, platform.machine())
    libraries = (numba.__version__, llvmlite.__version__, np.__version__)
    settings = [setting(name) for name in ("OPT", "BOUNDSCHECK")]
    text = repr((python, libraries, settings, cpu, _code()))
    return f"kernels-{hashlib.sha256(text.encode()).hexdigest()[:32]}"
