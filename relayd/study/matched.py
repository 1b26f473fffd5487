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
    # The squared cosine of the angle between the two channels.
    overlap = np.abs(np.sum(h[0].conj() * h[1], axis=-1)) ** 2 / (energy[0] * energy[1])
    received_watts = [
        np.asarray(terminal.tx_power_watts) * own
        for terminal, own in zip(terminals, energy, strict=True)
    ]

    def watts(angle: Reals) -> Reals:
        # For unit channels, weights[i] is that of the beam to terminal i.
        weights = (np.cos(angle), np.sin(angle))
        cross_term = np.sin(2 * angle)
        # The power is that of the unit weights, times the least squared scale for both targets.
        unit_watts = relay_noise * (1 + overlap * cross_term)
        scale_squared = np.zeros_like(angle)
        for i, terminal in enumerate(terminals):
            own = weights[i]
            other = weights[1 - i]
            noise_gain = own**2 + overlap * (other**2 + cross_term)
            signal = received_watts[1 - i] * (own + overlap * other) ** 2
            target = 10 ** (np.asarray(terminal.sinr_target_db) / 10)
            headroom = np.maximum(signal / target - relay_noise * noise_gain, 0)
            with np.errstate(divide="ignore"):
                needed = np.asarray(terminal.noise_watts) / (energy[i] * headroom)
            scale_squared = np.maximum(scale_squared, needed)
            unit_watts = unit_watts + received_watts[1 - i] * noise_gain
        return np.asarray(scale_squared * unit_watts)

    centre = np.zeros_like(overlap)
    width = np.pi
    for _ in range(_PASSES):
        angles = centre + width * np.linspace(-0.5, 0.5, _POINTS)[:, None]
        centre = np.take_along_axis(angles, watts(angles).argmin(axis=0)[None], axis=0)[0]
        width *= 2 / (_POINTS - 1)
    return watts(centre)
