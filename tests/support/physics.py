"""The signal model, written straight from its definition. It shares no code with the solver.

A `relay_noise` is in watts if it is real, and a covariance if it is complex.
"""

from dataclasses import replace

import numpy as np


def _gains(samples, scale):
    if scale is None:
        return np.asarray(samples, np.clongdouble)
    pairs = np.asarray(samples, np.longdouble)
    return (pairs[..., 0] + 1j * pairs[..., 1]) * np.asarray(scale)[..., None]


def channel_of(terminal):
    return _gains(terminal.channel, terminal.channel_scale)


def downlink_of(terminal):
    samples = terminal.channel if terminal.downlink is None else terminal.downlink
    return _gains(samples, terminal.channel_scale)


def energy(vectors):
    return np.sum(np.abs(vectors) ** 2, axis=-1)


def _noise_through(weights, relay_noise):
    """For each row of the matrices `weights`."""
    if np.iscomplexobj(relay_noise):
        return np.sum((weights @ relay_noise) * weights.conj(), axis=-1).real
    return np.asarray(relay_noise)[..., None] * energy(weights)


def antenna_watts(matrix, terminal1, terminal2, relay_noise):
    a = np.asarray(matrix, np.clongdouble)
    total = _noise_through(a, relay_noise)
    for terminal in (terminal1, terminal2):
        relayed = np.einsum("...ij,...j->...i", a, channel_of(terminal))
        total = total + np.asarray(terminal.tx_power_watts)[..., None] * np.abs(relayed) ** 2
    return total


def power_watts(matrix, *scenario):
    return np.asarray(antenna_watts(matrix, *scenario).sum(axis=-1), float)


def sinrs_db(matrix, terminal1, terminal2, relay_noise):
    """Both SINRs for exactly known channels, stacked on a new first axis."""
    a = np.asarray(matrix, np.clongdouble)
    results = []
    for own, other in ((terminal1, terminal2), (terminal2, terminal1)):
        heard = np.einsum("...i,...ij->...j", downlink_of(own), a)
        signal = np.abs(np.sum(heard * channel_of(other), axis=-1)) ** 2 * other.tx_power_watts
        noise = _noise_through(heard[..., None, :], relay_noise)[..., 0] + own.noise_watts
        with np.errstate(divide="ignore", invalid="ignore"):
            results.append(10 * np.log10(signal / noise))
    return np.array(results, float)


def whitened(terminal1, terminal2, relay_noise):
    """The same problem with white noise, by Gaussian elimination in extended precision."""
    if not np.iscomplexobj(relay_noise):
        return terminal1, terminal2, relay_noise
    channels = np.stack([channel_of(terminal1), channel_of(terminal2)], axis=-1)
    n = channels.shape[-2]
    covariance = np.broadcast_to(relay_noise, (*channels.shape[:-1], n))
    rows = np.concatenate([covariance, channels], axis=-1)
    for i in range(n):
        rows[:, i] /= np.sqrt(rows[:, i, i].real)[:, None]
        rows[:, i + 1 :] -= rows[:, i, i + 1 : n, None].conj() * rows[:, i, None]
    terminals = (
        replace(t, channel=rows[..., n + i], downlink=downlink_of(t), channel_scale=None)
        for i, t in enumerate((terminal1, terminal2))
    )
    return (*terminals, 1.0)
