"""Lower bounds on the power, from the Lagrange dual, and the closed form for one constraint.

Constraint i is w_iᵀ Q_i w_i ≥ a_i, with Q_i = diag(1, −b_i) in the frame (u_k, u_k⊥).
"""

import math
from typing import NamedTuple

from relayd.jit.llvm import inlined
from relayd.jit.vectors import Floats, full, maximum, minimum, sqrt, where
from relayd.solver.reduced.algebra import Symmetric
from relayd.solver.reduced.problem import Problem, metric, metric_determinant, mirrored

# At λ1 = λ1⁰/s'² the bound is 0/0. Stopping this far short costs less than 1e-6 dB.
_SHORT_OF_POLE = 1 - 1e-7
_GOLDEN = (math.sqrt(5) - 1) / 2
# This many golden sections shrink the interval to 1e-15 of itself, which is all its digits.
_SEARCH_STEPS = 72


class Minimum(NamedTuple):
    """The least of wᵀNw under one constraint is multiplier·a, along w ∝ (1, slope)."""

    multiplier: Floats  # the constraint's λ
    slope: Floats  # x/μ


class DualPoint(NamedTuple):
    multiplier1: Floats  # λ1
    second: Minimum  # λ2, and the direction of w2
    bound: Floats  # λ1·a1 + λ2·a2 in units of σ_R², or -inf outside the dual's domain


@inlined
def minimise_form(form: Symmetric, skew: Floats, determinant: Floats, growth: Floats) -> Minimum:
    """The largest λ with N − λQ positive semidefinite, or NaN if there is none.

    λ is a root of b·λ² − skew·λ − det N. The caller supplies det N and skew = b·N11 − N22
    because it can compute them with less cancellation.
    """
    root = sqrt(skew * skew + 4.0 * growth * determinant)
    numerator = where(skew > 0.0, skew + root, 2.0 * determinant)
    denominator = where(skew > 0.0, 2.0 * growth, root - skew)
    trace = growth * form.xx + form.yy
    multiplier = where(trace <= 0.0, math.nan, numerator / denominator)
    return Minimum(multiplier, -2.0 * form.xy / (trace + root))


@inlined
def minimise_first_alone(problem: Problem) -> Minimum:
    """The optimum if terminal 2 asked for nothing."""
    m = metric(mirrored(problem.geometry))
    growth = problem.constraint1.growth
    return minimise_form(m, growth * m.xx - m.yy, metric_determinant(problem.geometry), growth)


@inlined
def dual_at(problem: Problem, multiplier1_alone: Floats, multiplier1: Floats) -> DualPoint:
    """The best bound for a given λ1. `multiplier1_alone` is λ1⁰, from `minimise_first_alone`."""
    geometry = problem.geometry
    floor1, growth1 = problem.constraint1
    floor2, growth2 = problem.constraint2
    c, s = geometry.down_cos, geometry.down_sin
    m = metric(geometry)
    det_m = metric_determinant(geometry)

    # λ1 times the two eigenvalues of m⁻¹Q1.
    positive = minimum(multiplier1 / multiplier1_alone, _SHORT_OF_POLE / (s * s))
    multiplier1 = positive * multiplier1_alone
    negative = -multiplier1 * multiplier1_alone * (growth1 / det_m)

    # Eliminating w1 leaves N = (κ·m − c'²λ1·Q1)/Δ as the form of w2.
    # The first factor of Δ is 1 − s'²·positive, in whichever form cancels less.
    first_factor = where(s > c, (1.0 - positive) + c * c * positive, 1.0 - s * s * positive)
    delta = first_factor * (1.0 - s * s * negative)
    kappa = delta + (c * s) * (c * s) * positive * negative
    q1_weight = c * c * multiplier1
    x, y = geometry.cos, geometry.sin
    q1 = Symmetric(x * x - growth1 * y * y, x * y * (1.0 + growth1), y * y - growth1 * x * x)
    form = Symmetric(
        kappa * m.xx - q1_weight * q1.xx,
        kappa * m.xy - q1_weight * q1.xy,
        kappa * m.yy - q1_weight * q1.yy,
    )
    determinant = delta * det_m * (1.0 - positive) * (1.0 - negative)
    scaled = minimise_form(form, growth2 * form.xx - form.yy, determinant, growth2)

    multiplier2 = scaled.multiplier / delta
    inside = (multiplier1 >= 0.0) & (multiplier2 >= 0.0)
    bound = where(~inside, -math.inf, multiplier1 * floor1 + multiplier2 * floor2)
    return DualPoint(multiplier1, Minimum(multiplier2, scaled.slope), bound)


@inlined
def maximise_dual(problem: Problem, multiplier1_alone: Floats, feasible_power: Floats) -> DualPoint:
    """Golden-section search for the best λ1. The bound is concave, so this always converges."""
    s = problem.geometry.down_sin
    low = full(0.0)
    high = minimum(feasible_power / problem.constraint1.floor, multiplier1_alone / (s * s))
    best = dual_at(problem, multiplier1_alone, low)
    middle = low
    for _ in range(_SEARCH_STEPS):
        # Probe the wider side of the best point so far. The domain is an interval from zero.
        rightwards = high - middle > middle - low
        probe = middle + (1.0 - _GOLDEN) * (where(rightwards, high, low) - middle)
        trial = dual_at(problem, multiplier1_alone, probe)
        better = trial.bound > best.bound
        rejected = where(better, middle, probe)
        middle = where(better, probe, middle)
        low = where(rejected < middle, maximum(low, rejected), low)
        high = where(rejected > middle, minimum(high, rejected), high)
        best = where(better, trial, best)
    return best
