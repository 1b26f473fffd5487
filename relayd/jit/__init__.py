"""What compiled code is built from: vectors of rows, raw memory, system calls and a disk cache.

A `Floats` value holds one float64 for each of `WIDTH` rows, so a kernel written for one row runs
on many at once. LLVM splits it into the CPU's registers; nothing depends on its auto-vectoriser
or on one instruction set. Uncompiled, the same arithmetic runs on NumPy arrays.
"""
