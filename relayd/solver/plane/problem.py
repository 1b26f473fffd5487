"""The reduced problem: a real 2x2 matrix α in the plane that the two channels span.

In that plane the channels point along u1 = (1, 0) and u2 = (c, s). Terminal i is served by
w_i = αᵀu_i, and k is the other terminal. docs/algorithm.md derives all of it.
"""

from typing import NamedTuple

from relayd.jit.llvm import inlined
from relayd.jit.vectors import Lanes, Mask, full
from relayd.solver.plane.algebra import (
    Matrix,
    Symmetric,
    Vector,
    dot,
    inner,
    times,
    transpose_times,
)


class Geometry(NamedTuple):
    """All that the power of a matrix depends on."""

    cos: Lanes  # c
    sin: Lanes  # s
    snr1: Lanes  # S_i = p_i |h_i|² / σ_R²
    snr2: Lanes


class Demand(NamedTuple):
    """What one terminal asks for."""

    target: Lanes  # γ_i
    noise: Lanes  # n_i = σ_i² / (|h_i|² σ_R²)
    error: Lanes  # e_i = ε_i / |h_i|


class Link(NamedTuple):
    geometry: Geometry
    demand1: Demand
    demand2: Demand


class Constraint(NamedTuple):
    """A target as μ² ≥ a + b·x², where w_i = μ·u_k + x·u_k⊥: μ carries signal, x only noise."""

    floor: Lanes  # a
    growth: Lanes  # b


class Problem(NamedTuple):
    geometry: Geometry
    constraint1: Constraint
    constraint2: Constraint


@inlined
def constraint_for(target: Lanes, noise: Lanes, partner_snr: Lanes) -> Constraint:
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
    return (geometry.snr2 > first.target) & (geometry.snr1 > second.target)


@inlined
def with_targets_times(link: Link, factor: Lanes) -> Link:
    geometry, first, second = link
    return Link(
        geometry,
        Demand(first.target * factor, first.noise, first.error),
        Demand(second.target * factor, second.noise, second.error),
    )


@inlined
def mirrored(geometry: Geometry) -> Geometry:
    """The same plane as terminal 2 sees it."""
    return Geometry(geometry.cos, geometry.sin, geometry.snr2, geometry.snr1)


@inlined
def swapped(problem: Problem) -> Problem:
    return Problem(mirrored(problem.geometry), problem.constraint2, problem.constraint1)


@inlined
def directions(geometry: Geometry) -> tuple[Vector, Vector]:
    """u1 and u2."""
    return Vector(full(1.0), full(0.0)), Vector(geometry.cos, geometry.sin)


@inlined
def reflect(geometry: Geometry, v: Vector) -> Vector:
    """Change from the frame (u2, u2⊥) to the frame (u1, u1⊥), or back."""
    c, s = geometry.cos, geometry.sin
    return Vector(c * v.x + s * v.y, s * v.x - c * v.y)


@inlined
def metric(geometry: Geometry) -> Symmetric:
    """m = I + S1·u1u1ᵀ + S2·u2u2ᵀ."""
    c, s, snr1, snr2 = geometry
    return Symmetric(1.0 + snr1 + snr2 * c * c, snr2 * c * s, 1.0 + snr2 * s * s)


@inlined
def metric_determinant(geometry: Geometry) -> Lanes:
    """det m, as a sum that cannot cancel."""
    _, s, snr1, snr2 = geometry
    return 1.0 + snr1 + snr2 + (snr1 * s) * (snr2 * s)


@inlined
def power_of(geometry: Geometry, alpha: Matrix) -> Lanes:
    """The relay's power, in units of σ_R²."""
    relayed1 = Vector(alpha.top.x, alpha.bottom.x)
    relayed2 = times(alpha, Vector(geometry.cos, geometry.sin))
    signals = geometry.snr1 * dot(relayed1, relayed1) + geometry.snr2 * dot(relayed2, relayed2)
    return signals + inner(alpha, alpha)


@inlined
def exact_sinrs(link: Link, alpha: Matrix) -> tuple[Lanes, Lanes]:
    geometry, first, second = link
    _, u2 = directions(geometry)
    w1, w2 = alpha.top, transpose_times(alpha, u2)
    signal1, signal2 = dot(w1, u2), w2.x
    return (
        geometry.snr2 * signal1 * signal1 / (dot(w1, w1) + first.noise),
        geometry.snr1 * signal2 * signal2 / (dot(w2, w2) + second.noise),
    )
