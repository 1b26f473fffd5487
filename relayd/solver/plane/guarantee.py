"""The SINR that a matrix guarantees for every channel error within the bounds.

With t = ‖A‖₂, and e_i the error relative to |h_i|:

    signal ≥ |u_iᵀA u_k| − e_i·|A u_k| − e_k·|Aᵀu_i| − e_i·e_k·t
    noise  ≤ |Aᵀu_i| + e_i·t
    echo   ≤ e_i·|(A + Aᵀ)u_i| + e_i²·t
    SINR_i ≥ S_k·signal² / (S_i·echo² + noise² + n_i)

With no error, this is the SINR itself.
"""

from typing import NamedTuple

from relayd.jit.llvm import inlined
from relayd.jit.vectors import Lanes, full, maximum
from relayd.solver.plane.algebra import (
    Matrix,
    Vector,
    add_scaled,
    dot,
    length,
    times,
    transpose_times,
)
from relayd.solver.plane.problem import Demand, Link


class Response(NamedTuple):
    """What a matrix does for terminal i."""

    gain: Lanes  # u_iᵀA u_k
    sent: Lanes  # |A u_k|
    heard: Lanes  # |Aᵀu_i|
    returned: Lanes  # |(A + Aᵀ)u_i|


class Exposure(NamedTuple):
    """The bound's coefficients for terminal i."""

    demand: Demand
    partner_error: Lanes
    partner_snr: Lanes
    echo_snr: Lanes  # S_i, or zero if the terminal estimates its own echo
    signal_per_norm: Lanes  # the three factors of t
    noise_per_norm: Lanes
    echo_per_norm: Lanes


class Amplitudes(NamedTuple):
    signal: Lanes
    noise: Lanes
    echo: Lanes


@inlined
def _exposure(own: Demand, other: Demand, snr: Lanes, partner_snr: Lanes, slip: Lanes) -> Exposure:
    e_i, e_k = own.error, other.error
    return Exposure(
        own,
        e_k,
        partner_snr,
        snr,
        e_i * e_k + slip * (1.0 + e_i) * (1.0 + e_k),
        e_i + slip * (1.0 + e_i),
        e_i * e_i + slip * e_i * (2.0 + e_i),
    )


@inlined
def exposures(link: Link, ignore_echo: bool, slip: Lanes) -> tuple[Exposure, Exposure]:
    """For both terminals. The bound also covers any change of up to slip·t in the matrix."""
    geometry, first, second = link
    echo = 0.0 if ignore_echo else 1.0
    return (
        _exposure(first, second, echo * geometry.snr1, geometry.snr2, slip),
        _exposure(second, first, echo * geometry.snr2, geometry.snr1, slip),
    )


@inlined
def response_of(alpha: Matrix, own: Vector, other: Vector) -> Response:
    heard = transpose_times(alpha, own)
    returned = add_scaled(heard, full(1.0), times(alpha, own))
    return Response(dot(heard, other), length(times(alpha, other)), length(heard), length(returned))


@inlined
def worst_amplitudes(exposure: Exposure, response: Response, norm: Lanes) -> Amplitudes:
    error = exposure.demand.error
    lost = error * response.sent + exposure.partner_error * response.heard
    return Amplitudes(
        response.gain - lost - exposure.signal_per_norm * norm,
        response.heard + exposure.noise_per_norm * norm,
        error * response.returned + exposure.echo_per_norm * norm,
    )


@inlined
def signal_power(exposure: Exposure, worst: Amplitudes) -> Lanes:
    signal = maximum(worst.signal, 0.0)
    return exposure.partner_snr * signal * signal


@inlined
def relayed_interference(exposure: Exposure, worst: Amplitudes) -> Lanes:
    return exposure.echo_snr * worst.echo * worst.echo + worst.noise * worst.noise


@inlined
def guaranteed_sinr(exposure: Exposure, response: Response, norm: Lanes) -> Lanes:
    worst = worst_amplitudes(exposure, response, norm)
    interference = relayed_interference(exposure, worst) + exposure.demand.noise
    return signal_power(exposure, worst) / interference
