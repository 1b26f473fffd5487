"""Keep compiled code on disk, and never load any that was built from or for something else.

Numba's own check sees only the file that holds the entry point. So each combination of sources,
library versions and CPU gets a directory of its own.
"""

import hashlib
import logging
import os
import platform
import shutil
import stat
import sys
import tempfile
import time
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

import llvmlite
import llvmlite.binding
import numba
import numpy as np
from numba.core import config

from relayd.jit.llvm import CPU_FEATURES

_PACKAGE = Path(__file__).resolve().parents[1]
_COMPILED_SOURCES = (
    *("jit/*.py", "solver/**/*.py", "shortcut/*.py", "lane/*.py"),
    *("wire/*.py", "model/*.py"),
)
_PREFIX = "kernels-"
_UNUSED_SECONDS = 30 * 24 * 3600

_log = logging.getLogger(__name__)


def compile_cached(
    decorator: Any, signature: Any, function: Callable[..., Any], **options: Any
) -> Any:
    """Compile `function` now, for `signature` alone. A cache that fails only costs time."""
    directory = _directory()
    if directory is not None:
        users_choice = getattr(config, "CACHE_DIR")  # noqa: B009
        setattr(config, "CACHE_DIR", str(directory))  # noqa: B010
        try:
            for _ in range(2):
                try:
                    return decorator(signature, cache=True, **options)(function)
                except numba.NumbaError:
                    raise
                except Exception as error:  # Unpickling a damaged file can raise anything.
                    _log.warning("discarding the kernel cache in %s: %r", directory, error)
                    for damaged in directory.glob(f"*/*.{function.__name__}-*"):
                        with suppress(OSError):
                            damaged.unlink()
        finally:
            setattr(config, "CACHE_DIR", users_choice)  # noqa: B010
    return decorator(signature, **options)(function)


def could_cache(function_name: str) -> bool:
    """Whether there is a cache, and it lacks this function."""
    directory = _directory()
    return directory is not None and not any(directory.glob(f"*/*.{function_name}-*.nbc"))


@cache
def _directory() -> Path | None:
    try:
        root = _root()
        directory = root / f"{_PREFIX}{_fingerprint()}"
        directory.mkdir(mode=0o700, parents=True, exist_ok=True)
        found = directory.stat()
        # Loading the cache runs what is in it.
        if found.st_uid != os.geteuid() or found.st_mode & stat.S_IWOTH:
            raise PermissionError(f"another user can write to {directory}")
        tempfile.TemporaryFile(dir=directory).close()
        directory.touch()
    except (OSError, RuntimeError) as error:
        _log.warning("compiling at every start; set RELAYD_CACHE_DIR to avoid that: %s", error)
        return None
    for other in root.glob(f"{_PREFIX}{'[0-9a-f]' * 32}"):
        with suppress(OSError):
            if time.time() - other.stat().st_mtime > _UNUSED_SECONDS:
                shutil.rmtree(other)
    return directory


def _root() -> Path:
    if chosen := os.environ.get("RELAYD_CACHE_DIR"):
        return Path(chosen).absolute()
    return Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "relayd"


def _fingerprint() -> str:
    cpu = getattr(config, "CPU_NAME", None) or llvmlite.binding.get_host_cpu_name()
    versions = (sys.version, numba.__version__, llvmlite.__version__, np.__version__)
    digest = hashlib.sha256(repr((versions, platform.machine(), cpu, CPU_FEATURES)).encode())
    for pattern in _COMPILED_SOURCES:
        for path in sorted(_PACKAGE.glob(pattern)):
            digest.update(path.read_bytes())
    return digest.hexdigest()[:32]
