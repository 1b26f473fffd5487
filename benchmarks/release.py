"""The solver's speed beside the releases', from git history. Each runs in a process of its own.

All are pinned to one core and take turns. A ratio is the median of the rounds' ratios.
"""

from contextlib import closing

import numpy as np

from benchmarks.cases import IDEAL, cases
from benchmarks.report import at_least, at_most, figure, heading, spread
from benchmarks.timers import Timer, release_timer
from tests.support.needs import ROOT

ROUNDS = 40
MOST_SLOWDOWN = 1.03
SPEED_UPS = {
    "plain": 1.4,
    "best effort": 2.5,
    "robust": 3,
    "16-bit in, Q15 out": 1.5,
    "all of those, with gains and a slot limit": 4.5,
}
COSTS = {"a downlink and a covariance for each row": 2.5, "a binding antenna limit": 10}


def _ratio(numerators: list[float], denominators: list[float]) -> float:
    return float(np.median(np.divide(numerators, denominators)))


def main() -> None:
    every = cases()
    runs = {name: (case, "") for name, case in every.items()}
    runs |= {
        f"plain, after {work}": (every["plain"], work)
        for work in ("a sleep", "other data", "returning memory")
    }
    first, last, now = ({name: [] for name in runs} for _ in range(3))
    with (
        release_timer("1.0.0") as first_timer,
        release_timer("1.1.0") as last_timer,
        closing(Timer(ROOT)) as timer,
    ):
        for _ in range(ROUNDS):
            for name, run in runs.items():
                now[name].append(timer.seconds_a_row(*run))
                last[name].append(last_timer.seconds_a_row(*run))
                if name in IDEAL:
                    first[name].append(first_timer.seconds_a_row(*run))

    heading("ns for a row, as the rounds' median and quartiles: now, in 1.1.0, and in 1.0.0")
    for name in runs:
        columns = (spread(each[name], 1e9) for each in (now, last, first) if each[name])
        figure(name, "".join(f"{column:<24}" for column in columns))
    heading("Ratios")
    for name in runs:
        at_most(f"now / 1.1.0: {name}", _ratio(now[name], last[name]), MOST_SLOWDOWN)
    for name, target in SPEED_UPS.items():
        at_least(f"1.0.0 / now: {name}", _ratio(first[name], now[name]), target)
    for name, target in COSTS.items():
        at_most(f"{name} / plain", _ratio(now[name], now["plain"]), target)
    at_most("everything / plain in 1.0.0", _ratio(now["everything"], first["plain"]), 25)


if __name__ == "__main__":
    main()
