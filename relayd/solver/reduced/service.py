"""How well one direction of α serves the terminals, as a function of the power that it is given."""

import math
from typing import NamedTuple

from relayd.jit.llvm import inlined, not_inlined
from relayd.jit.vectors import Floats, any_row, full, maximum, sqrt, where
from relayd.solver.reduced.algebra import (
    Matrix,
    Symmetric,
    Vector,
    add_scaled,
    apply,
    dot,
    length,
    spectral_norm,
    times,
    transpose_times,
)
from relayd.solver.reduced.guarantee import (
    BoundCoefficients,
    Response,
    bound_coefficients,
    is_uncertain,
    relayed_interference,
    signal_power,
    worst_amplitudes,
)
from relayd.solver.reduced.problem import downlinks, power_of, uplinks
from relayd.solver.reduced.robust import RobustProblem


class Shortfall(NamedTuple):
    """A terminal's target over its guaranteed SINR is `floor` + `noise`/power."""

    floor: Floats  # what no power removes: the relay's own noise, and the echo
    noise: Floats  # the power at which the terminal's own noise alone would just allow the target


class Shortfalls(NamedTuple):
    first: Shortfall
    second: Shortfall


@inlined
def shortfall_at(shortfalls: Shortfalls, power: Floats) -> Floats:
    """The worse terminal's."""
    first, second = shortfalls
    per_power = 1.0 / power
    one = first.floor + first.noise * per_power
    other = second.floor + second.noise * per_power
    return where(other >= 0.0, maximum(one, other), other)


@inlined
def in_watts(shortfalls: Shortfalls, watts: Floats) -> Shortfalls:
    """For a power in watts, if the reduced problem's is counted in this many."""
    first, second = shortfalls
    return Shortfalls(
        Shortfall(first.floor, first.noise * watts), Shortfall(second.floor, second.noise * watts)
    )


@inlined
def _shortfall(
    coefficients: BoundCoefficients, response: Response, norm: Floats, power: Floats
) -> Shortfall:
    worst = worst_amplitudes(coefficients, response, norm)
    per_signal = coefficients.receiver.target / signal_power(coefficients, worst)
    return Shortfall(
        floor=per_signal * relayed_interference(coefficients, worst),
        noise=per_signal * coefficients.receiver.noise * power,
    )


@inlined
def _response(gain: Floats, heard: Vector, sent: Floats, returned: Floats) -> Response:
    size = length(heard)
    return Response(gain=abs(gain), sent=sent, heard=size, noise=size, returned=returned)


@not_inlined
def shortfalls_of(robust: RobustProblem, alpha: Matrix, gram: Symmetric) -> Shortfalls:
    """They are infinite or NaN where α guarantees no signal.

    `gram` is the send beams' Gram matrix at the antennas, over its largest eigenvalue. With it, a
    downlink's error meets what the antennas really send, which the search takes only a bound on.
    """
    link, uncertainty, rounding_margin, _, _ = robust
    u1, u2 = uplinks(link.geometry)
    heard1 = alpha.top
    heard2 = transpose_times(alpha, downlinks(link.geometry)[1])
    norm = sent1 = sent2 = returned1 = returned2 = full(0.0)
    if any_row(is_uncertain(uncertainty)):
        norm = spectral_norm(alpha)
        relayed1, relayed2 = times(alpha, u1), times(alpha, u2)
        sent1 = returned1 = sqrt(maximum(dot(relayed1, apply(gram, relayed1)), 0.0))
        sent2 = returned2 = sqrt(maximum(dot(relayed2, apply(gram, relayed2)), 0.0))
        reciprocal = uncertainty.reciprocal
        if any_row(reciprocal > 0.0):
            both1 = length(add_scaled(relayed1, reciprocal, heard1))
            both2 = length(add_scaled(relayed2, reciprocal, heard2))
            returned1 = where(reciprocal > 0.0, both1, returned1)
            returned2 = where(reciprocal > 0.0, both2, returned2)
    first, second = bound_coefficients(link, uncertainty, rounding_margin)
    power = power_of(link.geometry, alpha)
    return Shortfalls(
        _shortfall(first, _response(dot(heard1, u2), heard1, sent2, returned1), norm, power),
        _shortfall(second, _response(heard2.x, heard2, sent1, returned2), norm, power),
    )


@inlined
def unit_gram() -> Symmetric:
    """For send beams that no weights have bent."""
    return Symmetric(full(1.0), full(0.0), full(1.0))


@inlined
def need_of(shortfalls: Shortfalls) -> Floats:
    """The power that meets both targets, or infinity."""
    first, second = shortfalls
    need = maximum(first.noise / (1.0 - first.floor), second.noise / (1.0 - second.floor))
    return where((first.floor < 1.0) & (second.floor < 1.0), need, full(math.inf))
