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
from relayd.study.plain import MAX_STEPS, STOPPING_RULE, Reals, polak_ribiere, reduced_objective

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
    grids = {name: np.full((SIGMAS.size, SIGMAS.size), np.nan) for name in PerfectResults._fields}
    for done, (row, column) in enumerate(itertools.product(range(SIGMAS.size), repeat=2)):
        on_progress(done / SIGMAS.size**2)
        point = _measure(channels, sigma=SIGMAS[column], relay_sigma=SIGMAS[row])
        for name, value in point.items():
            grids[name][row, column] = value
    return PerfectResults(**grids)


def _measure(
    channels: NDArray[np.complex128], sigma: float, relay_sigma: float
) -> dict[str, float]:
    """One point's entry in each field of PerfectResults that has one."""
    exact = relayd.solve(*paper_scenario(channels, sigma, relay_sigma), method="exact")
    kept = (exact.status == Status.OK) & (exact.power_watts <= POWER_CUT_WATTS)
    if not kept.any():
        return {"kept": 0}

    def mean_excess_db(watts: Reals) -> float:
        ratios = (watts / exact.power_watts[kept])[watts != np.inf]
        return float(np.mean(10 * np.log10(ratios))) if ratios.size else np.nan

    scenario = paper_scenario(channels[:, kept], sigma, relay_sigma)
    plain = polak_ribiere(reduced_objective(scenario))
    cg_stopped_watts, cg_iterations = cg_to_stopping_rule(scenario)
    return {
        "kept": kept.sum(),
        "plain_db": mean_excess_db(plain.final_watts),
        "cg_stopped_db": mean_excess_db(cg_stopped_watts),
        "cg_db": mean_excess_db(relayd.solve(*scenario).power_watts),
        "origin_db": mean_excess_db(plain.start_watts),
        "mrr_mrt_db": mean_excess_db(relayd.solve(*scenario, method="mrr_mrt").power_watts),
        "matched_db": mean_excess_db(matched_filter_watts(scenario)),
        "plain_iterations": plain.iterations.mean(),
        "cg_iterations": cg_iterations.mean(),
    }


def cg_to_stopping_rule(scenario: Scenario) -> tuple[Reals, NDArray[np.int64]]:
    """The power and the iterations of relayd's `cg`, had it stopped by the paper's rule."""
    power = relayd.solve(*scenario, method="cg", iterations=0).power_watts
    running = np.ones(power.shape, bool)
    iterations = np.zeros(power.shape, np.int64)
    for steps in range(1, MAX_STEPS + 1):
        if not running.any():
            break
        stepped = relayd.solve(*scenario, method="cg", iterations=steps).power_watts
        previous = power
        power = np.where(running, stepped, power)
        iterations += running
        running &= previous - power >= STOPPING_RULE * previous
    return power, iterations
