"""Vectors of rows for Numba, so that a kernel written for one row runs on many at once.

A `Lanes` value holds one float64 for each of `WIDTH` rows and compiles to vector registers.
LLVM splits it to suit the CPU, so nothing depends on its auto-vectoriser or on one instruction
set. Uncompiled, the same arithmetic runs on NumPy arrays.
"""
