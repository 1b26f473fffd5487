"""Each antenna's share of a row's power, and how the weights move the antennas' sums.

With p and q a row's two unit send beams and S = α·m·αᵀ, antenna m carries trace(Π_m·S), where
Π_m = (p_m, q_m)ᴴ·(p_m, q_m). For m ≠ n, the derivative of W_m·load_m by log W_n is the sum over
rows of W_m·W_n·trace(Π_m·(Π_n·S + S·Π_n)), if what each terminal hears is held. docs/algorithm.md
has the rest.
"""

from typing import NamedTuple

from relayd.jit.llvm import inlined, not_inlined
from relayd.jit.memory import advance
from relayd.jit.pointers import Pointer, take_array, zeroed
from relayd.jit.vectors import Floats, full, maximum, sum_rows, where
from relayd.solver.allocation.workspace import Workspace, sensitivity_length
from relayd.solver.antennas.scratch import Scratch
from relayd.solver.antennas.subspace import Subspace
from relayd.solver.reduced.algebra import (
    Complex,
    Matrix,
    Symmetric,
    apply,
    conjugate,
    dot,
    product,
    squared,
    stretch,
)
from relayd.solver.reduced.problem import Geometry, metric

# The best phase swings without bound as this cosine goes to zero, but only for a tiny step.
_LEAST_COSINE = 0.02


class AntennaShare(NamedTuple):
    """One antenna's Π_m, and its load."""

    first: Floats  # |p_m|²
    second: Floats  # |q_m|²
    cross: Complex  # p_m·conj(q_m)
    load: Floats  # its watts for each watt of the reduced problem


class SensitivityMemory(NamedTuple):
    """One thread's own."""

    shares: Pointer[AntennaShare]  # one for each antenna
    sums: Pointer[Floats]  # over the blocks of a chunk, laid out as `Sensitivities`


class Sensitivities(NamedTuple):
    """Sums over rows, with the factors of W left out."""

    loads: Pointer[float]  # each antenna's
    capped_loads: Pointer[float]  # the same, each times the row's elasticity to the cap
    leveraged_loads: Pointer[float]  # the same, each times the antenna's trace(Π_m)
    pairs: Pointer[float]  # the derivative for each n < m, in order of m


class RowLoads(NamedTuple):
    """For each watt of the reduced problem."""

    covariance: Symmetric  # S
    gram: Symmetric  # the sum of the Π_m, over its largest eigenvalue
    total: Floats  # the watts at all antennas
    weighted: Floats  # the same with the weights, which is 1 unless the row ignores them


@inlined
def sensitivity_memory_at(address: int, antennas: int) -> tuple[SensitivityMemory, int]:
    shares, address = take_array(address, zeroed(AntennaShare), antennas)
    sums, address = take_array(address, full(0.0), sensitivity_length(antennas))
    return SensitivityMemory(shares, sums), address


@not_inlined
def share_among_antennas(
    shares: Pointer[AntennaShare],
    inverse_roots: Pointer[float],
    scratch: Scratch,
    down: Subspace,
    geometry: Geometry,
    alpha: Matrix,
) -> RowLoads:
    """Fill `shares`, from the send beams in the scratch."""
    m = metric(geometry)
    pushed = apply(m, alpha.top)
    top = dot(alpha.top, pushed)
    bottom = dot(alpha.bottom, apply(m, alpha.bottom))
    per_watt = 1.0 / (top + bottom)
    s = Symmetric(top * per_watt, dot(alpha.bottom, pushed) * per_watt, bottom * per_watt)
    rotation = stretch(down.inverse1 * down.inverse_rest, down.phase)
    total = weighted = full(0.0)
    gram = Symmetric(weighted, weighted, weighted)
    for j in range(scratch.antennas):
        p, q = scratch.send1[j], scratch.send2[j]
        first = squared(p) * (down.inverse1 * down.inverse1)
        second = squared(q) * (down.inverse_rest * down.inverse_rest)
        cross = product(product(p, conjugate(q)), rotation)
        load = maximum(first * s.xx + second * s.yy + cross.re * (2.0 * s.xy), 0.0)
        shares[j] = AntennaShare(first, second, cross, load)
        total += load
        gram = Symmetric(gram.xx + first, gram.xy + cross.re, gram.yy + second)
        if inverse_roots[j] > 0.0:
            weighted += load * (1.0 / (inverse_roots[j] * inverse_roots[j]))
    per_largest = 1.0 / (down.basis_norm * down.basis_norm)
    gram = Symmetric(gram.xx * per_largest, gram.xy * per_largest, gram.yy * per_largest)
    return RowLoads(covariance=s, gram=gram, total=total, weighted=weighted)


@not_inlined
def add_sensitivities(
    memory: SensitivityMemory,
    antennas: int,
    geometry: Geometry,
    s: Symmetric,
    power: Floats,
    responds: Floats,
    capped: Floats,
    is_replanned: bool,
) -> None:
    """`responds` is `power` for a row that heeds the weights; `capped` is that times elasticity."""
    shares, sums = memory
    n = antennas
    counts = power > 0.0
    zero = full(0.0)
    # A new plan takes the phase between the terminals that is best under the new weights.
    phase_gain = zero
    if is_replanned:
        tangent = geometry.down_sin / maximum(geometry.down_cos, _LEAST_COSINE)
        phase_gain = maximum(s.xx + tangent * s.xy, 0.0)
    s = where(counts, s, Symmetric(zero, zero, zero))
    phase_gain = where(counts, phase_gain, zero)
    pairs = advance(sums, 3 * n)
    for m in range(n):
        shares[m] = where(counts, shares[m], zeroed(AntennaShare))
        first, second, cross, load = shares[m]
        sums[m] += power * load
        sums[n + m] += capped * load
        sums[2 * n + m] += responds * load * (first + second)
        twice = 2.0 * responds
        per_first = twice * (first * s.xx + cross.re * s.xy)
        per_second = twice * (second * s.yy + cross.re * s.xy)
        per_real = twice * ((first + second) * s.xy + cross.re)
        per_imaginary = twice * cross.im * (1.0 - phase_gain)
        per_load = capped * load
        for k in range(m):
            other = shares[k]
            held = other.first * per_first + other.second * per_second
            held = held + other.cross.re * per_real + other.cross.im * per_imaginary
            pairs[k] += held - other.load * per_load
        pairs = advance(pairs, m)


@inlined
def start_chunk(memory: SensitivityMemory, antennas: int) -> None:
    for index in range(sensitivity_length(antennas)):
        memory.sums[index] = full(0.0)


@inlined
def finish_chunk(memory: SensitivityMemory, workspace: Workspace, chunk: int) -> None:
    length = sensitivity_length(workspace.antennas)
    for index in range(length):
        workspace.chunk_sums[chunk * length + index] = sum_rows(memory.sums[index])


@inlined
def add_up_chunks(workspace: Workspace) -> Sensitivities:
    """Into the first chunk's sums, and so only once after each pass."""
    n = workspace.antennas
    sums = workspace.chunk_sums
    length = sensitivity_length(n)
    for chunk in range(1, workspace.chunks):
        for index in range(length):
            sums[index] += sums[chunk * length + index]
    return Sensitivities(sums, advance(sums, n), advance(sums, 2 * n), advance(sums, 3 * n))
