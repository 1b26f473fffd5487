"""Say in words why one pair's status is not OK, and what would change that."""

import math
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

from relayd.model import Solution, Status, Terminal
from relayd.model.covariance import covariance_fault, dead_antennas
from relayd.model.fields import FIELDS

# Within this of its ceiling, the solver may refuse a target that is just below it.
_ROUNDING_DB = 1e-5


class _PlainTerminal(NamedTuple):
    """A terminal as plain numbers."""

    tx_power_watts: float
    noise_watts: float
    sinr_target_db: float
    csi_error: float
    channel_scale: float
    channels: dict[str, NDArray[np.complex128]]  # the uplink, and the downlink if it is given

    def norm(self, name: str = "channel") -> float:
        return _norm(self.channels[name]) * self.channel_scale


def explain(
    terminal1: Terminal,
    terminal2: Terminal,
    relay_noise_watts: ArrayLike | None,
    solution: Solution,
    covariance: ArrayLike | None = None,
) -> str:
    """One line about the solution of a single pair; empty if it is OK."""
    status = Status(int(_number(solution.status)))
    if status is Status.OK:
        return ""
    terminals = _plain(terminal1), _plain(terminal2)
    power = _number(solution.power_watts)
    match status:
        case Status.INFEASIBLE:
            return _infeasible(
                terminals, np.asarray(relay_noise_watts if covariance is None else covariance)
            )
        case Status.INVALID:
            return explain_invalid(terminal1, terminal2, relay_noise_watts, covariance)
        case Status.SKIPPED:
            return "the row is masked out by active"
        case Status.IMPRECISE:
            return (
                "the targets can be met, but not once the matrix is rounded to its format; "
                "ask for a wider matrix format or lower the targets"
            )
        case Status.NO_GUARANTEE:
            return (
                "no matrix was found that meets the targets for every error within csi_error, "
                "though one may exist; lower csi_error or the targets"
            )
        case Status.OVER_POWER_LIMIT:
            return (
                f"the targets need {power:.6g} W, which is more than max_power_watts "
                "(the request's, or a daemon's own); "
                "raise the limit, lower the targets or ask for best_effort"
            )
        case Status.OVER_SLOT_LIMIT:
            need = (
                f"needs {power:.6g} W, which"
                if power < math.inf
                else "is infeasible, and best effort"
            )
            return (
                f"the row {need} does not fit within max_slot_power_watts or "
                "max_antenna_power_watts (the request's, or a daemon's own); "
                "raise the limit, or set slot_policy to share"
            )
        case Status.BEST_EFFORT:
            return (
                "the targets cannot be met within the power limit; "
                f"terminal 1 gets {_number(solution.sinr1_db):.2f} dB of its "
                f"{terminals[0].sinr_target_db:g} dB and terminal 2 gets "
                f"{_number(solution.sinr2_db):.2f} dB of its {terminals[1].sinr_target_db:g} dB"
            )


def _infeasible(terminals: tuple[_PlainTerminal, _PlainTerminal], relay_noise: NDArray[Any]) -> str:
    reasons = []
    for number, terminal in enumerate(terminals, 1):
        for name in terminal.channels:
            if (norm := terminal.norm(name)) == 0:
                reasons.append(f"terminal{number}.{name} is zero, so the relay cannot reach it")
            elif norm <= terminal.csi_error:
                reasons.append(
                    f"terminal{number}.csi_error ({terminal.csi_error:g}) is not below the "
                    f"norm of its {name} ({norm:g}), so the true {name} may be zero"
                )
    if reasons:
        return "; ".join(reasons)
    # A terminal cannot hear its partner better than the relay does.
    ceilings = [_snr_at_relay_db(partner, relay_noise) for partner in reversed(terminals)]
    excess = [
        terminal.sinr_target_db - ceiling
        for terminal, ceiling in zip(terminals, ceilings, strict=True)
    ]
    if max(excess) < -_ROUNDING_DB:
        return (
            "the downlinks are parallel, or limits of zero turn off too many antennas, so no beam "
            "meets both targets; lower them, or transmit from more antennas"
        )
    short = [i for i in (0, 1) if excess[i] >= 0] or [excess.index(max(excess))]
    return "; ".join(
        _falls_short(i + 1, terminals[i], terminals[1 - i], ceilings[i]) for i in short
    )


def _snr_at_relay_db(terminal: _PlainTerminal, relay_noise: NDArray[Any]) -> float:
    """p·hᴴR⁻¹h for a channel shorter by csi_error, in logarithms for any units."""
    if terminal.tx_power_watts == 0:
        return -math.inf
    channel = terminal.channels["channel"]
    watts = relay_noise.real.max()
    gain_db = 20 * math.log10(terminal.norm() - terminal.csi_error)
    if relay_noise.size > 1:
        direction = channel / _norm(channel)
        normalised = relay_noise.reshape(len(channel), -1).astype(np.complex128) / watts
        # The channel is zero at a dead antenna, so any noise there gives the same SNR.
        normalised += np.diag(dead_antennas(normalised))
        gain_db += 10 * math.log10(abs(np.vdot(direction, np.linalg.solve(normalised, direction))))
    return gain_db + 10 * (math.log10(terminal.tx_power_watts) - math.log10(watts))


def _falls_short(
    number: int, terminal: _PlainTerminal, partner: _PlainTerminal, ceiling_db: float
) -> str:
    opening = f"terminal {number} cannot reach {terminal.sinr_target_db:g} dB"
    if partner.tx_power_watts == 0:
        return f"{opening}: terminal{3 - number}.tx_power_watts is zero"
    worst = " with the worst error within csi_error" if partner.csi_error else ""
    return (
        f"{opening}: its target must be below {np.floor(ceiling_db * 100) / 100:.2f} dB, "
        f"the SNR of terminal {3 - number} at the relay{worst}"
    )


def explain_invalid(
    terminal1: Terminal,
    terminal2: Terminal,
    relay_noise_watts: ArrayLike | None,
    covariance: ArrayLike | None,
) -> str:
    """Why a single pair is INVALID."""
    terminals = _plain(terminal1), _plain(terminal2)
    reasons = [
        f"terminal{number}.{name} holds a value that is not finite"
        for number, terminal in enumerate(terminals, 1)
        for name, channel in terminal.channels.items()
        if not np.isfinite(channel).all()
    ]
    values = {}
    if covariance is not None:
        uplinks = np.array([terminal.channels["channel"] for terminal in terminals])
        if fault := covariance_fault(np.reshape(covariance, (uplinks.shape[1], -1)), uplinks):
            reasons.append(fault)
    elif relay_noise_watts is not None:
        values["relay_noise_watts"] = _number(relay_noise_watts)
    for number, terminal in enumerate(terminals, 1):
        values |= {f"terminal{number}.{name}": value for name, value in terminal._asdict().items()}
    for field in FIELDS:
        value = values.get(field.name)
        if value is not None and field.range and not field.range[0] <= value <= field.range[1]:
            reasons.append(f"{field.name} must be {field.range.rule}, not {value:g}")
    return "; ".join(reasons) or (
        "the channels, powers and noise levels are too far apart in size to compute with; "
        "check their units"
    )


def _plain(terminal: Terminal) -> _PlainTerminal:
    scale = 1.0 if terminal.channel_scale is None else terminal.channel_scale
    given = {"channel": terminal.channel, "downlink": terminal.downlink}
    return _PlainTerminal(
        tx_power_watts=_number(terminal.tx_power_watts),
        noise_watts=_number(terminal.noise_watts),
        sinr_target_db=_number(terminal.sinr_target_db),
        csi_error=_number(terminal.csi_error),
        channel_scale=_number(scale),
        channels={
            name: _gains(samples, terminal)
            for name, samples in given.items()
            if samples is not None
        },
    )


def _gains(samples: ArrayLike, terminal: Terminal) -> NDArray[np.complex128]:
    if terminal.channel_scale is not None and not np.iscomplexobj(samples):
        return np.array(samples, np.float64).ravel().view(np.complex128)
    return np.array(samples, np.complex128).ravel()


def _norm(gains: NDArray[np.complex128]) -> float:
    return math.hypot(*gains.view(np.float64).tolist())


def _number(value: ArrayLike) -> float:
    return float(np.asarray(value).item())
