"""A row's time beside that of the last release, from git history. Each has a process of its own.

Both are pinned to one core and take turns. A ratio is the median of the rounds' ratios.
"""

from contextlib import closing

import numpy as np

from benchmarks.report import at_least, at_most, figure, heading, spread
from benchmarks.timers import Timer, as_release_can, release_timer
from tests.support.needs import ROOT
from tests.support.option_sets import OPTION_SETS, case

ROWS, ROUNDS = 3276, 30
# Two runs of the same code differ by about this much.
MOST_SLOWDOWN = 1.02


def main() -> None:
    runs = {name: (case(name, rows=ROWS), "") for name in OPTION_SETS}
    runs["plain, with 16 antennas"] = case("plain", rows=ROWS, antennas=16), ""
    for work in ("a sleep", "other data", "returning memory"):
        runs[f"plain, after {work}"] = runs["plain"][0], work
    last, now = ({name: [] for name in runs} for _ in range(2))
    with release_timer("1.2.0") as last_timer, closing(Timer(ROOT)) as timer:
        for _ in range(ROUNDS):
            for name, (each, work) in runs.items():
                now[name].append(timer.seconds_a_row(each, work))
                last[name].append(last_timer.seconds_a_row(as_release_can(each), work))

    heading(f"ns for each of {ROWS} rows, as the rounds' median and quartiles: now, and in 1.2.0")
    for name in runs:
        figure(name, "".join(f"{spread(each[name], 1e9):<24}" for each in (now, last)))
    heading("Now, over 1.2.0")
    for name in runs:
        at_most(name, np.median(np.divide(now[name], last[name])), MOST_SLOWDOWN)
    at_least("plain: times faster", np.median(np.divide(last["plain"], now["plain"])), 1.3)


if __name__ == "__main__":
    main()
