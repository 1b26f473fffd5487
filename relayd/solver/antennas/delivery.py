"""Make the targets and the limit hold for the matrix as it is rounded, not only as planned."""

import math
from typing import NamedTuple

from relayd.jit.llvm import inlined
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
from relayd.model.fields import CF32, CF64, Q15
from relayd.solver.antennas.expansion import Gains, MatrixOutput, Measurement, quantise_and_measure
from relayd.solver.antennas.reduction import Basis
from relayd.solver.antennas.whitening import CHOLESKY_ERROR
from relayd.solver.effort import ROUNDINGS, Effort, count_one, has_time_to_repeat, is_needed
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
_ARITHMETIC_ERROR = 2e-15
_FLOAT32_ERROR = 2.0**-24 + _ARITHMETIC_ERROR
# A complex entry moves by at most 1/√2 of a step, as each of its parts moves by a half.
_Q15_ERROR_STEPS = 0.708
# ‖A‖_F is at most √2·‖A‖₂ for a rank of two. This is a little more.
_FROBENIUS_OVER_SPECTRAL = 1.5
# Nine tenths of the promised 0.001 dB and 1e-6 dB, as shares of the target. Q15 gets none.
_FLOAT32_TOLERANCE = 2.07e-4
_FLOAT64_TOLERANCE = 2.07e-7
# Where ‖A‖²_F keeps every entry that matters a normal number.
_FLOAT32_RANGE = 1e60
_FLOAT64_RANGE = 1e300
# Covers the rounding of a measured power, and of a sum of them.
POWER_GUARD = 1 + 1e-9
# A matrix made to fit a limit stays this far inside, so that its power does in float32 too.
_INSIDE_LIMIT = 1 - 2e-7
# Raising a Q15 row's scale repairs its SINRs with no new rounding. It may cost this: 0.002 dB.
_MOST_TRIM = 1.0005
# Just over one step of a float32, so that a scale's own rounding cannot undo a trim.
_FLOAT32_STEP = 1.3e-7

# A repair starts well under the bound on rounding, which is seldom reached, and grows threefold.
_REPAIRS = 12
MOST_ROUNDINGS = 2 * _REPAIRS + 1
FLOOR_ROUNDINGS = 2  # however late it is
_FIRST_REPAIR = 0.1
_FIRST_BACK_OFF = 1e-7
_ESCALATION = 3.0
# Downlinks this much nearer to parallel than the uplinks are in effect one beam.
_ONE_BEAM = 0.1
# Such a beam is repaired with more power, by at most 0.4 dB a time, as its SINR may have saturated.
_MOST_REPAIR_GAIN = 1.1


class RowMetrics(NamedTuple):
    """What a matrix achieves."""

    power: Floats  # in the reduced problem's units
    sinr1: Floats  # as a ratio; with channel errors, the guaranteed one
    sinr2: Floats
    q15_scale: Floats  # the entry of A that 32768 stands for


class Context(NamedTuple):
    """All that it takes to build and to judge a block's matrices."""

    output: MatrixOutput
    basis: Basis
    link: Link
    uncertainty: Uncertainty
    effort: Effort


class Precoder(NamedTuple):
    """What to deliver."""

    alpha: Matrix
    factor: Floats  # the share of both targets that it must reach
    budget: Floats  # the power that best effort is to spend; infinite for any other row


class Delivery(NamedTuple):
    """What was delivered."""

    metrics: RowMetrics
    holds: Mask  # the rounded matrix meets its targets, or fits its budget
    gains: Gains  # these, like `output.loads`, are as they were before the trim
    trim: Floats  # the factor by which the Q15 scale was changed after rounding


@inlined
def rounding(matrix_format: int, antennas: int) -> float:
    """A bound on ‖ΔA‖_F / ‖A‖_F."""
    if matrix_format == Q15:
        # There are M² entries, and a step is the largest component over 32767.
        return _Q15_ERROR_STEPS * antennas / Q15_ONE
    return _FLOAT32_ERROR if matrix_format == CF32 else _ARITHMETIC_ERROR


@inlined
def _rounding(context: Context) -> float:
    return rounding(context.output.matrix_format, context.output.scratch.antennas)


@inlined
def _floor(matrix_format: int) -> float:
    """The share of its target that an OK row must reach."""
    if matrix_format == Q15:
        return 1.0
    return 1.0 - (_FLOAT32_TOLERANCE if matrix_format == CF32 else _FLOAT64_TOLERANCE)


@inlined
def rounding_margin(uncertainty: Uncertainty, matrix_format: int, antennas: int) -> Floats:
    """What a guarantee allows for rounding, as a share of ‖A‖₂."""
    error = rounding(matrix_format, antennas) + 2.0 * _ARITHMETIC_ERROR
    return where(is_uncertain(uncertainty), _FROBENIUS_OVER_SPECTRAL * error, full(0.0))


@inlined
def predict(context: Context, alpha: Matrix, power: Floats) -> tuple[RowMetrics, Floats, Mask]:
    """The metrics before rounding, the share by which it can move them, and where that is safe.

    Rounding moves a signal μ_i, and the noise beside it, by at most δ = ρ·‖α‖_F. So it moves the
    power by at most 2δ/μ of itself, and an SINR by twice that.
    """
    output, basis, link, _, _ = context
    sinr1, sinr2 = exact_sinrs(link, alpha)
    signal1 = dot(alpha.top, uplinks(link.geometry)[1])
    signal2 = transpose_times(alpha, downlinks(link.geometry)[1]).x
    energy = inner(alpha, alpha)
    error_bound = 2.0 * _rounding(context) * sqrt(energy) / minimum(abs(signal1), abs(signal2))
    error_bound = (error_bound + CHOLESKY_ERROR * basis.condition) * basis.condition
    floor = _floor(output.matrix_format)
    energy *= (basis.unit * basis.up.basis_norm) * (basis.unit * basis.up.basis_norm)
    widest = _FLOAT64_RANGE if output.matrix_format == CF64 else _FLOAT32_RANGE
    safe = (energy < widest) & (energy > 1.0 / widest) & (1.0 - 2.0 * error_bound > floor)
    safe = safe & (sinr1 * (1.0 - 2.0 * error_bound) >= floor * link.receiver1.target)
    safe = safe & (sinr2 * (1.0 - 2.0 * error_bound) >= floor * link.receiver2.target)
    return RowMetrics(power, sinr1, sinr2, q15_scale=full(0.0)), error_bound, safe


@inlined
def _received_powers(
    context: Context, alpha: Matrix, measured: Measurement, uncertain: bool
) -> tuple[Vector, Vector]:
    """The power of the signal at each terminal, and of all else that the relay sends it."""
    condition = context.basis.condition
    norm = sqrt(inner(alpha, alpha))
    if uncertain:
        tight = spectral_norm(alpha) + _rounding(context) * condition * norm
        norm = where(is_uncertain(context.uncertainty), tight, norm)
    margin = 0.5 * _ARITHMETIC_ERROR * condition
    first, second = bound_coefficients(context.link, context.uncertainty, margin)
    worst1 = worst_amplitudes(first, measured.response1, norm)
    worst2 = worst_amplitudes(second, measured.response2, norm)
    return (
        Vector(signal_power(first, worst1), signal_power(second, worst2)),
        Vector(relayed_interference(first, worst1), relayed_interference(second, worst2)),
    )


@inlined
def _raise_signals(link: Link, alpha: Matrix, rise1: Floats, rise2: Floats) -> Matrix:
    """Raise each signal μ_i, in a direction that spares the other terminal if it is sensitive."""
    geometry, (_, growth1), (_, growth2) = problem_for(link)
    c, s = geometry.down_cos, geometry.down_sin
    u1, u2 = uplinks(geometry)
    _, v2 = downlinks(geometry)
    towards1 = Vector(full(1.0), -c * s * growth2 / (1.0 + s * s * growth2))
    towards2 = add_scaled(v2, -c * s * growth1 / (1.0 + s * s * growth1), Vector(s, -c))
    rise2 = where(transpose_times(alpha, v2).x < 0.0, -rise2, rise2)
    return add_outer(add_outer(alpha, scale(rise1, towards1), u2), scale(rise2, towards2), u1)


@inlined
def _trimmed(q15_scale: Floats, gain: Floats) -> Floats:
    """A float32 scale that changes the power by the factor `gain`, or by a little more."""
    beyond = where(gain < 1.0, 1.0 - _FLOAT32_STEP, full(1.0))
    beyond = where(gain > 1.0, 1.0 + _FLOAT32_STEP, beyond)
    return nearest_float32(q15_scale * sqrt(gain) * beyond)


@inlined
def quantise_and_verify(
    context: Context, precoder: Precoder, served: Mask, needs_verification: Mask
) -> Delivery:
    """Write the served rows' matrices. Repair those that fail verification, in growing steps.

    A row that spends its budget protects a faint signal from rounding first, and then shrinks.
    """
    output, basis, link, uncertainty, effort = context
    aim = with_targets_times(link, precoder.factor)
    uncertain = any_row(is_uncertain(uncertainty))
    floor = _floor(output.matrix_format)
    noise1, noise2 = link.receiver1.noise, link.receiver2.noise
    target1, target2 = floor * aim.receiver1.target, floor * aim.receiver2.target
    spends = precoder.budget < math.inf
    budget = precoder.budget * _INSIDE_LIMIT

    alpha = precoder.alpha
    may_rise = needs_verification
    step = _FIRST_REPAIR * _rounding(context)
    back_off = full(_FIRST_BACK_OFF)
    for attempt in range(MOST_ROUNDINGS):
        count_one(effort, ROUNDINGS)
        measured = quantise_and_measure(
            output, basis, link.geometry, alpha, served, uncertain, uncertainty.reciprocal
        )
        signal, relayed = _received_powers(context, alpha, measured, uncertain)
        spare1, spare2 = signal.x - target1 * relayed.x, signal.y - target2 * relayed.y
        short1, short2 = spare1 < target1 * noise1, spare2 < target2 * noise2
        required_gain = maximum(
            target1 * noise1 / maximum(spare1, 0.0), target2 * noise2 / maximum(spare2, 0.0)
        )
        allowed_gain = budget / measured.power
        q15_scale = measured.q15_scale
        trim = full(1.0)
        if output.matrix_format == Q15:
            by_trim = (required_gain > 1.0) & (required_gain < _MOST_TRIM) & ~spends
            trim_gain = where(by_trim, required_gain, minimum(allowed_gain, 1.0))
            q15_scale = _trimmed(q15_scale, trim_gain)
            trim = q15_scale / measured.q15_scale
            short1, short2 = short1 & ~by_trim, short2 & ~by_trim
        gain = trim * trim
        short = may_rise & (short1 | short2)
        over = needs_verification & ~short & (measured.power * gain > budget)
        if attempt + 1 == MOST_ROUNDINGS or not is_needed(effort, short | over):
            break
        if attempt + 1 >= FLOOR_ROUNDINGS and not has_time_to_repeat(effort, 1.0):
            break

        rise = step * sqrt(inner(alpha, alpha))
        rise1, rise2 = where(short1, rise, full(0.0)), where(short2, rise, full(0.0))
        raised = _raise_signals(aim, alpha, rise1, rise2)
        # Along one beam, what raises one signal is noise to the other terminal.
        one_beam = link.geometry.down_sin < _ONE_BEAM * link.geometry.sin
        enlarged = scale_matrix(sqrt(minimum(required_gain, _MOST_REPAIR_GAIN)) + step, alpha)
        repaired = where(one_beam, enlarged, raised) if attempt < _REPAIRS else precoder.alpha
        shrunk = scale_matrix(sqrt(allowed_gain) * (1.0 - back_off), alpha)
        alpha = where(over, shrunk, where(short, repaired, alpha))
        may_rise = may_rise & ~over & (attempt < _REPAIRS)
        step = step * _ESCALATION
        back_off = where(over, back_off * _ESCALATION, back_off)

    metrics = RowMetrics(
        power=measured.power * gain,
        sinr1=gain * signal.x / (gain * relayed.x + noise1),
        sinr2=gain * signal.y / (gain * relayed.y + noise2),
        q15_scale=q15_scale,
    )
    meets = (metrics.sinr1 >= target1) & (metrics.sinr2 >= target2)
    fits = (metrics.power <= budget) & (metrics.sinr1 > 0.0) & (metrics.sinr2 > 0.0)
    holds = (spends & fits) | (~spends & meets)
    return Delivery(metrics=metrics, holds=holds, gains=measured.gains, trim=trim)
