"""The signal model, written straight from its definition. It shares no code with the solver."""

import numpy as np


def channel_of(terminal):
    if terminal.channel_scale is None:
        return np.asarray(terminal.channel, np.clongdouble)
    pairs = np.asarray(terminal.channel, np.longdouble)
    return (pairs[..., 0] + 1j * pairs[..., 1]) * np.asarray(terminal.channel_scale)[..., None]


def energy(vectors):
    return np.sum(np.abs(vectors) ** 2, axis=-1)


def power_watts(matrix, terminal1, terminal2, relay_noise):
    a = np.asarray(matrix, np.clongdouble)
    total = np.asarray(relay_noise) * energy(a).sum(axis=-1)
    for terminal in (terminal1, terminal2):
        relayed = np.einsum("...ij,...j->...i", a, channel_of(terminal))
        total = total + np.asarray(terminal.tx_power_watts) * energy(relayed)
    return np.asarray(total, float)


def sinrs_db(matrix, terminal1, terminal2, relay_noise):
    """Both SINRs for exactly known channels, stacked on a new first axis."""
    a = np.asarray(matrix, np.clongdouble)
    results = []
    for own, other in ((terminal1, terminal2), (terminal2, terminal1)):
        heard = np.einsum("...i,...ij->...j", channel_of(own), a)
        signal = np.abs(np.sum(heard * channel_of(other), axis=-1)) ** 2 * other.tx_power_watts
        with np.errstate(divide="ignore", invalid="ignore"):
            results.append(10 * np.log10(signal / (energy(heard) * relay_noise + own.noise_watts)))
    return np.array(results, float)
