"""Keep compiled code on disk, and never load any that was built from or for something else.

Numba's own cache misses edits to a callee, is tied to the sources' paths and times, and must be
writable. This one takes its place, with one file for each function and signature.
"""

import hashlib
import logging
import pickle
import tempfile
import zlib
from collections.abc import Callable
from pathlib import Path
from typing import Any

from numba import cfunc
from numba.core import config, serialize, sigutils
from numba.core.caching import NullCache
from numba.core.ccallback import CFunc
from numba.core.compiler import CompileResult

from relayd.jit.directories import cache_directory, carried_directory, sources

_log = logging.getLogger(__name__)


def compile_cached(
    decorator: Any, signature: Any, function: Callable[..., Any], **options: Any
) -> Any:
    """Compile `function` now with `njit` or `cfunc`, for `signature` (or a list of them) alone.

    Call this as a module is imported. The module must not run the result then, because the image
    is also compiled for CPUs other than its builder's.
    """
    if getattr(config, "DISABLE_JIT"):  # noqa: B009
        raise ValueError("relayd cannot run uncompiled: unset NUMBA_DISABLE_JIT")
    if decorator is cfunc:
        compiled: Any = CFunc(function, sigutils.normalize_signature(signature), {}, options)
        compiled._cache = _FunctionCache(function)
        compiled.compile()
        return compiled
    compiled = decorator(**options)(function)
    compiled._cache = _FunctionCache(function)
    for each in signature if isinstance(signature, list) else [signature]:
        compiled.compile(each)
    compiled.disable_compile()
    return compiled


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
        report, self.on_first_miss = self.on_first_miss, lambda: None
        report()
        if entry := self.fresh.get(name):
            self.save(name, entry)
        return entry

    def save(self, name: str, entry: bytes) -> None:
        self.fresh[name] = entry
        try:
            with tempfile.TemporaryDirectory(dir=cache_directory()) as private:
                draft = Path(private, name)
                draft.write_bytes(zlib.compress(entry, 1))
                draft.chmod(0o644)
                draft.replace(cache_directory() / name)
        except OSError as error:
            report, self.on_failure = self.on_failure, lambda _: None
            report(error)


store = Store()


class _FunctionCache(NullCache):
    def __init__(self, function: Callable[..., Any]) -> None:
        self._name = f"{function.__module__}.{function.__qualname__}"
        closure = [cell.cell_contents for cell in function.__closure__ or ()]
        self._variant = (function.__code__.co_firstlineno, serialize.dumps(closure))

    def _entry(self, signature: Any) -> str:
        digest = hashlib.sha256(repr((self._variant, str(signature))).encode())
        return f"{self._name}-{digest.hexdigest()[:16]}"

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        target_context.refresh()
        entry = store.load(self._entry(sig))
        return CompileResult._rebuild(target_context, *pickle.loads(entry)) if entry else None

    def save_overload(self, sig: Any, cres: Any) -> None:
        if cres.library.has_dynamic_globals:
            raise TypeError(f"{self._name} holds an address that no other process could use")
        store.save(self._entry(sig), serialize.dumps(cres._reduce()))
