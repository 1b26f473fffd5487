"""The paper's second experiment: matrices made for estimated channels, used on the true ones."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

import relayd
from relayd.model import Status
from relayd.model.arguments import Options
from relayd.study.channels import rayleigh
from relayd.study.perfect import ANTENNAS, TARGET_DB, TX_POWER_WATTS, paper_scenario
from relayd.study.plain import Reals
from relayd.study.sinr import sinr_db

Complexes = NDArray[np.complex128]

SIGMA = 1.0
EPSILONS = np.linspace(0.01, 0.15, 8)
DESIGNS: dict[str, Options] = {
    "exact, scaled": {"method": "exact", "robust_method": "scale"},
    "cg, scaled": {"method": "cg", "robust_method": "scale"},
    "mrr_mrt, scaled": {"method": "mrr_mrt", "robust_method": "scale"},
    "relayd default": {},
    "relayd free_sign": {"robust_method": "free_sign"},
}


class ImperfectResults(NamedTuple):
    """Each is indexed [ε, design]. A power is NaN where there is no row to take it from.

    Attributes:
        outage: The share of rows in which either true SINR is below its target.
        muted: The part of that share for which the relay found no guarantee, and sent nothing.
        power_watts: The 95th percentile over the rows that the design serves.
        common_power_watts: The same over the rows that every design serves.
    """

    outage: Reals
    muted: Reals
    power_watts: Reals
    common_power_watts: Reals


def unit_errors(rng: np.random.Generator, samples: int) -> Complexes:
    """Errors for ε = 1. Each real part has variance 1/16, so 95.8% are within the bound."""
    return rayleigh(rng, 2, samples, ANTENNAS) / math.sqrt(8)


def true_sinrs_db(matrix: Complexes, estimates: Complexes, errors: Complexes) -> Reals:
    """Both SINRs, when each terminal cancels only the echo that its estimate predicts."""
    true = estimates + errors
    actual, predicted = (np.einsum("tni,nij,tnj->tn", h, matrix, h) for h in (true, estimates))
    return sinr_db(
        matrix,
        uplink=true[::-1],
        downlink=true,
        tx_power_watts=TX_POWER_WATTS,
        covariance=SIGMA**2 * np.eye(ANTENNAS),
        noise_watts=SIGMA**2 + TX_POWER_WATTS * np.abs(actual - predicted) ** 2,
    )


def imperfect_csi(
    samples: int, seed: int, on_progress: Callable[[float], None]
) -> ImperfectResults:
    rng = np.random.default_rng(seed)
    estimates = rayleigh(rng, 2, samples, ANTENNAS)
    errors = unit_errors(rng, samples)
    results = ImperfectResults(
        **{name: np.empty((EPSILONS.size, len(DESIGNS))) for name in ImperfectResults._fields}
    )
    for i, epsilon in enumerate(EPSILONS):
        on_progress(i / EPSILONS.size)
        scenario = paper_scenario(estimates, SIGMA, SIGMA, epsilon)
        solutions = [relayd.solve(*scenario, **options) for options in DESIGNS.values()]
        served = np.array([solution.status == Status.OK for solution in solutions])
        for k, solution in enumerate(solutions):
            sinrs_db = true_sinrs_db(solution.matrix, estimates, epsilon * errors)
            results.outage[i, k] = np.mean(sinrs_db.min(axis=0) < TARGET_DB)
            results.muted[i, k] = np.mean(~served[k])
            results.power_watts[i, k] = _p95(solution.power_watts[served[k]])
            results.common_power_watts[i, k] = _p95(solution.power_watts[served.all(axis=0)])
    return results


def _p95(watts: Reals) -> float:
    return float(np.percentile(watts, 95)) if watts.size else np.nan
