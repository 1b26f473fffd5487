"""The SINR that a matrix guarantees for every channel error within the bounds.

With t = ‖α‖₂, and d_i and e_i the errors of terminal i's downlink and uplink, relative to each:

    signal ≥ |v_iᵀα u_k| − d_i·|α u_k| − e_k·|αᵀv_i| − d_i·e_k·t
    noise  ≤ |αᵀv_i| + d_i·t
    echo   ≤ d_i·|α u_i| + e_i·|αᵀv_i| + d_i·e_i·t
    SINR_i ≥ S_k·signal² / (S_i·echo² + noise² + n_i)

Where one channel serves both ways, so does its error, and the echo's first two terms become
d_i·|(α + αᵀ)u_i|. With no error, this is the SINR itself.
"""

from typing import NamedTuple

from relayd.jit.llvm import inlined
from relayd.jit.vectors import Lanes, Mask, maximum
from relayd.solver.plane.problem import Demand, Link


class Error(NamedTuple):
    downlink: Lanes  # d_i
    uplink: Lanes  # e_i


class Doubt(NamedTuple):
    """What is not known of the channels."""

    error1: Error
    error2: Error
    reciprocal: Lanes  # 1 where one channel serves both ways, and 0 elsewhere
    echo: float  # 0 if the terminals estimate their own echo, and 1 if not


class Response(NamedTuple):
    """What a matrix does for terminal i."""

    gain: Lanes  # v_iᵀα u_k
    sent: Lanes  # |α u_k|
    heard: Lanes  # |αᵀv_i|, as an uplink's error meets it
    noise: Lanes  # the same, as the relay's noise meets it
    returned: Lanes  # |α u_i + reciprocal·αᵀv_i|


class Amplitudes(NamedTuple):
    signal: Lanes
    noise: Lanes
    echo: Lanes


class Exposure(NamedTuple):
    """The bound's coefficients for terminal i."""

    demand: Demand
    error: Lanes  # d_i
    partner_error: Lanes  # e_k
    echo_per_heard: Lanes
    partner_snr: Lanes
    echo_snr: Lanes  # S_i, or zero if the terminal estimates its own echo
    per_norm: Amplitudes  # the three factors of t


@inlined
def is_doubted(doubt: Doubt) -> Mask:
    (down1, up1), (down2, up2) = doubt.error1, doubt.error2
    return down1 + up1 + down2 + up2 > 0.0


@inlined
def _exposure(
    doubt: Doubt, demand: Demand, own: Error, other: Error, snrs: tuple[Lanes, Lanes], slip: Lanes
) -> Exposure:
    (d_i, e_i), e_k = own, other.uplink
    per_norm = Amplitudes(
        d_i * e_k + slip * (1.0 + d_i) * (1.0 + e_k),
        d_i + slip * (1.0 + d_i),
        d_i * e_i + slip * (d_i + e_i + d_i * e_i),
    )
    apart = (1.0 - doubt.reciprocal) * e_i
    return Exposure(demand, d_i, e_k, apart, snrs[1], doubt.echo * snrs[0], per_norm)


@inlined
def exposures(link: Link, doubt: Doubt, slip: Lanes) -> tuple[Exposure, Exposure]:
    """For both terminals. The bound also covers any change of up to slip·t in the matrix."""
    geometry, first, second = link
    return (
        _exposure(doubt, first, doubt.error1, doubt.error2, (geometry.snr1, geometry.snr2), slip),
        _exposure(doubt, second, doubt.error2, doubt.error1, (geometry.snr2, geometry.snr1), slip),
    )


@inlined
def worst_amplitudes(exposure: Exposure, response: Response, norm: Lanes) -> Amplitudes:
    error, per_norm = exposure.error, exposure.per_norm
    lost = error * response.sent + exposure.partner_error * response.heard
    echo = error * response.returned + exposure.echo_per_heard * response.heard
    return Amplitudes(
        response.gain - lost - per_norm.signal * norm,
        response.noise + per_norm.noise * norm,
        echo + per_norm.echo * norm,
    )


@inlined
def signal_power(exposure: Exposure, worst: Amplitudes) -> Lanes:
    signal = maximum(worst.signal, 0.0)
    return exposure.partner_snr * signal * signal


@inlined
def relayed_interference(exposure: Exposure, worst: Amplitudes) -> Lanes:
    return exposure.echo_snr * worst.echo * worst.echo + worst.noise * worst.noise
