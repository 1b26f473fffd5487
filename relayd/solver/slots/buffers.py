"""Point a record at Python's arrays. From Python, one address takes longer than all do here."""

import ctypes

import numpy as np
from numba import cfunc

from relayd.jit.cache import compile_cached
from relayd.jit.memory import address_of, record_at, stack_array
from relayd.jit.system import call_c
from relayd.model.slot import RECORD

# Py_buffer, from CPython's stable interface, in words.
_VIEW_WORDS = 10
_START = 0
_LENGTH = 2


def _point_at(record_address: int, buffers: int) -> None:
    record = record_at(RECORD, record_address)
    view = stack_array(np.int64(0), _VIEW_WORDS)
    item = stack_array(np.int64(0), 3)  # the position in the dict, a key and its value
    item[0] = 0
    position = address_of(item)
    while call_c("PyDict_Next", (buffers, position, position + 8, position + 16)):
        if call_c("PyObject_GetBuffer", (item[2], address_of(view), 0)):
            return
        index = call_c("PyLong_AsLong", (item[1],))
        record.addresses[index] = view[_START]
        record.sizes[index] = view[_LENGTH]
        call_c("PyBuffer_Release", (address_of(view),))


_COMPILED = compile_cached(cfunc, "void(int64, int64)", _point_at, error_model="numpy")
# Takes a record and a dict of contiguous buffers by index, which the caller must keep alive.
point_at = ctypes.PYFUNCTYPE(None, ctypes.c_char_p, ctypes.py_object)(_COMPILED.address)
