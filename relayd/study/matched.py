"""A matched filter on both sides, A = a·conj(h2)·h1ᴴ + b·conj(h1)·h2ᴴ, with the best real a/b."""

import numpy as np

from relayd.study.channels import Scenario
from relayd.study.plain import Reals

# Each pass searches a grid 32 times finer than the last, so three find the angle to 5e-5 radians.
_POINTS = 65
_PASSES = 3


def matched_filter_watts(scenario: Scenario) -> Reals:
    """Infinite where no a/b meets both targets. Channels have shape (rows, M)."""
    terminals = scenario[:2]
    relay_noise = np.asarray(scenario.relay_noise_watts)
    h = np.array([terminal.channel for terminal in terminals])
    energy = np.sum(np.abs(h) ** 2, axis=-1)
    c2 = np.abs(np.sum(h[0].conj() * h[1], axis=-1)) ** 2 / (energy[0] * energy[1])
    heard = [np.asarray(t.tx_power_watts) * own for t, own in zip(terminals, energy, strict=True)]

    def watts(angle: Reals) -> Reals:
        # For unit channels, weights[i] is that of the beam to terminal i.
        weights = (np.cos(angle), np.sin(angle))
        both = np.sin(2 * angle)
        size = np.zeros_like(angle)
        power = relay_noise * (1 + c2 * both)
        for i, terminal in enumerate(terminals):
            own = weights[i]
            other = weights[1 - i]
            through = own**2 + c2 * (other**2 + both)
            signal = heard[1 - i] * (own + c2 * other) ** 2
            spare = (
                signal / 10 ** (np.asarray(terminal.sinr_target_db) / 10) - relay_noise * through
            )
            with np.errstate(divide="ignore"):
                size = np.maximum(
                    size, np.asarray(terminal.noise_watts) / (energy[i] * np.maximum(spare, 0))
                )
            power = power + heard[1 - i] * through
        return np.asarray(size * power)

    centre = np.zeros_like(c2)
    width = np.pi
    for _ in range(_PASSES):
        angles = centre + width * np.linspace(-0.5, 0.5, _POINTS)[:, None]
        centre = np.take_along_axis(angles, watts(angles).argmin(axis=0)[None], axis=0)[0]
        width *= 2 / (_POINTS - 1)
    return watts(centre)
