"""A row's time beside that of the last release, from git history. Each has a process of its own.

Both are pinned to one core and take turns, on one slot of each kind. A ratio is the median of the
rounds' ratios.
"""

from collections import defaultdict
from contextlib import closing

import numpy as np

from benchmarks.report import at_least, at_most, figure, heading, spread
from benchmarks.timers import Timer, as_release_can, release_timer
from tests.support.needs import ROOT
from tests.support.option_sets import EVERY_KIND, OPTION_SETS, case, mixed_cases

ROWS, ROUNDS, SEED = 3276, 30, 8000
# Two runs of the same code differ by about this much.
MOST_SLOWDOWN = 1.02


def main() -> None:
    mixes = {name: mixed_cases(name, len(EVERY_KIND), ROWS, SEED) for name in OPTION_SETS}
    mixes["plain, with 16 antennas"] = [case("plain", rows=ROWS, antennas=16)]
    plain = mixes["plain"][0]
    last, now = defaultdict(list), defaultdict(list)
    with release_timer("1.2.0") as last_timer, closing(Timer(ROOT)) as timer:
        for key, cases in enumerate(mixes.values()):
            timer.keep_slots(key, cases)
            last_timer.keep_slots(key, [as_release_can(each) for each in cases])
        for _ in range(ROUNDS):
            for key, name in enumerate(mixes):
                for times, each in ((now, timer), (last, last_timer)):
                    times[name].append(np.mean(each.seconds_each_slot(key, False)) / ROWS)
            for work in ("a sleep", "other data", "returning memory"):
                for times, each in ((now, timer), (last, last_timer)):
                    times[f"plain, after {work}"].append(each.seconds_a_row(plain, work))

    heading(f"ns for each of {ROWS} rows, as the rounds' median and quartiles: now, and in 1.2.0")
    for name in now:
        figure(name, "".join(f"{spread(each[name], 1e9):<24}" for each in (now, last)))
    heading("Now, over 1.2.0")
    for name in now:
        at_most(name, np.median(np.divide(now[name], last[name])), MOST_SLOWDOWN)
    at_least("plain: times faster", np.median(np.divide(last["plain"], now["plain"])), 1.3)


if __name__ == "__main__":
    main()
