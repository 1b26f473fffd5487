"""Keep compiled code on disk, and never load any that was built from or for something else.

Numba's own cache misses edits to a callee, is tied to the sources' paths and times, and must be
writable. This one takes its place, with one file for each function and signature.
"""

import gc
import logging
import tempfile
import zlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from numba import cfunc

from relayd.jit.directories import cache_directory, carried_directory, sources
from relayd.jit.numba_internals import compile_callback, compile_dispatcher, setting

_log = logging.getLogger(__name__)
_OBJECTS_BETWEEN_COLLECTIONS = 50_000


@contextmanager
def _collecting_seldom() -> Iterator[None]:
    """Numba keeps most of the objects that it makes, so looking for garbage only wastes seconds."""
    thresholds = gc.get_threshold()
    gc.set_threshold(_OBJECTS_BETWEEN_COLLECTIONS)
    try:
        yield
    finally:
        gc.set_threshold(*thresholds)


def compile_cached(
    decorator: Any, signature: Any, function: Callable[..., Any], **options: Any
) -> Any:
    """Compile `function` now with `njit` or `cfunc`, for `signature` (or a list of them) alone.

    Call this as a module is imported. The module must not run the result then, because the image
    is also compiled for CPUs other than its builder's.
    """
    if setting("DISABLE_JIT"):
        raise ValueError("relayd cannot run uncompiled: unset NUMBA_DISABLE_JIT")
    with _collecting_seldom():
        if decorator is cfunc:
            return compile_callback(function, signature, options, store)
        dispatcher = decorator(**options)(function)
        signatures = signature if isinstance(signature, list) else [signature]
        compile_dispatcher(dispatcher, signatures, store)
        return dispatcher


def compiled_modules() -> list[str]:
    """Importing these compiles all that relayd ever runs."""
    callers = (name for name, text in sources().items() if b"compile_cached(" in text)
    return [name for name in callers if name != __name__]


class Store:
    """Entries by name. A disk that fails only costs time."""

    def __init__(self) -> None:
        # What this process has compiled, or was handed by `on_first_miss`.
        self.fresh: dict[str, bytes] = {}
        self.on_first_miss: Callable[[], None] = lambda: _log.warning(
            "relayd is compiling for this CPU, which can take a minute; later runs load the result"
        )
        self.on_failure: Callable[[OSError], None] = lambda error: _log.warning(
            "compiling at every start; set RELAYD_CACHE_DIR to avoid that: %s", error
        )

    def load(self, name: str) -> bytes | None:
        for directory in (carried_directory, cache_directory):
            try:
                # zlib is here for its checksum: damaged machine code would crash, or worse.
                return zlib.decompress((directory() / name).read_bytes())
            except zlib.error as error:
                _log.warning("discarding the kernel cache's %s: %s", directory() / name, error)
            except OSError:
                pass
        report = self.on_first_miss
        self.on_first_miss = lambda: None
        report()
        if entry := self.fresh.get(name):
            self.save(name, entry)
        return entry

    def save(self, name: str, entry: bytes) -> None:
        self.fresh[name] = entry
        try:
            with tempfile.TemporaryDirectory(dir=cache_directory()) as private:
                temporary = Path(private, name)
                temporary.write_bytes(zlib.compress(entry, 1))
                temporary.chmod(0o644)
                temporary.replace(cache_directory() / name)
        except OSError as error:
            report = self.on_failure
            self.on_failure = lambda _: None
            report(error)


store = Store()
