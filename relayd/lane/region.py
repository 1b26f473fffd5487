"""Create a lane's memory, map one that was handed over, and free its pages."""

import ctypes
import errno
import fcntl
import mmap
import os

from relayd.lane.layout import Layout

# Linux's own numbers, the same on every CPU. A Python that was built against an old C library,
# as conda-forge's is, has neither their names nor `os.memfd_create`.
_MFD_CLOEXEC = 1
_MFD_ALLOW_SEALING = 2
_F_ADD_SEALS = 1033
_F_SEAL_SEAL = 1
_F_SEAL_SHRINK = 2
_F_SEAL_GROW = 4


def create_region(lane: Layout) -> int:
    """A descriptor for memory that has no name, and whose size nobody can change."""
    descriptor = _memfd_create(b"relayd-lane", _MFD_CLOEXEC | _MFD_ALLOW_SEALING)
    try:
        os.fchmod(descriptor, 0o600)
        os.posix_fallocate(descriptor, 0, lane.size)
        os.pwrite(descriptor, lane.descriptor(), 0)
        # A client that could shrink it would kill the daemon with SIGBUS.
        fcntl.fcntl(descriptor, _F_ADD_SEALS, _F_SEAL_SHRINK | _F_SEAL_GROW | _F_SEAL_SEAL)
    except OSError:
        os.close(descriptor)
        raise
    return descriptor


def map_region(descriptor: int) -> tuple[mmap.mmap, int]:
    """The memory and its address. Its pages are mapped now, not during the first slot."""
    memory = mmap.mmap(descriptor, 0, mmap.MAP_SHARED | mmap.MAP_POPULATE)
    return memory, ctypes.addressof(ctypes.c_char.from_buffer(memory))


def free_pages(memory: mmap.mmap) -> None:
    """Free the buffers even if a forked child still holds the memory. They then read as zeros.

    The first page stays, because zeros in its control words would look like an answer.
    """
    size = len(memory) - mmap.PAGESIZE
    if size > 0:
        start = ctypes.byref(ctypes.c_char.from_buffer(memory, mmap.PAGESIZE))
        # Unlike `mmap.madvise`, this lets go of the GIL. If a sandbox refuses the call, the pages
        # go with their last holder.
        ctypes.CDLL(None).madvise(start, ctypes.c_size_t(size), mmap.MADV_REMOVE)


def _memfd_create(name: bytes, flags: int) -> int:
    libc = ctypes.CDLL(None, use_errno=True)
    if not hasattr(libc, "memfd_create"):
        raise OSError(errno.ENOSYS, "a lane needs memfd_create, which this C library lacks")
    descriptor = int(libc.memfd_create(name, flags))
    if descriptor < 0:
        code = ctypes.get_errno()
        raise OSError(code, f"memfd_create: {os.strerror(code)}")
    return descriptor
