"""Make the targets and the limit hold for the matrix as it is rounded, not only as planned."""

import math
from typing import NamedTuple

from relayd.jit.llvm import inlined, not_inlined
from relayd.jit.vectors import (
    Floats,
    Mask,
    any_row,
    full,
    maximum,
    minimum,
    nearest_float32,
    sqrt,
    where,
)
from relayd.model import Q15_ONE
from relayd.solver.antennas.expansion import (
    FACTORISING,
    Gains,
    MatrixOutput,
    Measurement,
    quantise_and_measure,
)
from relayd.solver.antennas.reduction import Basis
from relayd.solver.inputs import CF32, CF64, Q15
from relayd.solver.reduced.algebra import (
    Matrix,
    Vector,
    add_outer,
    add_scaled,
    dot,
    inner,
    scale,
    scale_matrix,
    spectral_norm,
    transpose_times,
)
from relayd.solver.reduced.guarantee import (
    Uncertainty,
    bound_coefficients,
    is_uncertain,
    relayed_interference,
    signal_power,
    worst_amplitudes,
)
from relayd.solver.reduced.problem import (
    Link,
    downlinks,
    exact_sinrs,
    problem_for,
    uplinks,
    with_targets_times,
)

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
_INSIDE_LIMIT = 1 - 2e-7
# Raising a Q15 row's scale mends its SINRs with no new rounding. It may cost this: 0.002 dB.
_MOST_TRIM = 1.0005
_ATTEMPTS = 12
_ESCALATION = 3.0


class RowMetrics(NamedTuple):
    power: Floats
    sinr1: Floats
    sinr2: Floats
    q15_scale: Floats


class Context(NamedTuple):
    """All that it takes to judge a matrix."""

    output: MatrixOutput
    basis: Basis
    link: Link
    uncertainty: Uncertainty


class Precoder(NamedTuple):
    """What to quantise_and_verify."""

    alpha: Matrix
    factor: Floats  # of the targets
    budget: Floats  # infinite, unless the row is to spend it


class Delivery(NamedTuple):
    metrics: RowMetrics
    holds: Mask
    gains: Gains  # these, like `output.loads`, are as they were before the trim
    trim: Floats


@inlined
def rounding(matrix_format: int, antennas: int) -> float:
    """A bound on ‖ΔA‖_F / ‖A‖_F."""
    if matrix_format == Q15:
        # Each of 2M² components moves by half a step at most, and a step is peak/32767.
        return 0.708 * antennas / Q15_ONE
    return _FLOAT32 if matrix_format == CF32 else _ARITHMETIC


@inlined
def _rounding(context: Context) -> float:
    return rounding(context.output.matrix_format, context.output.scratch.antennas)


@inlined
def _floor(matrix_format: int) -> float:
    """The share of its target that an OK row must basis_norm."""
    if matrix_format == Q15:
        return 1.0
    return 1.0 - (_FLOAT32_TOLERANCE if matrix_format == CF32 else _FLOAT64_TOLERANCE)


@inlined
def rounding_margin_of(context: Context) -> Floats:
    """What a guarantee allows for rounding. ‖A‖_F is at most √2·‖A‖₂ for a rank of two."""
    rounding_margin = 1.5 * (_rounding(context) + 2.0 * _ARITHMETIC)
    return where(is_uncertain(context.uncertainty), rounding_margin, full(0.0))


@inlined
def predict(context: Context, alpha: Matrix, power: Floats) -> tuple[RowMetrics, Floats, Mask]:
    """The figures before rounding, the share by which it can move them, and where that is safe.

    Rounding moves a signal μ_i, and the noise beside it, by at most δ = ρ·‖α‖_F. So it moves the
    power by at most 2δ/μ of itself, and an SINR by twice that.
    """
    (output, basis, link, _), geometry = context, context.link.geometry
    sinr1, sinr2 = exact_sinrs(link, alpha)
    signal1 = dot(alpha.top, uplinks(geometry)[1])
    signal2 = transpose_times(alpha, downlinks(geometry)[1]).x
    size = inner(alpha, alpha)
    error_bound = 2.0 * _rounding(context) * sqrt(size) / minimum(abs(signal1), abs(signal2))
    error_bound = (error_bound + FACTORISING * basis.condition) * basis.condition
    floor = _floor(output.matrix_format)
    size *= (basis.unit * basis.up.basis_norm) * (basis.unit * basis.up.basis_norm)
    widest = _FLOAT64_RANGE if output.matrix_format == CF64 else _FLOAT32_RANGE
    safe = (size < widest) & (size > 1.0 / widest) & (1.0 - 2.0 * error_bound > floor)
    safe = safe & (sinr1 * (1.0 - 2.0 * error_bound) >= floor * link.receiver1.target)
    safe = safe & (sinr2 * (1.0 - 2.0 * error_bound) >= floor * link.receiver2.target)
    return RowMetrics(power, sinr1, sinr2, full(0.0)), error_bound, safe


@inlined
def _heard(
    context: Context, alpha: Matrix, measured: Measurement, uncertain: bool
) -> tuple[Vector, Vector]:
    """The power of the signal at each terminal, and of all else that the relay sends it."""
    norm = sqrt(inner(alpha, alpha))
    if uncertain:
        tight = spectral_norm(alpha) + _rounding(context) * context.basis.condition * norm
        norm = where(is_uncertain(context.uncertainty), tight, norm)
    first, second = bound_coefficients(
        context.link, context.uncertainty, 0.5 * _ARITHMETIC * context.basis.condition
    )
    worst1 = worst_amplitudes(first, measured.response1, norm)
    worst2 = worst_amplitudes(second, measured.response2, norm)
    return (
        Vector(signal_power(first, worst1), signal_power(second, worst2)),
        Vector(relayed_interference(first, worst1), relayed_interference(second, worst2)),
    )


@inlined
def _lift(link: Link, alpha: Matrix, lift1: Floats, lift2: Floats) -> Matrix:
    """Raise each signal μ_i, in a direction that spares the other terminal if it is sensitive."""
    geometry, (_, growth1), (_, growth2) = problem_for(link)
    c, s, (u1, u2), (_, v2) = (
        geometry.down_cos,
        geometry.down_sin,
        uplinks(geometry),
        downlinks(geometry),
    )
    towards1 = Vector(full(1.0), -c * s * growth2 / (1.0 + s * s * growth2))
    towards2 = add_scaled(v2, -c * s * growth1 / (1.0 + s * s * growth1), Vector(s, -c))
    lift2 = where(transpose_times(alpha, v2).x < 0.0, -lift2, lift2)
    return add_outer(add_outer(alpha, scale(lift1, towards1), u2), scale(lift2, towards2), u1)


@inlined
def _trimmed(scale: Floats, required_gain: Floats) -> Floats:
    """A float32 scale that changes the power by the factor `required_gain`, or by a little more."""
    nudge = where(
        required_gain > 1.0, 1.0 + 1.3e-7, where(required_gain < 1.0, 1.0 - 1.3e-7, full(1.0))
    )
    return nearest_float32(scale * sqrt(required_gain) * nudge)


@inlined
def quantise_and_verify(
    context: Context, order: Precoder, served: Mask, needs_verification: Mask
) -> Delivery:
    """Write the served rows' matrices. Repair those that fail verification, in growing steps.

    A row that spends its budget protects a faint signal from rounding first, and then shrinks.
    """
    output, basis, link, uncertainty = context
    aim, uncertain = with_targets_times(link, order.factor), any_row(is_uncertain(uncertainty))
    floor, noise1, noise2 = _floor(output.matrix_format), link.receiver1.noise, link.receiver2.noise
    need1, need2 = floor * aim.receiver1.target, floor * aim.receiver2.target
    alpha, spends, budget = order.alpha, order.budget < math.inf, order.budget * _INSIDE_LIMIT
    lifting, step, back_off = needs_verification, 0.1 * _rounding(context), full(1e-7)
    for attempt in range(2 * _ATTEMPTS + 1):
        measured = quantise_and_measure(
            output, basis, link.geometry, alpha, served, uncertain, uncertainty.reciprocal
        )
        signal, relayed = _heard(context, alpha, measured, uncertain)
        spare1, spare2 = signal.x - need1 * relayed.x, signal.y - need2 * relayed.y
        short1, short2 = spare1 < need1 * noise1, spare2 < need2 * noise2
        required_gain = maximum(
            need1 * noise1 / maximum(spare1, 0.0), need2 * noise2 / maximum(spare2, 0.0)
        )
        q15_scale, trim, room = measured.q15_scale, full(1.0), budget / measured.power
        if output.matrix_format == Q15:
            mends = (required_gain > 1.0) & (required_gain < _MOST_TRIM) & ~spends
            q15_scale = _trimmed(q15_scale, where(mends, required_gain, minimum(room, 1.0)))
            trim, short1, short2 = q15_scale / measured.q15_scale, short1 & ~mends, short2 & ~mends
        gain = trim * trim
        short = lifting & (short1 | short2)
        over = needs_verification & ~short & (measured.power * gain > budget)
        if attempt == 2 * _ATTEMPTS or not any_row(short | over):
            break

        lift = step * sqrt(inner(alpha, alpha))
        lifted = _lift(aim, alpha, where(short1, lift, full(0.0)), where(short2, lift, full(0.0)))
        # Along one beam, what lifts one signal is noise to the other terminal.
        one_beam = link.geometry.down_sin < 0.1 * link.geometry.sin
        lifted = where(
            one_beam, scale_matrix(sqrt(minimum(required_gain, 1.1)) + step, alpha), lifted
        )
        shrunk = scale_matrix(sqrt(room) * (1.0 - back_off), alpha)
        alpha = where(
            over, shrunk, where(short, lifted if attempt < _ATTEMPTS else order.alpha, alpha)
        )
        lifting = lifting & ~over & (attempt < _ATTEMPTS)
        step, back_off = step * _ESCALATION, where(over, back_off * _ESCALATION, back_off)

    sinr1, sinr2 = (
        gain * signal.x / (gain * relayed.x + noise1),
        gain * signal.y / (gain * relayed.y + noise2),
    )
    metrics = RowMetrics(measured.power * gain, sinr1, sinr2, q15_scale)
    meets = (sinr1 >= need1) & (sinr2 >= need2)
    fits = (metrics.power <= budget) & (sinr1 > 0.0) & (sinr2 > 0.0)
    return Delivery(metrics, (spends & fits) | (~spends & meets), measured.gains, trim)


@not_inlined
def quantise_and_verify_not_inlined(
    context: Context, order: Precoder, served: Mask, needs_verification: Mask
) -> Delivery:
    """Out of line, for a caller with no constants to gain from."""
    return quantise_and_verify(context, order, served, needs_verification)
