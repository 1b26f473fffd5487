"""Slots that are hard for the allocator, with limits on each antenna to match."""

from dataclasses import replace
from itertools import islice
from typing import NamedTuple

import numpy as np

from relayd import Status
from relayd.study.channels import fading_slots, rayleigh

from .physics import antenna_watts, downlink_of
from .radios import interference, miscalibrated, solve
from .scenarios import TOLERANCE_DB, margins_db

KINDS = (
    "ordinary",
    "derated antenna",
    "weak antenna",
    "faded tones",
    "null tones",
    "side by side",
    "one limited antenna",
)
# Kinds that take a search to its limits.
HOSTILE_KINDS = ("deep null tones", "fading interferer")
CSI_ERROR = 0.05
TARGET_DB = 10  # both terminals', in every slot


class HardSlot(NamedTuple):
    scenario: tuple
    even_limits: np.ndarray  # in watts: the need of the rows that have one, spread as `kind` says
    total_watts: float  # that need
    median_watts: float  # a typical row's

    def limits(self, over_db):
        return self.even_limits * 10 ** (over_db / 10)


def _channels(kind, rows, antennas, seed):
    rng = np.random.default_rng(seed + 3000)
    first, second, _ = next(islice(fading_slots(rows, antennas, seed), 1))
    h = np.array([first.channel, second.channel], complex) * np.sqrt(4 / antennas)
    if kind == "weak antenna":
        h[..., 0] *= 0.1
    elif kind == "faded tones":
        h[rng.integers(2), rng.random(rows) < 0.1] *= 0.1
    elif kind == "null tones":
        # Tones that nothing is sent on: a radio that does not mask them estimates only noise.
        nulls = [0, rows // 2, rows - 1][: rows // 4]
        h[:, nulls] = 0.03 * rayleigh(rng, 2, len(nulls), antennas)
    elif kind == "deep null tones":
        h[rng.integers(2), rng.integers(30) :: 30] *= 0.03
    elif kind == "side by side":
        h[1] = 1j * h[0] + 10 ** rng.uniform(-2, -0.5) * h[1]
    return h


def hard_slot(kind, rows, antennas=4, seed=0, csi_error=0.0, real_radio=True):
    """A real radio has downlinks of its own, and a covariance for each row."""
    rng = np.random.default_rng(seed + 4000)
    first, second, _ = next(fading_slots(1))
    h = _channels(kind, rows, antennas, seed)
    terminals = (
        replace(t, channel=each, csi_error=csi_error)
        for t, each in zip((first, second), h, strict=True)
    )
    scenario = (*terminals, 0.1)
    if real_radio:
        scenario = (*miscalibrated(scenario, rng)[:2], interference(rng, rows, antennas, 10.0, 0.1))
    if real_radio and kind == "fading interferer":
        # It is 20 dB over the noise, and fades across the carrier as the terminals do.
        channel = 10 * _channels("ordinary", rows, antennas, seed + 500_000)[0]
        square = np.einsum("ni,nj->nij", channel, channel.conj())
        scenario = (*scenario[:2], 0.1 * (np.eye(antennas) + square))
    free = solve(scenario)
    needs = free.power_watts[free.status == Status.OK]
    # A faded tone may need more than all the others together.
    need = np.minimum(needs, 10 * np.median(needs)).sum() if needs.size else float(rows)
    spread = np.ones(antennas)
    if kind == "derated antenna":
        spread[-1] = 10 ** rng.uniform(-3, -0.5)
    elif kind == "one limited antenna":
        spread = np.append(np.full(antennas - 1, np.inf), 10 ** rng.uniform(-5, 0))
    return HardSlot(
        scenario, spread * need / antennas, need, np.median(needs) if needs.size else 1.0
    )


def loads_that_serve(scenario, rng):
    """Antenna loads that are optimal for some weights, and the rows that they serve."""
    *terminals, relay_noise = scenario
    # Solving as if some antennas were weaker gives matrices that spare them.
    gains = 10 ** rng.uniform(-0.5, 0, np.shape(terminals[0].channel)[-1])
    weaker = (replace(t, downlink=(downlink_of(t) * gains).astype(complex)) for t in terminals)
    witness = solve((*weaker, relay_noise), method="exact")
    loads = antenna_watts(witness.matrix * gains[:, None], *scenario).sum(axis=0)
    return loads.astype(float), witness.status == Status.OK


def check_on_the_air(solution, scenario, options):
    """From the delivered matrices alone: every limit holds, and every OK row meets its targets."""
    loads = antenna_watts(solution.complex_matrix(), *scenario)
    assert np.all(loads.sum(axis=0) <= options.get("max_antenna_power_watts", np.inf))
    assert np.all(loads.sum(axis=1) <= options.get("max_power_watts", np.inf))
    assert loads.sum() <= options.get("max_slot_power_watts", np.inf)
    if solution.antenna_power_watts is not None:
        sums = loads.sum(axis=0).astype(float)
        np.testing.assert_allclose(solution.antenna_power_watts, sums, 1e-6, 1e-12)
    name = {"F": "complex64", "D": "complex128", "h": "q15"}[solution.matrix.dtype.char]
    ok = solution.status == Status.OK
    with np.errstate(divide="ignore"):
        assert np.all(margins_db(solution, scenario)[ok] >= -TOLERANCE_DB[name])
