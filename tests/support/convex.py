"""The same problems as convex programs, for CVXPY. They share no code with the solver."""

import warnings

import cvxpy as cp
import numpy as np


def solved(problem, solver=cp.CLARABEL, **settings):
    """The optimal value, or infinity if the program is infeasible."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        problem.solve(solver=solver, **settings)
    return problem.value if problem.status in (cp.OPTIMAL, cp.OPTIMAL_INACCURATE) else np.inf


def semidefinite_program(h, power, noise, target, relay_noise):
    """The relaxation over X = vec(A)·vec(A)ᴴ. Each of the first four has one entry a terminal."""
    eye = np.eye(len(h[0]))
    x = cp.Variable((eye.size, eye.size), hermitian=True)

    def energy(linear_map):
        return cp.real(cp.trace((linear_map.conj().T @ linear_map) @ x))

    cost = relay_noise * cp.real(cp.trace(x))
    constraints = [x >> 0]
    for i, k in ((0, 1), (1, 0)):
        cost += power[i] * energy(np.kron(eye, h[i][None]))
        signal = power[k] * energy(np.kron(h[i], h[k])[None])
        relayed_noise = relay_noise * energy(np.kron(h[i][None], eye))
        constraints.append(signal >= target[i] * (relayed_noise + noise[i]))
    return cp.Problem(cp.Minimize(cost), constraints)


def plane_coordinates(h):
    """The two channels as real vectors in their own plane, up to a phase."""
    triangle = np.linalg.qr(np.stack(h, axis=1), mode="r")
    return np.abs(triangle[:, 0]), np.abs(triangle[:, 1])


def robust_program(h, power, noise, target, relay_noise, error, echo=True, sign=1):
    """Least power under the triangle-inequality bound of docs/models.md, over a real 2x2."""
    g = plane_coordinates(h)
    a, norm = cp.Variable((2, 2)), cp.Variable()
    spectral = cp.norm(cp.hstack([a[0, 0] + a[1, 1], a[0, 1] - a[1, 0]])) / 2
    spectral += cp.norm(cp.hstack([a[0, 0] - a[1, 1], a[0, 1] + a[1, 0]])) / 2
    cost, constraints = relay_noise * cp.sum_squares(a), [spectral <= norm]
    for i, k in ((0, 1), (1, 0)):
        cost += power[i] * cp.sum_squares(a @ g[i])
        heard, leaked, echoed = cp.Variable(), cp.Variable(), cp.Variable()
        signal = sign**i * g[i] @ a @ g[k] - error[i] * cp.norm(a @ g[k]) - error[k] * heard
        signal -= error[i] * error[k] * norm
        interference = cp.hstack(
            [echo * np.sqrt(power[i]) * echoed, np.sqrt(relay_noise) * leaked, np.sqrt(noise[i])]
        )
        constraints += [
            cp.norm(a.T @ g[i]) <= heard,
            heard + error[i] * norm <= leaked,
            error[i] * cp.norm((a + a.T) @ g[i]) + error[i] ** 2 * norm <= echoed,
            cp.norm(interference) <= np.sqrt(power[k] / target[i]) * signal,
        ]
    return cp.Problem(cp.Minimize(cost), constraints)


def row_of(scenario, row):
    """One row of `solve`'s arguments, as the programs above take it."""
    *terminals, relay_noise = scenario

    def at(value):
        return float(value[row]) if np.ndim(value) else float(value)

    return (
        [np.asarray(t.channel[row], complex) for t in terminals],
        [at(t.tx_power_watts) for t in terminals],
        [at(t.noise_watts) for t in terminals],
        [10 ** (at(t.sinr_target_db) / 10) for t in terminals],
        at(relay_noise),
    )


def least_slot_power(scenario, antenna_limits=()):
    """The relaxation over each row's vec(A)·vec(A)ᴴ, with downlinks and a covariance for each."""
    *terminals, covariances = scenario
    eye, loads, constraints = np.eye(covariances.shape[-1]), 0, []
    for row, covariance in enumerate(covariances):
        h, power, noise, target, _ = row_of((*terminals, 0), row)
        x = cp.Variable((eye.size, eye.size), hermitian=True)

        def through(weights, received, x=x):
            return cp.real(cp.trace(np.kron(np.outer(weights.conj(), weights), received.T) @ x))

        signals = [p * np.outer(each, each.conj()) for p, each in zip(power, h, strict=True)]
        loads += cp.hstack([through(antenna, covariance + sum(signals)) for antenna in eye])
        constraints.append(x >> 0)
        for i, k in ((0, 1), (1, 0)):
            excess = through(terminals[i].downlink[row], signals[k] / target[i] - covariance)
            constraints.append(excess >= noise[i])
    constraints += [loads[m] <= limit for m, limit in enumerate(antenna_limits) if limit < np.inf]
    return solved(cp.Problem(cp.Minimize(cp.sum(loads)), constraints), solver="SCS", eps=1e-8)
