"""The least power under the bound of docs/models.md, by the textbook ellipsoid method.

It is slow and sure, works in the caller's units on the 2x2 matrix, and shares no code with the
solver. The tests hold it to CVXPY, which is too slow for many rows and fails on lopsided ones.
"""

import numpy as np
from numba import njit

import relayd

from .physics import channel_of, downlink_of, energy
from .scenarios import db, edited, select

_STEPS = 2500


def _plane(first, second):
    along = np.sum(first.conj() * second, axis=-1) / energy(first)
    across = np.sqrt(energy(second - along[:, None] * first))
    length = np.sqrt(energy(first))
    return np.array([[length, 0 * length], [np.abs(along) * length, across]], float).T.swapaxes(
        1, 2
    )


@njit(error_model="numpy")
def _norm(maps, which, point, slopes):
    x = y = 0.0
    for j in range(4):
        x, y = x + maps[which, 0, j] * point[j], y + maps[which, 1, j] * point[j]
    size = np.sqrt(x * x + y * y) + 1e-300
    for j in range(4):
        slopes[which, j] = (maps[which, 0, j] * x + maps[which, 1, j] * y) / size
    return size


@njit(error_model="numpy")
def _search(maps, links, mixes, noises, form, axes):
    """Constraint i is |(mixes[i, 1]·n, mixes[i, 2]·n, noises[i])| + mixes[i, 0]·n ≤ links[i]·x."""
    point, cut, reach, best = np.zeros(4), np.zeros(4), np.zeros(4), np.inf
    norms, slopes = np.zeros(len(maps)), np.zeros((len(maps), 4))
    for _ in range(_STEPS):
        for which in range(len(maps)):
            norms[which] = _norm(maps, which, point, slopes)
        excess = 0.0
        for i in range(2):
            lost = noise = echo = 0.0
            for n in range(len(maps)):
                lost += mixes[i, 0, n] * norms[n]
                noise += mixes[i, 1, n] * norms[n]
                echo += mixes[i, 2, n] * norms[n]
            total = np.sqrt(noise * noise + echo * echo + noises[i])
            excess = total + lost
            for j in range(4):
                excess -= links[i, j] * point[j]
            if excess > 0:
                for j in range(4):
                    cut[j] = -links[i, j]
                for n in range(len(maps)):
                    mix = mixes[i, 0, n] + (noise * mixes[i, 1, n] + echo * mixes[i, 2, n]) / total
                    for j in range(4):
                        cut[j] += mix * slopes[n, j]
                break
        if not excess > 0:
            power = 0.0
            for j in range(4):
                cut[j] = 0.0
                for k in range(4):
                    cut[j] += 2 * form[j, k] * point[k]
                power += cut[j] * point[j] / 2
            best = min(best, power)
        width = 0.0
        for k in range(4):
            reach[k] = 0.0
            for j in range(4):
                reach[k] += cut[j] * axes[j, k]
            width += reach[k] ** 2
        width = np.sqrt(width)
        if not width > (excess if excess > 0 else 1e-7 * best):
            break
        for j in range(4):
            step = 0.0
            for k in range(4):
                step += axes[j, k] * reach[k] / width
            point[j] -= step / 5
            for k in range(4):
                axes[j, k] = 4 / 15**0.5 * (axes[j, k] - (1 - 0.6**0.5) * step * reach[k] / width)
    return best


def least_power(terminal1, terminal2, relay_noise, at_most, ignore_echo=False, sign=1):
    """Infinite, or at least `at_most`, where the least power is above that."""
    terminals = (terminal1, terminal2)
    h, g = _plane(*map(channel_of, terminals)), _plane(*map(downlink_of, terminals))
    rows, eye = len(h), np.eye(2)

    def each(value):
        return np.broadcast_to(np.asarray(value, float), rows)

    power, error = (
        [each(getattr(t, n)) for t in terminals] for n in ("tx_power_watts", "csi_error")
    )
    metric = each(relay_noise)[:, None, None] * eye
    metric = metric + sum(np.einsum("r,ra,rb->rab", power[i], h[:, i], h[:, i]) for i in (0, 1))
    form = np.einsum("ac,rbd->rabcd", eye, metric).reshape(rows, 4, 4)
    heard = np.einsum("ria,cb->ricab", g, eye).reshape(rows, 2, 2, 4)
    sent = np.einsum("ca,rib->ricab", eye, h).reshape(rows, 2, 2, 4)
    halves = np.array([[[1, 0, 0, 1], [0, 1, -1, 0]], [[1, 0, 0, -1], [0, 1, 1, 0]]]) / 2
    maps = np.concatenate([heard, sent, heard + sent, np.broadcast_to(halves, sent.shape)], axis=1)
    mixes, links, noises = np.zeros((rows, 2, 3, 8)), np.zeros((rows, 2, 4)), np.zeros((rows, 2))
    for i, k in ((0, 1), (1, 0)):
        gain = np.sqrt(power[k] / 10 ** (each(terminals[i].sinr_target_db) / 10))
        link = np.einsum("r,ra,rb->rab", gain, g[:, i], h[:, k]).reshape(rows, 4)
        links[:, i], noises[:, i] = link * sign**i, terminals[i].noise_watts
        lost, noise, echo = mixes[:, i].transpose(1, 2, 0)
        lost[2 + k], lost[i], lost[6:] = (
            gain * error[i],
            gain * error[k],
            gain * error[i] * error[k],
        )
        noise[i], noise[6:] = np.sqrt(relay_noise), np.sqrt(relay_noise) * error[i]
        leak = 0 if ignore_echo else np.sqrt(power[i]) * error[i]
        reciprocal = terminal1.downlink is None
        echo[[4 + i] if reciprocal else [i, 2 + i]], echo[6:] = leak, leak * error[i]
    axes = np.linalg.inv(np.linalg.cholesky(form)).mT * np.sqrt(each(at_most))[:, None, None]
    problems = zip(maps, links, mixes, noises, form, np.ascontiguousarray(axes), strict=True)
    return np.array([_search(*problem) for problem in problems])


def excess_db(scenario, ignore_echo=False, free_sign=False):
    """How far relayd is above the optimum on each row; infinite where it fails to find one."""
    method = "free_sign" if free_sign else "optimize"
    solution = relayd.solve(*scenario, ignore_echo=ignore_echo, robust_method=method)
    possible = solution.status != relayd.Status.INFEASIBLE
    scenario, power = select(scenario, possible), solution.power_watts[possible]
    nominal = relayd.solve(*edited(scenario, csi_error=lambda _: 0.0)).power_watts
    at_most = np.where(power > 0, 1.1 * power, 1e6 * nominal)
    signs = (1, -1) if free_sign else (1,)
    optimum = np.min([least_power(*scenario, at_most, ignore_echo, sign) for sign in signs], axis=0)
    found = optimum < at_most
    return db(np.where(power > 0, power, np.inf)[found] / optimum[found])
