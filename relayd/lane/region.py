"""Create a lane's memory, or map one that was handed over."""

import ctypes
import fcntl
import mmap
import os

from relayd.lane.layout import Layout


def create_region(lane: Layout) -> int:
    """A descriptor for memory that has no name, and whose size nobody can change."""
    descriptor = os.memfd_create("relayd-lane", os.MFD_CLOEXEC | os.MFD_ALLOW_SEALING)
    try:
        os.fchmod(descriptor, 0o600)
        os.posix_fallocate(descriptor, 0, lane.size)
        os.pwrite(descriptor, lane.descriptor(), 0)
        # A client that could shrink it would kill the daemon with SIGBUS.
        seals = fcntl.F_SEAL_SHRINK | fcntl.F_SEAL_GROW | fcntl.F_SEAL_SEAL
        fcntl.fcntl(descriptor, fcntl.F_ADD_SEALS, seals)
    except OSError:
        os.close(descriptor)
        raise
    return descriptor


def map_region(descriptor: int) -> tuple[mmap.mmap, int]:
    """The memory and its address. Its pages are mapped now, not during the first slot."""
    memory = mmap.mmap(descriptor, 0, mmap.MAP_SHARED | mmap.MAP_POPULATE)
    return memory, ctypes.addressof(ctypes.c_char.from_buffer(memory))
