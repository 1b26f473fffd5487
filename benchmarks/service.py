"""How well the allocator serves, beside release 1.2.0, over every combination of the limits.

A sweep is one slot and one combination, with one of its limits raised step by step. That is the
antennas' limit if there is one, or else the slot's, or else the rows'.
"""

import argparse
import itertools
from collections import defaultdict
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from benchmarks.report import at_least, at_most, figure, heading
from benchmarks.timers import Timer, release_timer
from relayd import Status
from tests.support.radios import solve
from tests.support.scenarios import TOLERANCE_DB
from tests.support.slots import (
    CSI_ERROR,
    KINDS,
    TARGET_DB,
    HardSlot,
    check_on_the_air,
    hard_slot,
    loads_that_serve,
)

# Rows and antennas.
SIZES = ((1, 4), (3, 2), (12, 3), (12, 16), (51, 8), (106, 2), (273, 4), (273, 3), (273, 8))
LARGE = (3276, 4)
OVER_DB = np.arange(-4, 4)
SERVED = (Status.OK, Status.BEST_EFFORT)
# What a row with no signal counts for in a mean margin.
LOST_DB = -60
FLOOR = {"time_limit_seconds": 1e-9}


class Combination(NamedTuple):
    policy: str
    antenna_limit: bool
    slot_limit: bool
    row_limit: bool
    best_effort: bool
    has_errors: bool

    def __str__(self) -> str:
        names = ("antennas", "slot", "row", "best effort", "errors")
        return f"{self.policy}: " + ", ".join(itertools.compress(names, self[1:]))


def combinations(has_errors: bool) -> Iterator[Combination]:
    """Those that have a limit, and that relayd accepts."""
    for policy, *switches in itertools.product(("mute", "share"), *[(False, True)] * 4):
        each = Combination(policy, *switches, has_errors)
        shares = policy == "share" and (each.antenna_limit or each.slot_limit)
        if any(switches[:3]) and (not each.best_effort or each.row_limit or shares):
            yield each


def slots(seed: int, repeats: int) -> Iterator[tuple[HardSlot, bool, np.random.Generator]]:
    sizes = [*SIZES * repeats, LARGE]
    for number, (size, kind, csi_error) in enumerate(
        itertools.product(sizes, KINDS, (0.0, CSI_ERROR)), seed
    ):
        slot = hard_slot(kind, *size, number, csi_error, real_radio=number % 3 != 0)
        yield slot, csi_error > 0, np.random.default_rng(number)


def sweep(slot: HardSlot, each: Combination, rng: np.random.Generator) -> list[dict]:
    fixed = {"slot_policy": each.policy, "best_effort": each.best_effort}
    fixed["matrix_format"] = str(rng.choice(list(TOLERANCE_DB)))
    limits = {}
    if each.row_limit:
        limits["max_power_watts"] = slot.median_watts * rng.uniform(1, 3)
    if each.slot_limit:
        limits["max_slot_power_watts"] = slot.total_watts * 10 ** rng.uniform(-0.3, 0.1)
    if each.antenna_limit:
        limits["max_antenna_power_watts"] = slot.even_limits
    swept = list(limits)[-1]
    return [fixed | limits | {swept: limits[swept] * 10 ** (over / 10)} for over in OVER_DB]


def service(policy: str, status: np.ndarray, sinr_db: np.ndarray, rows: np.ndarray) -> float:
    """The OK rows under `mute`; under `share`, the mean margin of these rows in dB, up to 0."""
    if policy == "mute":
        return float(np.sum(status == Status.OK))
    return float(np.clip(sinr_db - TARGET_DB, LOST_DB, 0)[rows].sum() / len(rows))


class Tally:
    def __init__(self) -> None:
        self.behind = defaultdict(list)  # in dB, or as a share of the rows
        self.is_monotonic = defaultdict(list)
        self.floor_loss_db = []
        self.floor_lost_rows = []
        self.costs_ok_rows = []
        self.spare_rows = np.zeros(2)
        self.misses_above_least = []
        self.checked = 0

    def add_sweep(self, last: Timer, slot: HardSlot, each: Combination, steps: list[dict]) -> None:
        solutions = [solve(slot.scenario, **options) for options in steps]
        for index in (1, -2):
            check_on_the_air(solutions[index], slot.scenario, steps[index])
            self.checked += 1
        now = [(s.status, np.minimum(s.sinr1_db, s.sinr2_db)) for s in solutions]
        before = last.figures_under(slot.scenario, steps)
        rows = np.any([np.isin(status, SERVED) for status, _ in now + before], axis=0)
        served, earlier = (
            np.array([service(each.policy, *figures, rows) for figures in side])
            for side in (now, before)
        )
        is_counted = each.policy == "mute"
        self.behind[each] += list((earlier - served) / (len(rows) if is_counted else 1))
        fall = np.max(np.maximum.accumulate(served) - served)
        self.is_monotonic[each].append(fall <= (max(1, 0.01 * len(rows)) if is_counted else 0.2))
        if each.best_effort and is_counted:
            without = (solve(slot.scenario, **o | {"best_effort": False}).status for o in steps)
            self.costs_ok_rows += list(served < [np.sum(s == Status.OK) for s in without])
        if not is_counted and not each.best_effort and len(rows) == 273:
            self._add_floor(slot, steps, now)

    def _add_floor(self, slot: HardSlot, steps: list[dict], unlimited: list[tuple]) -> None:
        for options, (status, sinr_db) in zip(steps, unlimited, strict=True):
            floor = solve(slot.scenario, **options, **FLOOR)
            both = np.isin(status, SERVED) & np.isin(floor.status, SERVED)
            hurried = floor.status, np.minimum(floor.sinr1_db, floor.sinr2_db)
            loss = service("share", status, sinr_db, both) - service("share", *hurried, both)
            self.floor_loss_db.append(loss)
            self.floor_lost_rows.append(np.mean(np.isin(status, SERVED) & ~both))

    def add_known_loads(self, slot: HardSlot, rng: np.random.Generator) -> None:
        """Limits a little above loads that are known to serve every row."""
        options = {"max_power_watts": slot.median_watts * rng.uniform(1, 3), "best_effort": True}
        alone = solve(slot.scenario, **options, max_antenna_power_watts=1e300)
        loads = alone.antenna_power_watts
        # With one limit for all, hot antennas must pass power on. A weak one could take none.
        if loads.min() > 0.2 * loads.mean():
            status = solve(
                slot.scenario, **options, max_antenna_power_watts=1.15 * loads.mean()
            ).status
            self.spare_rows += np.isin(status, SERVED).sum(), np.isin(alone.status, SERVED).sum()
        if not np.any(slot.scenario[0].csi_error):
            loads, rows = loads_that_serve(slot.scenario, rng)
            for policy in ("mute", "share"):
                options = {"max_antenna_power_watts": 10**0.01 * loads, "slot_policy": policy}
                status = solve(slot.scenario, **options, active=rows).status
                self.misses_above_least.append(np.any(status[rows] != Status.OK))


def _report(tally: Tally) -> None:
    heading("Behind 1.2.0, in dB for share and in % of the rows for mute. Below 0 is a gain")
    figure("", "".join(f"{name:>11}" for name in ("mean", "99th", "worst", "monotonic")))
    for each, behind in sorted(tally.behind.items()):
        behind = np.array(behind) * (100 if each.policy == "mute" else 1)
        cells = (behind.mean(), np.percentile(behind, 99), behind.max())
        monotonic = np.mean(tally.is_monotonic[each])
        figure(str(each), "".join(f"{cell:>z11.3f}" for cell in cells) + f"{monotonic:>11.1%}")
    sweeps = sum(map(len, tally.is_monotonic.values()))
    heading(f"{sweeps} sweeps. {tally.checked} answers were recomputed, and every one held")
    for policy, scale, unit, targets in (
        ("share", 1, "dB", (0.02, 0.2)),
        ("mute", 100, "%", (0.2, 2)),
    ):
        behind = scale * np.concatenate([v for k, v in tally.behind.items() if k.policy == policy])
        at_most(f"{policy} behind 1.2.0, mean, {unit}", behind.mean(), targets[0])
        at_most(
            f"{policy} behind 1.2.0, 99th percentile, {unit}", np.percentile(behind, 99), targets[1]
        )
    least = min(np.mean(each) for each in tally.is_monotonic.values())
    at_least("% of sweeps that are monotonic, in the worst combination", 100 * least, 98)
    sent, wanted = tally.spare_rows
    at_least("% of rows sent with best effort and 15% to spare", 100 * sent / wanted, 99.5)
    at_most("% of slots where best effort costs an OK row", 100 * np.mean(tally.costs_ok_rows), 1)
    misses = tally.misses_above_least
    at_most(
        f"of {len(misses)} slots 0.1 dB above known loads, those that miss a row", sum(misses), 0
    )
    heading("At the floor of the time limit, under share, for 273 rows")
    at_most("mean margin lost, dB", np.mean(tally.floor_loss_db), 0.15)
    figure("the same at the 99th percentile", f"{np.percentile(tally.floor_loss_db, 99):.3g}")
    figure(
        "% of rows that are muted only at the floor", f"{100 * np.mean(tally.floor_lost_rows):.3g}"
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seed", type=int, default=70_000)
    parser.add_argument("--repeats", type=int, default=3, help="of each size but the largest")
    arguments = parser.parse_args()
    tally = Tally()
    with release_timer("1.2.0") as last:
        for slot, has_errors, rng in slots(arguments.seed, arguments.repeats):
            for each in combinations(has_errors):
                tally.add_sweep(last, slot, each, sweep(slot, each, rng))
            tally.add_known_loads(slot, rng)
    _report(tally)


if __name__ == "__main__":
    main()
