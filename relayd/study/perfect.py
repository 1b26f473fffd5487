"""The paper's first experiment: exactly known channels, over a grid of noise levels."""

import itertools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

import relayd
from relayd.model import Status, Terminal
from relayd.study.channels import Scenario, rayleigh
from relayd.study.matched import matched_filter_watts
from relayd.study.plain import MAX_STEPS, STOPPING_RULE, Reals, landscape, polak_ribiere

ANTENNAS = 4
TX_POWER_WATTS = 10.0
TARGET_DB = 10.0
POWER_CUT_WATTS = 25.0
SIGMAS = np.linspace(1, 2, 6)


class PerfectResults(NamedTuple):
    """Means over the rows that pass the cut, indexed [σ_R, σ1]; NaN where none does.

    A name that ends in `_db` is the power above the optimum.
    """

    kept: Reals
    plain_db: Reals
    cg_stopped_db: Reals
    cg_db: Reals
    origin_db: Reals
    mrr_mrt_db: Reals
    matched_db: Reals  # over the rows that it can serve
    plain_iterations: Reals
    cg_iterations: Reals


def paper_scenario(
    channels: NDArray[np.complex128], sigma: float, relay_sigma: float, csi_error: float = 0.0
) -> Scenario:
    first, second = (Terminal(h, TX_POWER_WATTS, sigma**2, TARGET_DB, csi_error) for h in channels)
    return Scenario(first, second, relay_sigma**2)


def perfect_csi(samples: int, seed: int, on_progress: Callable[[float], None]) -> PerfectResults:
    # Every point gets the same channels, so that points differ by their noise alone.
    channels = rayleigh(np.random.default_rng(seed), 2, samples, ANTENNAS)
    points: list[list[float]] = []
    for relay_sigma, sigma in itertools.product(SIGMAS, repeat=2):
        on_progress(len(points) / SIGMAS.size**2)
        points.append(_measure(channels, sigma, relay_sigma))
    return PerfectResults(*np.array(points).T.reshape(-1, SIGMAS.size, SIGMAS.size))


def _measure(channels: NDArray[np.complex128], sigma: float, relay_sigma: float) -> list[float]:
    """One point's entry in each field of PerfectResults."""
    exact = relayd.solve(*paper_scenario(channels, sigma, relay_sigma), method="exact")
    kept = (exact.status == Status.OK) & (exact.power_watts <= POWER_CUT_WATTS)
    if not kept.any():
        return [0, *[np.nan] * (len(PerfectResults._fields) - 1)]
    scenario = paper_scenario(channels[:, kept], sigma, relay_sigma)
    plain = polak_ribiere(landscape(scenario))
    cg_stopped_watts, cg_iterations = cg_to_stopping_rule(scenario)
    powers = (
        plain.final_watts,
        cg_stopped_watts,
        relayd.solve(*scenario).power_watts,
        plain.start_watts,
        relayd.solve(*scenario, method="mrr_mrt").power_watts,
    )
    excess_db = [np.mean(10 * np.log10(watts / exact.power_watts[kept])) for watts in powers]
    matched = matched_filter_watts(scenario) / exact.power_watts[kept]
    served = matched[matched < np.inf]
    excess_db.append(np.mean(10 * np.log10(served)) if served.size else np.nan)
    return [kept.sum(), *excess_db, plain.iterations.mean(), cg_iterations.mean()]


def cg_to_stopping_rule(scenario: Scenario) -> tuple[Reals, NDArray[np.int64]]:
    """The power and the iterations of relayd's `cg`, had it stopped by the paper's rule."""
    power = relayd.solve(*scenario, method="cg", iterations=0).power_watts
    running, iterations = np.ones(power.shape, bool), np.zeros(power.shape, np.int64)
    for steps in range(1, MAX_STEPS + 1):
        if not running.any():
            break
        stepped = relayd.solve(*scenario, method="cg", iterations=steps).power_watts
        previous, power = power, np.where(running, stepped, power)
        iterations += running
        running &= previous - power >= STOPPING_RULE * previous
    return power, iterations
