"""Tune the interpreter and the allocator for short pauses and memory that is given back.

The GIL's switch interval is left alone. A short one slows every hand-over between gRPC's threads,
and nothing here, not even a scrape, holds the GIL for long.
"""

import ctypes
import gc
import platform

# For every thread, whatever `ulimit -s` says. The solver needs little, but gRPC and Numba recurse.
STACK_BYTES = 8 * 2**20
# glibc raises both thresholds after a large request, and then every thread's heap keeps tens of
# megabytes for good. Fixed here, a carrier's buffers are reused and larger ones are returned.
_M_TRIM_THRESHOLD = -1
_M_MMAP_THRESHOLD = -3
_MALLOC_OPTIONS = {_M_MMAP_THRESHOLD: 2 * 2**20, _M_TRIM_THRESHOLD: 4 * 2**20}
_LIBC = ctypes.CDLL(None)
_IS_GLIBC = platform.libc_ver()[0] == "glibc"


def tune_for_serving() -> None:
    """Call once the solver is loaded."""
    # A full collection of Numba's objects would stall every request for tens of milliseconds.
    gc.collect()
    gc.freeze()
    if _IS_GLIBC:
        for option, value in _MALLOC_OPTIONS.items():
            _LIBC.mallopt(option, value)
    release_heap()


def release_heap() -> None:
    if _IS_GLIBC:
        _LIBC.malloc_trim(0)
