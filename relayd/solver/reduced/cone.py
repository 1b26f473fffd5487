"""The guarantee as two constraints on the direction of α, with their gradients.

Given α's direction, its scale has a closed form. The directions that achieve `sinr_ratio` times
both targets when scaled to a power of 1/`inverse_power` form a convex cone:

    √sinr_ratio·interference_i + signal_loss_i ≤ gain_i
    interference_i² = relayed_i + terminal_noise_i·inverse_power

There are three criteria. LEAST_POWER is the highest `inverse_power` at a `sinr_ratio` of 1.
MAX_MIN, or best effort, is the highest `sinr_ratio` at a given power. CAPPED is the first for a row
that can meet its targets within that power, and the second for any other. Its objective is the
power's headroom where that is over 1, and otherwise the `sinr_ratio`.
"""

from typing import NamedTuple

from relayd.jit.llvm import inlined
from relayd.jit.vectors import Floats, full, maximum, minimum, sqrt, where
from relayd.solver.reduced.algebra import (
    Matrix,
    Vector,
    add_outer,
    add_scaled,
    add_scaled_matrix,
    dot,
    outer,
    scale,
    scale_matrix,
    times,
    times_symmetric,
    weighted_sum,
)
from relayd.solver.reduced.guarantee import (
    Amplitudes,
    BoundCoefficients,
    Response,
    relayed_interference,
    worst_amplitudes,
)
from relayd.solver.reduced.norms import (
    Norms,
    SteeringVectors,
    TerminalNorms,
    returned_gradient,
    spectral_norm_gradient,
)
from relayd.solver.reduced.problem import Geometry, metric, power_of

# A search ends once no direction can beat its best by this fraction, which is 0.003 dB.
TOLERANCE = 7e-4
# Norms are smoothed by this fraction of the smaller gain, so that a zero one has a gradient.
_SMOOTHING = 1e-9
# Newton's step divides by a sensitivity, which would be zero at an SINR of zero.
_LEAST_AMPLITUDE_RATIO = 1e-30

LEAST_POWER, MAX_MIN, CAPPED = range(3)


class Goal(NamedTuple):
    """What a search is for."""

    criterion: int  # LEAST_POWER, MAX_MIN or CAPPED
    least_inverse_power: Floats  # 1 over the most that a row may spend


class Cone(NamedTuple):
    """Terminal i's constraint."""

    steering: SteeringVectors
    coefficients: BoundCoefficients
    relative_target: Floats  # γ_i/S_k


class ConeTerms(NamedTuple):
    """The terms of terminal i's constraint at one α."""

    gain: Floats  # v_iᵀα u_k, an amplitude gain
    worst: Amplitudes  # under the worst channel errors
    relayed: Floats  # the power of the relay's noise and of the echo, times γ_i/S_k
    terminal_noise: Floats  # n_i times α's power, times γ_i/S_k


class OperatingPoint(NamedTuple):
    """The power and the SINR that the constraints ask for."""

    inverse_power: Floats  # in units of 1/σ_R²
    amplitude_ratio: Floats  # √sinr_ratio
    # The fraction of the signal's loss that counts, normally 1. While no direction has a
    # guarantee it shrinks with `amplitude_ratio`, so that the constraints can always be met.
    loss_fraction: Floats


class Linearisation(NamedTuple):
    """Terminal i's constraint to first order in α, at one operating point."""

    terms: ConeTerms
    inverse_interference: Floats  # 1/interference_i
    noise_gradient: Matrix  # of the worst noise amplitude
    echo_gradient: Matrix  # of the worst echo amplitude
    interference_gradient: Matrix  # of interference_i
    fixed_power_gradient: Matrix  # of the violation, less the part that is due to α's power
    gradient: Matrix  # of the violation
    violation: Floats  # the constraint's left side less its right, an amplitude gain
    sensitivity: Floats  # how fast the violation grows as the operating point asks for more


class ConeEvaluation(NamedTuple):
    """Both constraints at one α."""

    norms: Norms
    terms1: ConeTerms
    terms2: ConeTerms
    inverse_alpha_power: Floats  # 1 over α's own power, before it is scaled
    spectral_norm_gradient: Matrix  # of ‖α‖₂
    log_power_gradient: Matrix  # of half the logarithm of α's power


@inlined
def gain_of(steering: SteeringVectors, alpha: Matrix) -> Floats:
    return dot(steering.downlink, times(alpha, steering.partner_uplink))


@inlined
def _terms(
    cone: Cone, norms: TerminalNorms, alpha: Matrix, spectral_norm: Floats, power: Floats
) -> ConeTerms:
    gain = gain_of(cone.steering, alpha)
    response = Response(
        gain=gain,
        sent=norms.sent.value,
        heard=norms.heard.value,
        noise=norms.heard.value,
        returned=norms.returned.value,
    )
    worst = worst_amplitudes(cone.coefficients, response, spectral_norm)
    return ConeTerms(
        gain=gain,
        worst=worst,
        relayed=cone.relative_target * relayed_interference(cone.coefficients, worst),
        terminal_noise=cone.relative_target * cone.coefficients.receiver.noise * power,
    )


@inlined
def _terminal_objective(terms: ConeTerms, goal: Goal) -> Floats:
    signal = terms.worst.signal * abs(terms.worst.signal)
    if goal.criterion == LEAST_POWER:
        return (signal - terms.relayed) / terms.terminal_noise
    if goal.criterion == MAX_MIN:
        return signal / (terms.relayed + terms.terminal_noise * goal.least_inverse_power)
    noise = terms.terminal_noise * goal.least_inverse_power
    meets = signal > terms.relayed + noise
    relayed_in_numerator = where(meets, terms.relayed, full(0.0))
    return (signal - relayed_in_numerator) / (terms.relayed - relayed_in_numerator + noise)


@inlined
def interference_at(terms1: ConeTerms, terms2: ConeTerms, inverse_power: Floats) -> Vector:
    """(interference_1, interference_2)."""
    return Vector(
        sqrt(terms1.relayed + terms1.terminal_noise * inverse_power),
        sqrt(terms2.relayed + terms2.terminal_noise * inverse_power),
    )


@inlined
def _linearise(
    cone: Cone,
    norms: TerminalNorms,
    terms: ConeTerms,
    interference: Floats,
    evaluation: ConeEvaluation,
    point: OperatingPoint,
    criterion: int,
) -> Linearisation:
    steering, coefficients, relative_target = cone
    inverse_power, amplitude_ratio, loss_fraction = point
    per_norm = coefficients.per_norm
    inverse = 1.0 / interference

    # Every matrix here is the gradient in α of what it is named after. First, the interference.
    spectral_norm = evaluation.spectral_norm_gradient
    heard = outer(steering.downlink, norms.heard.gradient)
    noise = add_scaled_matrix(heard, per_norm.noise, spectral_norm)
    echo = returned_gradient(steering, scale(coefficients.error, norms.returned.gradient))
    echo = add_scaled_matrix(echo, coefficients.echo_per_heard, heard)
    echo = add_scaled_matrix(echo, per_norm.echo, spectral_norm)
    per_noise = relative_target * inverse * terms.worst.noise
    per_echo = relative_target * inverse * coefficients.echo_snr * terms.worst.echo
    relayed = weighted_sum(Vector(per_noise, per_echo), noise, echo)

    # Then the signal's loss less the gain. `sent` and the gain share the right factor u_k.
    left_factor = scale(loss_fraction * coefficients.error, norms.sent.gradient)
    left_factor = add_scaled(left_factor, full(-1.0), steering.downlink)
    fixed_power = scale_matrix(amplitude_ratio, relayed)
    fixed_power = add_outer(fixed_power, left_factor, steering.partner_uplink)
    fixed_power = add_scaled_matrix(fixed_power, loss_fraction * coefficients.partner_error, heard)
    fixed_power = add_scaled_matrix(fixed_power, loss_fraction * per_norm.signal, spectral_norm)

    log_power = evaluation.log_power_gradient
    per_log_power = terms.terminal_noise * inverse_power * inverse
    signal_loss = terms.gain - terms.worst.signal
    sensitivity = interference * maximum(amplitude_ratio, _LEAST_AMPLITUDE_RATIO)
    if criterion == LEAST_POWER:
        sensitivity = interference + signal_loss
    if criterion != MAX_MIN:
        sensitivity = where(amplitude_ratio < 1.0, sensitivity, per_log_power)
    return Linearisation(
        terms=terms,
        inverse_interference=inverse,
        noise_gradient=noise,
        echo_gradient=echo,
        interference_gradient=add_scaled_matrix(relayed, per_log_power, log_power),
        fixed_power_gradient=fixed_power,
        gradient=add_scaled_matrix(fixed_power, amplitude_ratio * per_log_power, log_power),
        violation=amplitude_ratio * interference + loss_fraction * signal_loss - terms.gain,
        sensitivity=sensitivity,
    )


@inlined
def smoothing_for(cones: tuple[Cone, Cone], alpha: Matrix) -> Floats:
    """What to add to the square of every norm, for matrices of about α's size."""
    gain1 = gain_of(cones[0].steering, alpha)
    gain2 = gain_of(cones[1].steering, alpha)
    return _SMOOTHING * _SMOOTHING * minimum(gain1 * gain1, gain2 * gain2)


@inlined
def evaluate_cones(
    geometry: Geometry, cones: tuple[Cone, Cone], alpha: Matrix, norms: Norms
) -> ConeEvaluation:
    spectral_norm = norms.rotation.value + norms.reflection.value
    power = power_of(geometry, alpha)
    inverse = 1.0 / power
    return ConeEvaluation(
        norms=norms,
        terms1=_terms(cones[0], norms.terminal1, alpha, spectral_norm, power),
        terms2=_terms(cones[1], norms.terminal2, alpha, spectral_norm, power),
        inverse_alpha_power=inverse,
        spectral_norm_gradient=spectral_norm_gradient(norms),
        log_power_gradient=scale_matrix(inverse, times_symmetric(alpha, metric(geometry))),
    )


@inlined
def objective_of(evaluation: ConeEvaluation, goal: Goal) -> Floats:
    """The highest objective at which α serves both terminals."""
    return minimum(
        _terminal_objective(evaluation.terms1, goal), _terminal_objective(evaluation.terms2, goal)
    )


@inlined
def to_improve_on(objective: Floats, goal: Goal) -> tuple[Floats, Floats]:
    """The `sinr_ratio` and the `inverse_power` that beat this objective by the tolerance."""
    better = objective * (1.0 + TOLERANCE)
    if goal.criterion == LEAST_POWER:
        return full(1.0), maximum(better, goal.least_inverse_power)
    if goal.criterion == MAX_MIN:
        return better, goal.least_inverse_power
    return minimum(better, 1.0), maximum(better, 1.0) * goal.least_inverse_power


@inlined
def linearise_cones(
    cones: tuple[Cone, Cone],
    evaluation: ConeEvaluation,
    interference: Vector,
    point: OperatingPoint,
    criterion: int,
) -> tuple[Linearisation, Linearisation]:
    norms1, norms2 = evaluation.norms.terminal1, evaluation.norms.terminal2
    terms1, terms2 = evaluation.terms1, evaluation.terms2
    return (
        _linearise(cones[0], norms1, terms1, interference.x, evaluation, point, criterion),
        _linearise(cones[1], norms2, terms2, interference.y, evaluation, point, criterion),
    )
