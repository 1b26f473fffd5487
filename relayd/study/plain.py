"""The method as Thron and Aziz describe it: plain Polak-Ribière from x = y = 0.

It stands beside relayd's solver in the study, and so shares no code with it. The symbols are
those of docs/algorithm.md. Every array has one entry for each row along its last axis.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from relayd.study.channels import Scenario

Reals = NDArray[np.float64]

# The paper stops once an iteration saves less than this share of the power.
STOPPING_RULE = 0.005
# The most iterations that `relayd.solve` takes, so that both methods have the same allowance.
MAX_STEPS = 64
# These find a step to a billionth of its bracket, far finer than the stopping rule.
_BISECTIONS = 30


class Objective(NamedTuple):
    """The relay's power vᵀ Z v, where v = (μ1, x, μ2, y) and μ_i² = a_i + b_i (x or y)²."""

    z: Reals
    a: Reals
    b: Reals

    def power(self, point: Reals) -> Reals:
        v = self._full_vector(point)
        return np.asarray(np.einsum("in,ijn,jn->n", v, self.z, v))

    def gradient(self, point: Reals) -> Reals:
        v = self._full_vector(point)
        zv = np.einsum("ijn,jn->in", self.z, v)
        return np.asarray(2 * (zv[0::2] * self.b * point / v[0::2] + zv[1::2]))

    def _full_vector(self, point: Reals) -> Reals:
        mu = np.sqrt(self.a + self.b * point**2)
        return np.stack([mu[0], point[0], mu[1], point[1]])


class Descent(NamedTuple):
    start_watts: Reals
    final_watts: Reals
    iterations: NDArray[np.int64]


def reduced_objective(scenario: Scenario) -> Objective:
    """Reduce feasible problems whose channels, of shape (rows, M), are not parallel."""
    terminals = scenario[:2]
    relay_noise = np.asarray(scenario.relay_noise_watts)
    h = np.array([terminal.channel for terminal in terminals])
    energy = np.sum(np.abs(h) ** 2, axis=-1)
    c = np.abs(np.sum(h[0].conj() * h[1], axis=-1)) / np.sqrt(energy[0] * energy[1])
    s = np.sqrt(1 - c**2)
    tx_power, noise, target_db = (
        np.array([np.broadcast_to(getattr(terminal, name), c.shape) for terminal in terminals])
        for name in ("tx_power_watts", "noise_watts", "sinr_target_db")
    )
    snr = tx_power * energy / relay_noise
    target = 10 ** (target_db / 10)
    b = target / (snr[::-1] - target)
    a = b * noise / (energy * relay_noise)

    zero, one = np.zeros_like(c), np.ones_like(c)
    u1, u2 = np.array([one, zero]), np.array([c, s])
    m = np.eye(2)[..., None] + snr[0] * u1[:, None] * u1 + snr[1] * u2[:, None] * u2
    # As linear maps of v: w1 = μ1 u2 + x u2⊥ and w2 = μ2 u1 + y u1⊥.
    w1 = np.array([[c, s, zero, zero], [s, -c, zero, zero]])
    w2 = np.array([[zero, zero, one, zero], [zero, zero, zero, one]])
    # power / σ_R² = |w1|²_m + |(w2 − c w1) / s|²_m
    alpha = np.array([w1, (w2 - c * w1) / s])
    return Objective(relay_noise * np.einsum("rain,abn,rbjn->ijn", alpha, m, alpha), a, b)


def polak_ribiere(objective: Objective, stopping_rule: float = STOPPING_RULE) -> Descent:
    """Iterate each row up to and including the first step that saves less than the rule's share."""
    point = np.zeros_like(objective.a)
    start = power = objective.power(point)
    gradient = objective.gradient(point)
    direction = -gradient
    running = np.ones(power.shape, bool)
    iterations = np.zeros(power.shape, np.int64)
    for _ in range(MAX_STEPS):
        if not running.any():
            break
        point = np.where(running, _line_minimum(objective, point, direction), point)
        iterations += running
        previous = power
        power = objective.power(point)
        running &= previous - power >= stopping_rule * previous
        # β = gᵀ(g − g₀) / g₀ᵀg₀
        old = gradient
        gradient = objective.gradient(point)
        beta = _ratio(np.sum(gradient * (gradient - old), axis=0), np.sum(old**2, axis=0))
        direction = beta * direction - gradient
    return Descent(start, power, iterations)


def _line_minimum(objective: Objective, point: Reals, direction: Reals) -> Reals:
    """An exact line search: double the step until the slope turns, then bisect."""
    unit = _ratio(direction, np.hypot(*direction))

    def falling(step: Reals) -> NDArray[np.bool_]:
        return np.asarray(np.sum(objective.gradient(point + step * unit) * unit, axis=0) < 0)

    low, high = np.zeros_like(point[0]), np.sqrt(objective.a.max(axis=0))
    while (further := falling(high)).any():
        high = np.where(further, 2 * high, high)
    for _ in range(_BISECTIONS):
        middle = (low + high) / 2
        further = falling(middle)
        low, high = np.where(further, middle, low), np.where(further, high, middle)
    return np.asarray(point + low * unit)


def _ratio(top: Reals, bottom: Reals) -> Reals:
    """Zero where a row has no slope left."""
    return top / np.where(bottom > 0, bottom, np.inf)
