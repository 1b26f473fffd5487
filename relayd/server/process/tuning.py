"""Tune the interpreter and the allocator for short pauses and memory that is given back.

The GIL's switch interval is left alone. A short one slows every hand-over between gRPC's threads,
and nothing here, not even a scrape, holds the GIL for long.
"""

import ctypes
import gc
import mmap
import platform
import threading

# For every thread, whatever `ulimit -s` says. The solver keeps its scratch memory on the stack.
STACK_BYTES = 8 * 2**20
_STACK_BYTES_IN_USE = 256 * 2**10
# glibc raises both thresholds after a large request, and then every thread's heap keeps tens of
# megabytes for good. Fixed here, a carrier's buffers are reused and larger ones are returned.
_M_TRIM_THRESHOLD = -1
_M_MMAP_THRESHOLD = -3
_MALLOC_OPTIONS = {_M_MMAP_THRESHOLD: 2 * 2**20, _M_TRIM_THRESHOLD: 4 * 2**20}
# More than a pthread_attr_t takes on any CPU.
_PTHREAD_ATTR_WORDS = 16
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


def release_stack() -> None:
    """Give back the pages that the solver touched on this thread. Call it from a shallow frame."""
    attributes = (ctypes.c_long * _PTHREAD_ATTR_WORDS)()
    lowest = ctypes.c_void_p()
    size = ctypes.c_size_t()
    if _LIBC.pthread_getattr_np(ctypes.c_ulong(threading.get_ident()), attributes) == 0:
        _LIBC.pthread_attr_getstack(attributes, ctypes.byref(lowest), ctypes.byref(size))
        _LIBC.pthread_attr_destroy(attributes)
        size.value = max(size.value - _STACK_BYTES_IN_USE, 0)
        _LIBC.madvise(lowest, size, mmap.MADV_DONTNEED)
