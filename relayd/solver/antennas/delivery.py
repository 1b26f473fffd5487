"""Make the targets and the limit hold for the matrix as it is rounded, not only as planned."""

from typing import NamedTuple

from relayd.jit.llvm import compiled, inlined
from relayd.jit.vectors import Lanes, Mask, any_lane, full, minimum, sqrt, where
from relayd.model import Q15_ONE
from relayd.solver.antennas.expansion import Canvas, measure
from relayd.solver.antennas.reduction import Basis
from relayd.solver.inputs import CF32, CF64, Q15
from relayd.solver.plane.algebra import (
    Matrix,
    Vector,
    add_outer,
    inner,
    scale,
    scale_matrix,
    spectral_norm,
    transpose_times,
)
from relayd.solver.plane.guarantee import Exposure, exposures, guaranteed_sinr
from relayd.solver.plane.optimum import Plan
from relayd.solver.plane.problem import Link, Problem, directions, exact_sinrs, reflect

# Bounds on ‖ΔA‖_F / ‖A‖_F: from the kernel's own arithmetic, and from rounding to complex64.
_ARITHMETIC = 2e-15
_FLOAT32 = 2.0**-24 + _ARITHMETIC
# Nine tenths of the promised 0.001 dB and 1e-6 dB, as shares of the target. Q15 gets none.
_FLOAT32_TOLERANCE, _FLOAT64_TOLERANCE = 2.07e-4, 2.07e-7
# Where ‖A‖²_F keeps every entry that matters a normal number.
_FLOAT32_RANGE, _FLOAT64_RANGE = 1e60, 1e300
# Covers the rounding of a measured power, and of a sum of them.
POWER_GUARD = 1 + 1e-9
# A matrix made to fit a limit stays this far inside, so that its power does in float32 too.
INSIDE_LIMIT = 1 - 2e-7
_ATTEMPTS = 10
_ESCALATION = 3.0


class Outcome(NamedTuple):
    alpha: Matrix
    power: Lanes
    sinr1: Lanes
    sinr2: Lanes
    q15_scale: Lanes


class Context(NamedTuple):
    """All that it takes to judge a matrix."""

    canvas: Canvas
    basis: Basis
    link: Link
    ignore_echo: bool


@inlined
def rounding(canvas: Canvas) -> float:
    """A bound on ‖ΔA‖_F / ‖A‖_F."""
    if canvas.matrix_format == Q15:
        # Each of 2M² components moves by half a step at most, and a step is peak/32767.
        return 0.708 * canvas.antennas / Q15_ONE
    return _FLOAT32 if canvas.matrix_format == CF32 else _ARITHMETIC


@inlined
def _tolerance(canvas: Canvas) -> float:
    if canvas.matrix_format == Q15:
        return 0.0
    return _FLOAT32_TOLERANCE if canvas.matrix_format == CF32 else _FLOAT64_TOLERANCE


@inlined
def exposures_to_rounding(context: Context) -> tuple[Exposure, Exposure]:
    """A guarantee that survives rounding. ‖A‖_F is at most √2·‖A‖₂ for a matrix of rank two."""
    slip = 1.5 * (rounding(context.canvas) + 2.0 * _ARITHMETIC)
    return exposures(context.link, context.ignore_echo, full(slip))


@inlined
def predict(context: Context, plan: Plan) -> tuple[Outcome, Lanes, Mask]:
    """The figures before rounding, the share by which it can move them, and where that is safe.

    Rounding moves a signal μ_i, and the noise beside it, by at most δ = ρ·‖α‖_F. So it moves the
    power by at most 2δ/μ of itself, and an SINR by twice that.
    """
    canvas, link, alpha = context.canvas, context.link, plan.alpha
    sinr1, sinr2 = exact_sinrs(link, alpha)
    signal1 = reflect(link.geometry, alpha.top).x
    signal2 = transpose_times(alpha, directions(link.geometry)[1]).x
    size = inner(alpha, alpha)
    drift = 2.0 * rounding(canvas) * sqrt(size) / minimum(abs(signal1), abs(signal2))
    floor = 1.0 - _tolerance(canvas)
    size *= context.basis.unit * context.basis.unit
    widest = _FLOAT64_RANGE if canvas.matrix_format == CF64 else _FLOAT32_RANGE
    safe = (size < widest) & (size > 1.0 / widest) & (1.0 - 2.0 * drift > floor)
    safe = safe & (sinr1 * (1.0 - 2.0 * drift) >= floor * link.demand1.target)
    safe = safe & (sinr2 * (1.0 - 2.0 * drift) >= floor * link.demand2.target)
    return Outcome(alpha, plan.power, sinr1, sinr2, full(0.0)), drift, safe


@compiled
def _delivered(context: Context, alpha: Matrix) -> Outcome:
    canvas, basis, link, ignore_echo = context
    response1, response2, energy, _, q15_scale = measure(canvas, basis, alpha)
    norm = spectral_norm(alpha) + rounding(canvas) * sqrt(inner(alpha, alpha))
    exposure1, exposure2 = exposures(link, ignore_echo, full(0.5 * _ARITHMETIC))
    relayed1, relayed2 = response2.sent, response1.sent
    return Outcome(
        alpha,
        energy
        + link.geometry.snr1 * relayed1 * relayed1
        + link.geometry.snr2 * relayed2 * relayed2,
        guaranteed_sinr(exposure1, response1, norm),
        guaranteed_sinr(exposure2, response2, norm),
        q15_scale,
    )


@inlined
def _lift(problem: Problem, alpha: Matrix, lift1: Lanes, lift2: Lanes) -> Matrix:
    """Raise each signal μ_i, in a direction that spares the other terminal if it is sensitive."""
    geometry = problem.geometry
    c, s = geometry.cos, geometry.sin
    growth1, growth2 = problem.constraint1.growth, problem.constraint2.growth
    u1, u2 = directions(geometry)
    towards1 = Vector(full(1.0), -c * s * growth2 / (1.0 + s * s * growth2))
    towards2 = reflect(geometry, Vector(full(1.0), -c * s * growth1 / (1.0 + s * s * growth1)))
    return add_outer(add_outer(alpha, scale(lift1, towards1), u2), scale(lift2, towards2), u1)


@compiled
def meet_targets(
    context: Context, problem: Problem, alpha: Matrix, wanted: Mask
) -> tuple[Outcome, Mask]:
    """Measure the rounded matrix, and back off in growing steps where it falls short."""
    floor = 1.0 - _tolerance(context.canvas)
    need1, need2 = floor * context.link.demand1.target, floor * context.link.demand2.target
    lift = 0.1 * rounding(context.canvas) * sqrt(inner(alpha, alpha))
    outcome = _delivered(context, alpha)
    for _ in range(_ATTEMPTS):
        short1, short2 = wanted & (outcome.sinr1 < need1), wanted & (outcome.sinr2 < need2)
        if not any_lane(short1 | short2):
            break
        lifts = where(short1, lift, full(0.0)), where(short2, lift, full(0.0))
        trial = _delivered(context, _lift(problem, outcome.alpha, lifts[0], lifts[1]))
        outcome = where(short1 | short2, trial, outcome)
        lift *= _ESCALATION
    return outcome, (outcome.sinr1 >= need1) & (outcome.sinr2 >= need2)


@compiled
def meet_budget(
    context: Context, alpha: Matrix, budget: Lanes, wanted: Mask
) -> tuple[Outcome, Mask]:
    """Measure the rounded matrix, and shrink it where rounding took it over the budget."""
    outcome, caution = _delivered(context, alpha), 1e-7
    for _ in range(_ATTEMPTS):
        over = wanted & (outcome.power > budget)
        if not any_lane(over):
            break
        shrink = sqrt(budget / outcome.power) * (1.0 - caution)
        outcome = where(over, _delivered(context, scale_matrix(shrink, outcome.alpha)), outcome)
        caution *= _ESCALATION
    return outcome, (outcome.power <= budget) & (outcome.sinr1 > 0.0) & (outcome.sinr2 > 0.0)
