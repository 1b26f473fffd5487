"""Catch compiled code that reads or writes past the end of a buffer."""

import ctypes
import mmap

import numpy as np


def at_the_end_of_memory(array):
    """A copy that is followed by a page which faults when touched."""
    memory = mmap.mmap(-1, 2 * mmap.PAGESIZE)
    copy = np.ndarray(array.shape, array.dtype, memory, mmap.PAGESIZE - array.nbytes)
    copy[...] = array
    fence = ctypes.c_void_p(copy.ctypes.data + array.nbytes)
    assert ctypes.CDLL(None).mprotect(fence, ctypes.c_size_t(mmap.PAGESIZE), 0) == 0
    return copy
