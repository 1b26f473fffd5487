"""Hold a solution to the signal model, with none of the solver's code.

A daemon may have limits and a slot policy of its own, which a client cannot see. So any row may be
muted for a limit or get best effort, and only the request's limits are checked.
"""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from relayd.bench.simulation import SimulatedSlot, noise_covariance
from relayd.model import Solution, Status, Terminal
from relayd.study.sinr import COMPLEX64_TOLERANCE_DB, decibels, forwarded_noise_watts, sinr_db

Complex = NDArray[np.complex128]
Real = NDArray[np.float64]

# Of the matrix formats, complex64 is allowed the most.
_TOLERANCE_DB = COMPLEX64_TOLERANCE_DB
# gRPC carries a slot's figures as float32.
_FLOAT32_ROUNDING = float(np.finfo(np.float32).eps)
# For this module's own sums in float64, at a limit or at the edge of feasibility.
_SUM_ROUNDING = 1e-9


class _Terminal(NamedTuple):
    """A Terminal in plain numbers."""

    uplink: Complex  # h, with shape (rows, M)
    downlink: Complex  # g
    tx_power_watts: Real
    noise_watts: Real
    sinr_target_db: Real
    csi_error: Real


class _Direction(NamedTuple):
    """From one terminal, through the relay, to the other."""

    sender: _Terminal
    receiver: _Terminal


def check_solution(slot: SimulatedSlot, solution: Solution) -> None:
    """Raise ValueError, with the first fault that is found."""
    first = _in_plain_numbers(slot.scenario.terminal1)
    second = _in_plain_numbers(slot.scenario.terminal2)
    directions = _Direction(second, first), _Direction(first, second)
    covariance = noise_covariance(slot, first.uplink.shape[1])
    matrices = solution.complex_matrix().astype(np.complex128)
    served = np.isin(solution.status, (Status.OK, Status.BEST_EFFORT))

    is_transmitting = np.asarray(slot.options.get("max_antenna_power_watts", np.inf), float) > 0
    _check_statuses(solution.status, directions, covariance, is_transmitting)
    if matrices[~served].any():
        raise ValueError("a muted row has a matrix")
    for direction, reported_db in zip(
        directions, (solution.sinr1_db, solution.sinr2_db), strict=True
    ):
        worst_db = _worst_sinr_db(matrices, direction, covariance)
        is_met = worst_db >= direction.receiver.sinr_target_db - _TOLERANCE_DB
        if not is_met[solution.status == Status.OK].all():
            raise ValueError("an OK row misses its target")
        # A guarantee is a lower bound. For exact channels, the report is the SINR itself.
        is_exact = not (direction.sender.csi_error or direction.receiver.csi_error)
        expected_db = worst_db if is_exact else np.minimum(worst_db, reported_db)
        if not _agree_db(reported_db[served], expected_db[served]):
            raise ValueError("a row's reported SINR is not its matrix's")
    antenna_watts = _antenna_watts(matrices, (first, second), covariance)
    _check_limits(slot, antenna_watts)
    power_watts = antenna_watts[served].sum(axis=1)
    if not _agree_db(decibels(solution.power_watts[served]), decibels(power_watts)):
        raise ValueError("a row's reported power is not its matrix's")
    if solution.gains is not None:
        _check_gains(solution.gains, matrices, (first, second))


def _in_plain_numbers(terminal: Terminal) -> _Terminal:
    def gains(samples: Any) -> Complex:
        if terminal.channel_scale is None:
            return np.asarray(samples, np.complex128)
        return np.asarray(samples @ np.array([1, 1j]) * terminal.channel_scale)

    return _Terminal(
        uplink=gains(terminal.channel),
        downlink=gains(terminal.channel if terminal.downlink is None else terminal.downlink),
        tx_power_watts=np.asarray(terminal.tx_power_watts, np.float64),
        noise_watts=np.asarray(terminal.noise_watts, np.float64),
        sinr_target_db=np.asarray(terminal.sinr_target_db, np.float64),
        csi_error=np.asarray(terminal.csi_error, np.float64),
    )


def _check_statuses(
    status: NDArray[np.uint8],
    directions: tuple[_Direction, ...],
    covariance: Complex,
    is_transmitting: NDArray[np.bool_],
) -> None:
    """A target can be met if it is below the sender's SNR at the relay, p·hᴴR⁻¹h."""
    may_be_feasible = np.ones(len(status), bool)
    # One beam for two terminals may not be enough, unless the relay also hears them as one.
    may_be_infeasible = _are_parallel(
        *(direction.receiver.downlink * is_transmitting for direction in directions)
    ) & ~_are_parallel(*(direction.sender.uplink for direction in directions))
    least_noise = np.linalg.eigvalsh(covariance)[..., 0]
    for sender, receiver in directions:
        weights = np.linalg.solve(covariance, sender.uplink[..., None])[..., 0]
        amplitude = np.sqrt(np.sum(sender.uplink.conj() * weights, axis=1).real)
        least_amplitude = np.maximum(amplitude - sender.csi_error / np.sqrt(least_noise), 0)
        target = 10 ** (receiver.sinr_target_db / 10)
        may_be_feasible &= sender.tx_power_watts * amplitude**2 > target * (1 - _SUM_ROUNDING)
        least_snr = sender.tx_power_watts * least_amplitude**2
        may_be_infeasible |= least_snr < target * (1 + _SUM_ROUNDING)
        downlink_norm = np.linalg.norm(receiver.downlink * is_transmitting, axis=1)
        may_be_infeasible |= downlink_norm <= receiver.csi_error
    is_allowed = {
        Status.OK: may_be_feasible,
        Status.INFEASIBLE: may_be_infeasible,
        Status.IMPRECISE: True,
        Status.NO_GUARANTEE: any(direction.sender.csi_error for direction in directions),
        Status.OVER_POWER_LIMIT: may_be_feasible,
        Status.OVER_SLOT_LIMIT: True,
        Status.BEST_EFFORT: True,
    }
    if not np.any([(status == each) & rows for each, rows in is_allowed.items()], axis=0).all():
        raise ValueError("a row has the wrong status")


def _are_parallel(first: Complex, second: Complex) -> NDArray[np.bool_]:
    norms = np.linalg.norm(first, axis=1) * np.linalg.norm(second, axis=1)
    overlap = np.abs(np.sum(first.conj() * second, axis=1))
    return np.asarray(overlap >= norms * (1 - _SUM_ROUNDING))


def _worst_sinr_db(matrices: Complex, direction: _Direction, covariance: Complex) -> Real:
    """The SINR once errors of the allowed size have weakened the signal.

    Such errors can really occur, so no guarantee can be above this.
    """
    sender, receiver = direction
    relayed = np.einsum("rmn,rn->rm", matrices, sender.uplink)
    downlink = _weakened(receiver.downlink, relayed, receiver.csi_error)
    heard = np.einsum("rm,rmn->rn", downlink, matrices)
    uplink = _weakened(sender.uplink, heard, sender.csi_error)
    return sinr_db(
        matrices,
        uplink=uplink,
        downlink=downlink,
        tx_power_watts=sender.tx_power_watts,
        covariance=covariance,
        noise_watts=receiver.noise_watts,
    )


def _weakened(channel: Complex, weights: Complex, error: Real) -> Complex:
    """The channel within `error` of this one that makes |weightsᵀ·channel| least."""
    gain = np.sum(weights * channel, axis=1, keepdims=True)
    norm = np.linalg.norm(weights, axis=1, keepdims=True)
    loss = np.minimum(error * norm, np.abs(gain)) * np.exp(1j * np.angle(gain))
    return np.asarray(channel - loss * weights.conj() / np.where(norm > 0, norm**2, 1))


def _antenna_watts(
    matrices: Complex, terminals: tuple[_Terminal, ...], covariance: Complex
) -> Real:
    """With shape (rows, M)."""
    watts = forwarded_noise_watts(matrices, covariance)
    for terminal in terminals:
        relayed = np.einsum("rmn,rn->rm", matrices, terminal.uplink)
        watts = watts + terminal.tx_power_watts * np.abs(relayed) ** 2
    return watts


def _check_limits(slot: SimulatedSlot, antenna_watts: Real) -> None:
    for name, watts in (
        ("max_power_watts", antenna_watts.sum(axis=1)),
        ("max_slot_power_watts", antenna_watts.sum()),
        ("max_antenna_power_watts", antenna_watts.sum(axis=0)),
    ):
        limit = np.asarray(slot.options.get(name, np.inf), np.float64)
        if not np.all(watts <= limit * (1 + _SUM_ROUNDING)):
            raise ValueError(f"the matrices exceed {name}")


def _check_gains(reported: Complex, matrices: Complex, terminals: tuple[_Terminal, ...]) -> None:
    downlinks = np.stack([terminal.downlink for terminal in terminals], axis=1)
    uplinks = np.stack([terminal.uplink for terminal in terminals], axis=2)
    # A gain may be a small difference of large terms, whose sizes set its rounding.
    rounding = _FLOAT32_ROUNDING * (np.abs(downlinks) @ np.abs(matrices) @ np.abs(uplinks))
    if not np.all(np.abs(reported - downlinks @ matrices @ uplinks) <= rounding):
        raise ValueError("a row's reported gains are not its matrix's")


def _agree_db(reported: Real, expected: Real) -> bool:
    return bool(np.allclose(reported, expected, rtol=_FLOAT32_ROUNDING, atol=_TOLERANCE_DB))
