"""The median and the slowest of many hard slots, for each set of options, and their time limits.

A slot's time is its least over the rounds, so that the slowest is the solver's and not the host's.
"""

import argparse
from contextlib import closing
from typing import NamedTuple

import numpy as np

from benchmarks.report import at_least, at_most, figure, heading
from benchmarks.timers import Timer, as_release_can, release_timer
from relayd.solver.effort import CUTS, ROUNDINGS, STEPS, TRACE
from relayd.solver.library import solve_slot
from tests.support.needs import ROOT
from tests.support.option_sets import EVERY_KIND, OPTION_SETS, Case, mixed_cases

ROWS = 273
# The host can be slow for as long as one set of options takes, so each set gets several turns.
TURNS, ROUNDS = 4, 15
OVERRUN_ROUNDS = 60
NO_TIME, AMPLE_TIME = 1e-9, 1.0
# Limits that are tried, as multiples of each slot's floor.
OVER_FLOOR = (1.05, 1.25, 1.5, 2.0)


class Times(NamedTuple):
    """In µs, for each slot."""

    now: np.ndarray
    before: np.ndarray  # in release 1.2.0
    ample: np.ndarray  # under a limit that is never reached
    floor: np.ndarray
    forced_floor: np.ndarray  # with every loop run to its bound
    overrun: np.ndarray  # the most by which a limit above the floor was passed, as a share of it
    binds: np.ndarray  # the shared limits do, or there are none


def _with_limits(cases: list[Case], seconds) -> list[Case]:
    limits = np.broadcast_to(seconds, len(cases))
    pairs = zip(cases, limits, strict=True)
    return [Case(c.scenario, c.options | {"time_limit_seconds": float(s)}) for c, s in pairs]


def _least_microseconds(runs: list[tuple[Timer, list[Case], bool]]) -> np.ndarray:
    """For each timer, its slots, and whether their loops are forced. The runs take turns."""
    for number, (timer, cases, _) in enumerate(runs):
        timer.keep_slots(number, cases)
    times = [
        [timer.seconds_each_slot(number, forced) for number, (timer, _, forced) in enumerate(runs)]
        for _ in range(ROUNDS)
    ]
    return 1e6 * np.min(times, axis=0)


def _traces(cases: list[Case]) -> np.ndarray:
    traces = np.zeros((len(cases), 1), TRACE)
    for case, trace in zip(cases, traces, strict=True):
        solve_slot(case.flattened(), trace=trace)
    return traces[:, 0]


def _solver_seconds(timer: Timer, cases: list[Case], limits: np.ndarray) -> np.ndarray:
    """For each round and each slot, under each limit in that slot's row of `limits`."""
    repeated = [case for case in cases for _ in limits[0]]
    timer.keep_slots(0, _with_limits(repeated, limits.ravel()))
    times = [timer.solver_seconds_each_slot(0) for _ in range(OVERRUN_ROUNDS)]
    return np.reshape(times, (OVERRUN_ROUNDS, *limits.shape))


def _overrun(timer: Timer, cases: list[Case]) -> np.ndarray:
    """The median round's, since a limit must hold while the host is slow too."""
    floor = np.median(_solver_seconds(timer, cases, np.full((len(cases), 1), NO_TIME)), axis=0)
    # The host's speed wanders, so each slot's floor is timed again right beside its limits.
    limits = np.maximum(floor * (0, *OVER_FLOOR), NO_TIME)
    seconds = _solver_seconds(timer, cases, limits)
    overruns = seconds / np.maximum(limits, seconds[..., :1]) - 1
    return np.median(overruns, axis=0)[:, 1:].max(axis=1)


def _one_turn(timer: Timer, last: Timer, cases: list[Case]) -> np.ndarray:
    """The first five fields of `Times`."""
    hurried = _with_limits(cases, NO_TIME)
    return _least_microseconds(
        [
            (timer, cases, False),
            (last, [as_release_can(case) for case in cases], False),
            (timer, _with_limits(cases, AMPLE_TIME), False),
            (timer, hurried, False),
            (timer, hurried, True),
        ]
    )


def _table(title: str, columns: tuple[str, ...], rows: dict[str, tuple], style: str) -> None:
    heading(title)
    print(f"  {'':<24}" + "".join(f"{column:>13}" for column in columns))
    for name, row in rows.items():
        print(f"  {name:<24}" + "".join(f"{value:>13{style}}" for value in row))


def _report(times: dict[str, Times], traces: dict[str, np.ndarray]) -> None:
    _table(
        f"µs for slots of {ROWS} rows",
        ("median", "slowest", "1.2.0 median", "slowest", "floor median", "slowest", "forced"),
        {
            name: (
                *(f(each) for each in (t.now, t.before, t.floor) for f in (np.median, np.max)),
                t.forced_floor.max(),
            )
            for name, t in times.items()
        },
        ",.0f",
    )
    _table(
        "Plans, and then each count over a slot's blocks",
        ("median plans", "most", "median steps", "most", "most cuts", "roundings", "most"),
        {
            name: (
                *(f(v) for v in (t["plans"], t["counts"][:, STEPS]) for f in (np.median, np.max)),
                t["counts"][:, CUTS].max(),
                *(f(t["counts"][:, ROUNDINGS]) for f in (np.median, np.max)),
            )
            for name, t in traces.items()
        },
        ",.0f",
    )
    heading("The median, over 1.2.0's")
    for name, t in times.items():
        at_most(name, np.median(t.now) / np.median(t.before), 1)
    if "radio share" in times:
        t = times["radio share"]
        at_least("radio share: times faster", np.median(t.before) / np.median(t.now), 1.4)
    heading("The slowest slot, over the median")
    for name, t in times.items():
        target = 2 if {"share", "maximize"} & set(OPTION_SETS[name]) else 3
        at_most(name, t.now.max() / np.median(t.now), target)
    heading("The floor's slowest slot, over the unlimited median of slots whose limits bind")
    for name, t in times.items():
        at_most(name, t.floor.max() / np.median(t.now[t.binds]), 1.3)
    heading("The floor with every loop forced to its bound, over the floor's median")
    for name, t in times.items():
        at_most(name, t.forced_floor.max() / np.median(t.floor), 2)
    heading("The largest overrun of a limit above the floor, by the solver's clock, in %")
    for name, t in times.items():
        at_most(name, 100 * t.overrun.max(), 10)
    heading("The median under a limit that is not reached, over that with none")
    for name, t in times.items():
        figure(name, f"{np.median(t.ample / t.now):.3f}")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", default=list(OPTION_SETS), help="sets of options")
    parser.add_argument("--seed", type=int, default=9000)
    parser.add_argument("--repeats", type=int, default=20, help="of each kind of slot")
    arguments = parser.parse_args()
    count = arguments.repeats * len(EVERY_KIND)
    mixes = {name: mixed_cases(name, count, ROWS, arguments.seed) for name in arguments.names}
    traces = {name: _traces(cases) for name, cases in mixes.items()}
    times = {}
    with closing(Timer(ROOT)) as timer, release_timer("1.2.0") as last:
        turns = [[_one_turn(timer, last, cases) for cases in mixes.values()] for _ in range(TURNS)]
        for (name, cases), least in zip(mixes.items(), np.min(turns, axis=0), strict=True):
            plans = traces[name]["plans"]
            times[name] = Times(*least, _overrun(timer, cases), (plans > 1) | (plans.max() == 1))
    _report(times, traces)


if __name__ == "__main__":
    main()
