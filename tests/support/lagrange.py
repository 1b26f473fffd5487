"""The least power from the Lagrange dual of the unreduced problem, in extended precision.

With the 2x2 matrix as a vector v, the problem is min vᵀPv subject to vᵀC_i v ≥ 1. For each θ the
least power under θ·C1 + (1 − θ)·C2 alone is one over a generalised eigenvalue, and the largest of
these is the optimum. This shares no code and no formula with the solver.
"""

from dataclasses import replace

import numpy as np
from scipy.optimize import minimize

from .physics import channel_of, downlink_of, energy, whitened

_GOLDEN = (np.sqrt(np.longdouble(5)) - 1) / 2


def _plane(h1, h2):
    along = np.sum(h1.conj() * h2, axis=-1) / energy(h1)
    across = np.sqrt(energy(h2 - along[:, None] * h1))
    length = np.sqrt(energy(h1))
    return np.stack([length, 0 * length], -1), np.stack([np.abs(along) * length, across], -1)


def _outer(a, b):
    return a[:, :, None] * b[:, None, :]


def _kron(a, b):
    return (a[:, :, None, :, None] * b[:, None, :, None, :]).reshape(-1, 4, 4)


def _top_eigenvalue(matrices):
    """LAPACK's eigenvector, with its Rayleigh quotient taken in extended precision."""
    vector = np.linalg.eigh(matrices.astype(float))[1][:, :, -1].astype(np.longdouble)
    return np.einsum("ni,nij,nj->n", vector, matrices, vector) / energy(vector)


def least_power(*scenario):
    """Meaningful only for feasible rows."""
    *terminals, relay_noise = whitened(*scenario)
    h, g = _plane(*map(channel_of, terminals)), _plane(*map(downlink_of, terminals))

    def column(value):
        return np.broadcast_to(np.asarray(value, np.longdouble), len(g[0]))[:, None, None]

    eye = np.broadcast_to(np.eye(2), (len(g[0]), 2, 2))
    m = column(relay_noise) * eye
    for terminal, vector in zip(terminals, h, strict=True):
        m = m + column(terminal.tx_power_watts) * _outer(vector, vector)
    # W·m·Wᵀ = I, by Cholesky.
    whiten, slope = np.zeros_like(m), m[:, 0, 1] / m[:, 0, 0]
    whiten[:, 0, 0] = m[:, 0, 0] ** -0.5
    whiten[:, 1, 1] = (m[:, 1, 1] - slope * m[:, 0, 1]) ** -0.5
    whiten[:, 1, 0] = -slope * whiten[:, 1, 1]
    forms = []
    for i, k in ((0, 1), (1, 0)):
        partner = np.einsum("nij,nj->ni", whiten, h[k])
        gain = column(terminals[k].tx_power_watts) / 10 ** (
            column(terminals[i].sinr_target_db) / 10
        )
        right = gain * _outer(partner, partner) - column(relay_noise) * whiten @ whiten.mT
        forms.append(_kron(_outer(g[i], g[i]), right) / column(terminals[i].noise_watts))

    def value(logit):
        weight1, weight2 = column(1 / (1 + np.exp(-logit))), column(1 / (1 + np.exp(logit)))
        return _top_eigenvalue(weight1 * forms[0] + weight2 * forms[1])

    low, high = (np.full(len(m), end, np.longdouble) for end in (-1.0, 1.0))
    # The eigenvalue is convex in θ, but flat in its logit at both ends: bracket on a grid first.
    grid = np.arange(-48.0, 49.0, 8.0)
    middle = grid[np.argmin([value(0 * low + logit) for logit in grid], axis=0)]
    low, high = middle + 8 * low, middle + 8 * high
    best = value(middle)
    for _ in range(48):
        probe = middle + (1 - _GOLDEN) * (
            np.where(high - middle > middle - low, high, low) - middle
        )
        trial = value(probe)
        beaten, middle = np.where(trial < best, (middle, probe), (probe, middle))
        low, high = np.where(beaten < middle, beaten, low), np.where(beaten > middle, beaten, high)
        best = np.minimum(best, trial)
    with np.errstate(divide="ignore"):  # an infeasible row may give zero
        return (1 / best).astype(float)


def _weighted(scenario, weights):
    """The least of Σ weight·power over a slot's antennas."""
    *terminals, relay_noise = scenario
    cheaper = (replace(t, downlink=downlink_of(t) / np.sqrt(weights)) for t in terminals)
    return least_power(*cheaper, relay_noise).sum()


def _highest(bound, antennas):
    options = {"ftol": 1e-7, "eps": 1e-6}
    search = minimize(
        lambda x: -bound(np.exp(x)), np.ones(antennas), bounds=[(0, 12)] * antennas, options=options
    )
    return -search.fun


def least_peak(*scenario):
    """A lower bound, which is tight, on the power of a slot's hottest antenna."""
    antennas = channel_of(scenario[0]).shape[-1]
    return np.exp(_highest(lambda w: np.log(_weighted(scenario, w) / w.sum()), antennas))


def least_total(terminal1, terminal2, relay_noise, limit):
    """The same for a slot's power, with no antenna above `limit`."""
    scenario, antennas = (terminal1, terminal2, relay_noise), channel_of(terminal1).shape[-1]
    return limit * _highest(lambda w: _weighted(scenario, w) / limit - np.sum(w - 1), antennas)
