"""Say in words why one pair's status is not OK, and what would change that."""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from relayd.model import Solution, Status, Terminal
from relayd.model.fields import FIELDS


class _Link(NamedTuple):
    """A terminal as plain numbers."""

    tx_power_watts: float
    noise_watts: float
    sinr_target_db: float
    csi_error: float
    channel_scale: float
    samples: list[float]

    @property
    def norm(self) -> float:
        return math.hypot(*self.samples) * self.channel_scale


def explain(
    terminal1: Terminal, terminal2: Terminal, relay_noise_watts: ArrayLike, solution: Solution
) -> str:
    """One line about the solution of a single pair; empty if it is OK."""
    status = Status(int(_number(solution.status)))
    if status is Status.OK:
        return ""
    links, relay_noise = (_link(terminal1), _link(terminal2)), _number(relay_noise_watts)
    power = _number(solution.power_watts)
    match status:
        case Status.INFEASIBLE:
            return _infeasible(links, relay_noise)
        case Status.INVALID:
            return _invalid(links, relay_noise)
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
            return (
                f"the row needs {power:.6g} W, which does not fit within max_slot_power_watts "
                "(the request's, or a daemon's own)"
            )
        case Status.BEST_EFFORT:
            return (
                "the targets cannot be met within the power limit; "
                f"terminal 1 gets {_number(solution.sinr1_db):.2f} dB of its "
                f"{links[0].sinr_target_db:g} dB and terminal 2 gets "
                f"{_number(solution.sinr2_db):.2f} dB of its {links[1].sinr_target_db:g} dB"
            )


def _infeasible(links: tuple[_Link, _Link], relay_noise: float) -> str:
    reasons = []
    for number, link in enumerate(links, 1):
        if link.norm == 0:
            reasons.append(f"terminal{number}.channel is zero, so the relay cannot reach it")
        elif link.norm <= link.csi_error:
            reasons.append(
                f"terminal{number}.csi_error ({link.csi_error:g}) is not below the norm of its "
                f"channel ({link.norm:g}), so the true channel may be zero"
            )
    if reasons:
        return "; ".join(reasons)
    # A terminal cannot hear its partner better than the relay does.
    ceilings = [_snr_at_relay_db(partner, relay_noise) for partner in reversed(links)]
    excess = [link.sinr_target_db - ceiling for link, ceiling in zip(links, ceilings, strict=True)]
    # Within rounding of the ceiling, the solver may refuse a target that is just below it.
    short = [i for i in (0, 1) if excess[i] >= 0] or [excess.index(max(excess))]
    return "; ".join(_falls_short(i + 1, links[i], links[1 - i], ceilings[i]) for i in short)


def _snr_at_relay_db(link: _Link, relay_noise: float) -> float:
    """p |h|² / σ_R² for the weakest channel within csi_error, in logarithms for any units."""
    if link.tx_power_watts == 0:
        return -math.inf
    gain_db = 20 * math.log10(link.norm - link.csi_error)
    return gain_db + 10 * (math.log10(link.tx_power_watts) - math.log10(relay_noise))


def _falls_short(number: int, link: _Link, partner: _Link, ceiling_db: float) -> str:
    opening = f"terminal {number} cannot reach {link.sinr_target_db:g} dB"
    if partner.tx_power_watts == 0:
        return f"{opening}: terminal{3 - number}.tx_power_watts is zero"
    worst = " with the worst error within csi_error" if partner.csi_error else ""
    return (
        f"{opening}: its target must be below {np.floor(ceiling_db * 100) / 100:.2f} dB, "
        f"the SNR of terminal {3 - number} at the relay{worst}"
    )


def _invalid(links: tuple[_Link, _Link], relay_noise: float) -> str:
    reasons = [
        f"terminal{number}.channel holds a value that is not finite"
        for number, link in enumerate(links, 1)
        if not all(map(math.isfinite, link.samples))
    ]
    values = {"relay_noise_watts": relay_noise}
    for number, link in enumerate(links, 1):
        values |= {f"terminal{number}.{name}": value for name, value in link._asdict().items()}
    for field in FIELDS:
        value = values.get(field.name)
        if value is not None and field.range and not field.range[0] <= value <= field.range[1]:
            reasons.append(f"{field.name} must be {field.range.rule}, not {value:g}")
    return "; ".join(reasons) or (
        "the channels, powers and noise levels are too far apart in size to compute with; "
        "check their units"
    )


def _link(terminal: Terminal) -> _Link:
    scale = 1.0 if terminal.channel_scale is None else terminal.channel_scale
    return _Link(
        _number(terminal.tx_power_watts),
        _number(terminal.noise_watts),
        _number(terminal.sinr_target_db),
        _number(terminal.csi_error),
        _number(scale),
        np.array(terminal.channel, np.complex128).ravel().view(np.float64).tolist(),
    )


def _number(value: ArrayLike) -> float:
    return float(np.asarray(value).item())
