"""The reduced problem: a real 2x2 matrix α, from the uplinks' plane to the downlinks'.

The uplinks point along u1 = (1, 0) and u2 = (c, s), and the downlinks along v1 = (1, 0) and
v2 = (c', s'). Terminal i is served by w_i = αᵀv_i, and k is the other terminal.
Powers are in units of the relay's noise σ_R², and every other quantity is a pure number, never
in dB. docs/algorithm.md derives all of it.
"""

from typing import NamedTuple

from relayd.jit.llvm import inlined
from relayd.jit.vectors import Floats, Mask, any_row, full, sqrt
from relayd.solver.reduced.algebra import (
    Matrix,
    Symmetric,
    Vector,
    dot,
    inner,
    scale_matrix,
    times,
    transpose_times,
)


class Geometry(NamedTuple):
    """The angles between the channels, and the terminals' SNRs at the relay."""

    cos: Floats  # c, of the angle between the uplinks
    sin: Floats  # s
    snr1: Floats  # S_1 = p_1 |h_1|² / σ_R²
    snr2: Floats  # S_2
    down_cos: Floats  # c', of the angle between the downlinks
    down_sin: Floats  # s'


class Receiver(NamedTuple):
    """What one terminal asks for."""

    target: Floats  # γ_i, the SINR as a power ratio
    noise: Floats  # n_i = σ_i² / (|g_i|² σ_R²), its noise referred to the relay


class Link(NamedTuple):
    """One row's two-way link, in terms of SINR targets."""

    geometry: Geometry
    receiver1: Receiver
    receiver2: Receiver


class Constraint(NamedTuple):
    """A target as μ² ≥ a + b·x², where w_i = μ·u_k + x·u_k⊥: μ carries signal, x only noise."""

    floor: Floats  # a: the μ² that overcomes the terminal's own noise
    growth: Floats  # b = γ_i / (S_k − γ_i): the further μ² that each unit of x² takes


class Problem(NamedTuple):
    """A link whose targets are written as constraints on w1 and w2."""

    geometry: Geometry
    constraint1: Constraint
    constraint2: Constraint


@inlined
def constraint_for(target: Floats, noise: Floats, partner_snr: Floats) -> Constraint:
    growth = target / (partner_snr - target)
    return Constraint(growth * noise, growth)


@inlined
def problem_for(link: Link) -> Problem:
    geometry, first, second = link
    return Problem(
        geometry,
        constraint_for(first.target, first.noise, geometry.snr2),
        constraint_for(second.target, second.noise, geometry.snr1),
    )


@inlined
def is_feasible(link: Link) -> Mask:
    geometry, first, second = link
    c, s = geometry.cos, geometry.sin
    feasible = (geometry.snr2 > first.target) & (geometry.snr1 > second.target)
    one_beam = (geometry.down_sin == 0.0) & (s > 0.0)
    if not any_row(one_beam):
        return feasible
    # Where the downlinks are parallel, one w must lie within arctan(1/√b_i) of each u_k.
    problem = problem_for(link)
    root1 = sqrt(problem.constraint1.growth)
    root2 = sqrt(problem.constraint2.growth)
    too_far_apart = s * (root1 * root2 - 1.0) >= c * (root1 + root2)
    return feasible & ~(one_beam & too_far_apart)  # type: ignore[no-any-return]


@inlined
def with_targets_times(link: Link, factor: Floats) -> Link:
    geometry, first, second = link
    return Link(
        geometry,
        Receiver(first.target * factor, first.noise),
        Receiver(second.target * factor, second.noise),
    )


@inlined
def mirrored(geometry: Geometry) -> Geometry:
    """The geometry with the terminals exchanged."""
    c, s, snr1, snr2, down_cos, down_sin = geometry
    return Geometry(cos=c, sin=s, snr1=snr2, snr2=snr1, down_cos=down_cos, down_sin=down_sin)


@inlined
def swapped(problem: Problem) -> Problem:
    """The problem with the terminals exchanged."""
    return Problem(mirrored(problem.geometry), problem.constraint2, problem.constraint1)


@inlined
def uplinks(geometry: Geometry) -> tuple[Vector, Vector]:
    """u1 and u2."""
    return Vector(full(1.0), full(0.0)), Vector(geometry.cos, geometry.sin)


@inlined
def downlinks(geometry: Geometry) -> tuple[Vector, Vector]:
    """v1 and v2."""
    return Vector(full(1.0), full(0.0)), Vector(geometry.down_cos, geometry.down_sin)


@inlined
def reflect(geometry: Geometry, v: Vector) -> Vector:
    """Change from the frame (u2, u2⊥) to the frame (u1, u1⊥), or back."""
    c, s = geometry.cos, geometry.sin
    return Vector(c * v.x + s * v.y, s * v.x - c * v.y)


@inlined
def metric(geometry: Geometry) -> Symmetric:
    """m = I + S1·u1u1ᵀ + S2·u2u2ᵀ, the covariance of what the relay receives."""
    c, s, snr1, snr2, _, _ = geometry
    return Symmetric(1.0 + snr1 + snr2 * c * c, snr2 * c * s, 1.0 + snr2 * s * s)


@inlined
def metric_determinant(geometry: Geometry) -> Floats:
    """det m, as a sum that cannot cancel."""
    _, s, snr1, snr2, _, _ = geometry
    return 1.0 + snr1 + snr2 + (snr1 * s) * (snr2 * s)


@inlined
def power_of(geometry: Geometry, alpha: Matrix) -> Floats:
    """The relay's power, in units of σ_R²."""
    relayed1 = Vector(alpha.top.x, alpha.bottom.x)
    relayed2 = times(alpha, Vector(geometry.cos, geometry.sin))
    signals = geometry.snr1 * dot(relayed1, relayed1) + geometry.snr2 * dot(relayed2, relayed2)
    return signals + inner(alpha, alpha)


@inlined
def exact_sinrs(link: Link, alpha: Matrix) -> tuple[Floats, Floats]:
    """Both terminals' SINRs if the channels have no error."""
    geometry, first, second = link
    w1 = alpha.top
    w2 = transpose_times(alpha, downlinks(geometry)[1])
    signal1 = dot(w1, uplinks(geometry)[1])
    signal2 = w2.x
    return (
        geometry.snr2 * signal1 * signal1 / (dot(w1, w1) + first.noise),
        geometry.snr1 * signal2 * signal2 / (dot(w2, w2) + second.noise),
    )


@inlined
def at_power(geometry: Geometry, direction: Matrix, power: Floats) -> Matrix:
    """The multiple of `direction` that transmits `power`."""
    return scale_matrix(sqrt(power / power_of(geometry, direction)), direction)
