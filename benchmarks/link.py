"""The example controller on a coded link with moving terminals: the tables of docs/on-air.md.

Usage: python -m benchmarks.link [SEED]
"""

import sys
from collections.abc import Sequence
from dataclasses import replace
from itertools import product
from typing import Any

import numpy as np

import relayd
from benchmarks import link_qam as qam
from benchmarks import link_relays as relays
from benchmarks.link_groups import hottest_antenna_db, plain_mean
from benchmarks.link_simulator import Drop, Outcome, Scene, draw, frequency_response, simulate
from benchmarks.link_sionna import CdlFading, Code
from benchmarks.report import at_most, figure, heading
from examples.python.closed_loop import Controller

DROPS = 64
SPEEDS_KMH = (3, 30, 120)
LIMITS_DB = (-3, 0, 3)
SINR_EDGES_DB = (-np.inf, 7, 8, 9, 10, 11, np.inf)
COLUMNS = f"reported and delivered dB, blocks lost of {2 * DROPS}, hottest antenna's dB over limit"
RIVALS = {
    "the controller": Controller,
    "the simple recipe": relays.simple_recipe,
    "a matched filter": relays.matched_filter,
}
SPECIAL_SCENES = {
    "120 km/h, with channels one slot old": Scene(120, age_slots=1),
    "3 km/h, with no interferer": Scene(3, interferer_db=-np.inf),
}
CHANGES = {
    "no csi_error": relays.Trusting,
    "no prediction": relays.Unpredicted,
    "the prediction's error counted as noise": relays.ErrorAsNoise,
    "terminals use return_gains": relays.told_gains,
    "a row for each resource block": relays.row_for_each_block,
    "no calibration": relays.uncalibrated,
    "no covariance": relays.white_noise,
    "share": relays.sharing,
    "mute": relays.muting,
    "a time limit under the floor": relays.at_the_floor,
}


def extremes(values: Sequence[float]) -> str:
    least, median, most = np.sort(values)[[0, len(values) // 2, -1]]
    return f"least {least:+.2f}, median {median:+.2f}, most {most:+.2f}"


class Link:
    """Every scene draws the same paths, noise and bits, so that only what is named differs."""

    def __init__(self, seed: int) -> None:
        self.seed = seed
        self.code = Code(DROPS, np.random.default_rng(seed))

    def drops(self, scene: Scene) -> list[Drop]:
        fading, rng = CdlFading(self.seed), np.random.default_rng([self.seed, 1])
        return [draw(scene, fading, rng) for _ in range(DROPS)]

    def run(
        self, name: str, drops: list[Drop], relay: relays.Relay = Controller, **hardware: Any
    ) -> tuple[Outcome, np.ndarray]:
        """Print a line of `COLUMNS`. Return the outcome, and which blocks were lost."""
        outcome = simulate(drops, self.code.bits, relay, **hardware)
        is_lost = self.code.is_lost(outcome.ratios)
        reported, delivered = outcome.sinrs_db()
        hottest = extremes(outcome.hottest_antenna_db())
        figure(name, f"{reported:5.1f} {delivered:5.1f} {is_lost.sum():4}   {hottest}")
        return outcome, is_lost


def with_limit(drops: list[Drop], change_db: float) -> list[Drop]:
    watts = drops[0].radio.max_antenna_power_watts * 10 ** (change_db / 10)
    return [d._replace(radio=replace(d.radio, max_antenna_power_watts=watts)) for d in drops]


def compare_rivals(link: Link, drops: list[Drop]) -> None:
    reported_db, is_lost = [], []
    for limit_db in LIMITS_DB:
        for name, relay in RIVALS.items():
            line = f"limit {limit_db:+} dB: {name}"
            outcome, lost = link.run(line, with_limit(drops, limit_db), relay)
            if relay is Controller:
                reported_db.append(qam.effective_sinr_db(outcome.reported))
                is_lost.append(lost)
    blocks, lost = (
        np.histogram(np.ravel(reported_db), SINR_EDGES_DB, weights=weights)[0]
        for weights in (None, np.ravel(is_lost).astype(int))
    )
    figure(
        f"the controller's lost blocks, by reported dB between {SINR_EDGES_DB[1:-1]}",
        ", ".join(f"{n} of {total}" for n, total in zip(lost, blocks, strict=True)),
    )


def change_one_thing(link: Link, drops: list[Drop]) -> None:
    outcome, _ = link.run("nothing", drops)
    at_most("between reported and delivered, dB", abs(np.subtract(*outcome.sinrs_db())), 1)
    link.run("terminals know their true gains", drops, has_true_gains=True)
    link.run("that, and linear amplifiers", drops, has_true_gains=True, back_off_db=np.inf)
    for name, relay in CHANGES.items():
        link.run(name, drops, relay)


def compare_groupings(seed: int) -> None:
    fading, rng = CdlFading(seed), np.random.default_rng(seed)
    drops = [[fading(rng, 0, 1) for _ in range(2)] for _ in range(DROPS)]
    for offset in (0, 0.5e-6, 1e-6):
        channels = [[frequency_response(g, t + offset)[0] for g, t in drop] for drop in drops]
        for size, group in product((24, 48), (plain_mean, relayd.group_subcarriers)):
            hottest = [hottest_antenna_db(each, group, size) for each in channels]
            figure(f"{1e6 * offset} us late: {group.__name__} of {size}", extremes(hottest))


def main(seed: int = 0) -> None:
    link = Link(seed)
    print(f"Each line has the {COLUMNS}.")
    for speed in SPEEDS_KMH:
        heading(f"{speed} km/h")
        compare_rivals(link, link.drops(Scene(speed)))

    heading("30 km/h, with one thing changed")
    change_one_thing(link, link.drops(Scene(30)))

    for title, scene in SPECIAL_SCENES.items():
        heading(title)
        drops = link.drops(scene)
        for name, relay in RIVALS.items():
            link.run(name, drops, relay)

    heading("3 km/h, with 6 dB more power at the terminals and the relay")
    drops = with_limit(link.drops(Scene(3, uplink_snr_db=21)), 6)
    for back_off_db in (0, 3, 6, 8, 12):
        link.run(f"saturation {back_off_db} dB above the limit", drops, back_off_db=back_off_db)

    heading("Exact channels in groups: the hottest antenna's dB over its limit")
    compare_groupings(seed)


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
