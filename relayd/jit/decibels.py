"""Decibels on vectors of rows, to about 1e-12, where the C library offers only scalar calls."""

import math

from relayd.jit.llvm import inlined
from relayd.jit.vectors import Floats, exponent, full, nearest_integer, power_of_two, where

_DB_PER_OCTAVE = 10 * math.log10(2)
_DB_PER_NEPER = 10 / math.log(10)
_SQRT2 = math.sqrt(2)


@inlined
def to_db(ratio: Floats) -> Floats:
    """10·log10(ratio), and -inf for a ratio too small to be a normal number."""
    octaves = exponent(ratio * _SQRT2)
    base = power_of_two(octaves)
    # ln(x) = 2·(z + z³/3 + z⁵/5 + ...) with z = (x − 1)/(x + 1), which is below 0.172 here.
    z = (ratio - base) / (ratio + base)
    square = z * z
    series = full(2 * _DB_PER_NEPER / 13)
    for power in (11, 9, 7, 5, 3, 1):
        series = series * square + 2 * _DB_PER_NEPER / power
    return where(octaves < -1022, -math.inf, octaves * _DB_PER_OCTAVE + z * series)


@inlined
def from_db(decibels: Floats) -> Floats:
    """10^(decibels/10), within ±3000 dB."""
    octaves = nearest_integer(decibels * (1 / _DB_PER_OCTAVE))
    nepers = (decibels - octaves * _DB_PER_OCTAVE) * (1 / _DB_PER_NEPER)
    # exp's Taylor series, from 1/12! down. The argument is at most ln(2)/2 here.
    series = full(1 / 479001600)
    for factorial in (39916800, 3628800, 362880, 40320, 5040, 720, 120, 24, 6, 2, 1, 1):
        series = series * nepers + 1 / factorial
    return series * power_of_two(octaves)
