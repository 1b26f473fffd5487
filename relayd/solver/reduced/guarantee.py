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
from relayd.jit.vectors import Floats, Mask, maximum, sqrt
from relayd.solver.reduced.problem import Geometry, Link, Receiver


class CsiError(NamedTuple):
    """Bounds on one terminal's channel errors, each as a fraction of that channel's norm."""

    downlink: Floats  # d_i
    uplink: Floats  # e_i


class Uncertainty(NamedTuple):
    """What is not known of the channels."""

    error1: CsiError  # terminal 1's
    error2: CsiError  # terminal 2's
    reciprocal: Floats  # 1 where one channel serves both ways, and 0 elsewhere
    echo: float  # 0 if the terminals estimate their own echo, and 1 if not


class Response(NamedTuple):
    """What a matrix does for terminal i, as amplitude gains."""

    gain: Floats  # v_iᵀα u_k
    sent: Floats  # |α u_k|
    heard: Floats  # |αᵀv_i|, as an uplink's error meets it
    noise: Floats  # the same, as the relay's noise meets it
    returned: Floats  # |α u_i + reciprocal·αᵀv_i|


class Amplitudes(NamedTuple):
    """The amplitude gains of the three things that terminal i receives."""

    signal: Floats  # of its partner's signal
    noise: Floats  # of the relay's noise
    echo: Floats  # of what is left of its own signal after cancellation


class BoundCoefficients(NamedTuple):
    """The bound's coefficients for terminal i."""

    receiver: Receiver  # γ_i and n_i
    error: Floats  # d_i
    partner_error: Floats  # e_k
    echo_per_heard: Floats  # e_i, or zero if one channel serves both ways
    partner_snr: Floats  # S_k
    echo_snr: Floats  # S_i, or zero if the terminal estimates its own echo
    per_norm: Amplitudes  # the three factors of t


@inlined
def is_uncertain(uncertainty: Uncertainty) -> Mask:
    down1, up1 = uncertainty.error1
    down2, up2 = uncertainty.error2
    return down1 + up1 + down2 + up2 > 0.0


@inlined
def _largest_loss(error1: CsiError, error2: CsiError) -> Floats:
    """What the errors take from a signal if all three norms in its bound are 1."""
    first = (1.0 + error1.downlink) * (1.0 + error2.uplink)
    second = (1.0 + error2.downlink) * (1.0 + error1.uplink)
    return maximum(first, second) - 1.0


@inlined
def may_have_signal(error1: CsiError, error2: CsiError) -> Mask:
    """None of those norms is under the gain, so elsewhere no α guarantees any signal."""
    return _largest_loss(error1, error2) < 1.0


@inlined
def sure_signal(geometry: Geometry, uncertainty: Uncertainty) -> Floats:
    """What an orthogonal α guarantees. It misses each downlink by half the angles' difference."""
    cos = geometry.cos * geometry.down_cos + geometry.sin * geometry.down_sin
    return sqrt(0.5 + 0.5 * cos) - _largest_loss(uncertainty.error1, uncertainty.error2)


@inlined
def _coefficients(
    uncertainty: Uncertainty,
    receiver: Receiver,
    own: CsiError,
    partner: CsiError,
    own_snr: Floats,
    partner_snr: Floats,
    rounding_margin: Floats,
) -> BoundCoefficients:
    d_i, e_i = own
    e_k = partner.uplink
    per_norm = Amplitudes(
        signal=d_i * e_k + rounding_margin * (1.0 + d_i) * (1.0 + e_k),
        noise=d_i + rounding_margin * (1.0 + d_i),
        echo=d_i * e_i + rounding_margin * (d_i + e_i + d_i * e_i),
    )
    return BoundCoefficients(
        receiver=receiver,
        error=d_i,
        partner_error=e_k,
        echo_per_heard=(1.0 - uncertainty.reciprocal) * e_i,
        partner_snr=partner_snr,
        echo_snr=uncertainty.echo * own_snr,
        per_norm=per_norm,
    )


@inlined
def bound_coefficients(
    link: Link, uncertainty: Uncertainty, rounding_margin: Floats
) -> tuple[BoundCoefficients, BoundCoefficients]:
    """For both terminals. The bound also covers any change of rounding_margin·t in α."""
    geometry, first, second = link
    error1, error2 = uncertainty.error1, uncertainty.error2
    snr1, snr2 = geometry.snr1, geometry.snr2
    return (
        _coefficients(uncertainty, first, error1, error2, snr1, snr2, rounding_margin),
        _coefficients(uncertainty, second, error2, error1, snr2, snr1, rounding_margin),
    )


@inlined
def worst_amplitudes(
    coefficients: BoundCoefficients, response: Response, norm: Floats
) -> Amplitudes:
    """The three bounds at the top of this file. `norm` is t."""
    per_norm = coefficients.per_norm
    signal_loss = coefficients.error * response.sent + coefficients.partner_error * response.heard
    echo = coefficients.error * response.returned + coefficients.echo_per_heard * response.heard
    return Amplitudes(
        signal=response.gain - signal_loss - per_norm.signal * norm,
        noise=response.noise + per_norm.noise * norm,
        echo=echo + per_norm.echo * norm,
    )


@inlined
def signal_power(coefficients: BoundCoefficients, worst: Amplitudes) -> Floats:
    signal = maximum(worst.signal, 0.0)
    return coefficients.partner_snr * signal * signal


@inlined
def relayed_interference(coefficients: BoundCoefficients, worst: Amplitudes) -> Floats:
    return coefficients.echo_snr * worst.echo * worst.echo + worst.noise * worst.noise
