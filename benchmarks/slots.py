"""The median and the slowest of many hard slots, for each set of options, and the bounds on them.

A slot's time is its least over the rounds, so that the slowest is the solver's and not the host's.
The bounds come from copies of the solver that have had their early exits taken out.
"""

from contextlib import closing

import numpy as np

from benchmarks.cases import Case
from benchmarks.report import at_least, at_most, figure, heading
from benchmarks.timers import Timer, edited_timer, release_timer
from tests.support.needs import ROOT
from tests.support.radios import solve
from tests.support.scenarios import edited
from tests.support.slots import KINDS, everything_on, hard_slot

SLOTS = 210
ROWS = 273
ROUNDS = 15
EVERY_LOOP_ROUNDS = 3

_SEARCH = "solver/allocation/weight_search.py"
_ALLOCATOR = "solver/allocation/allocator.py"
# The allocator makes every pass that it may, but each row's search still stops when it is done.
EVERY_PASS = (
    (_SEARCH, "if last.is_settled or step.length < _LEAST_STEP:", "if False:"),
    (_SEARCH, "if _is_as_good(workspace, last, best):", "if False:"),
    (_ALLOCATOR, "if assessment.all_fit and assessment.is_settled and", "if False and"),
    (_ALLOCATOR, "if not is_wasteful and _sends_at_most(", "if False and _sends_at_most("),
    (_ALLOCATOR, "if not _sends_at_most(", "if 1 + _sends_at_most("),
    ("solver/allocation/assessment.py", "all_fit = fits(", "all_fit = False and fits("),
)
# Each search also runs to its last step, and every repair, retry and proof that the options allow.
EVERY_LOOP = (
    *EVERY_PASS,
    ("solver/allocation/sharing.py", "if step > 0 and higher <=", "if False and higher <="),
    ("solver/allocation/replanning.py", " or not any_row(unweighted)", ""),
    ("solver/allocation/replanning.py", "& (power <= most)", "& (power <= most) & False"),
    ("solver/reduced/search.py", "if steps == 1 or not any_row(wanted):", "if steps == 1:"),
    ("solver/reduced/search.py", "if not any_row(wanted):", "if False:"),
    ("solver/reduced/ellipsoid.py", "if not any_row(wanted):", "if False:"),
    ("solver/reduced/optimum.py", "wanted & ~(plan.power <= plan.bound * _PROVEN)", "wanted"),
    (
        "solver/blocks/planning.py",
        "(undecided & (args.iterations > 0) | args.exact)",
        "((limit < math.inf) | has_two_subspaces)",
    ),
    ("solver/blocks/loading.py", "= _might_gain(planned)", "= has_usable_channels(reduced)"),
    ("solver/blocks/delivering.py", "safe & (not is_measured)", "safe & False"),
    ("solver/blocks/delivering.py", "searched = falls_short", "searched = budget < math.inf"),
    ("solver/blocks/delivering.py", " & ~falls_short & ~(result.status == OK)", ""),
    ("solver/antennas/delivery.py", " or not any_row(short | over)", ""),
)


def option_sets() -> dict[str, list[Case]]:
    """The same fading in each set."""
    sets = {}
    for seed, (_, scenario, options) in enumerate(everything_on(SLOTS, ROWS)):
        ideal = hard_slot(KINDS[seed % len(KINDS)], ROWS, seed=seed, real_radio=False).scenario
        exact = edited(scenario, csi_error=lambda _: 0.0)
        q15 = {"matrix_format": "q15", "return_gains": True}
        needs = solve(scenario).power_watts
        row_limit = {"max_power_watts": float(np.median(needs[needs > 0])) if needs.any() else 1.0}
        slot_limit = {"max_slot_power_watts": 0.8 * ROWS * row_limit["max_power_watts"]}
        cases = {
            "none": Case(ideal, {"matrix_format": "complex64"}),
            "downlinks, covariances, Q15 and gains": Case(exact, q15),
            "those, with csi_error": Case(scenario, q15),
            "those, with best effort": Case(scenario, q15 | row_limit | {"best_effort": True}),
            "those, sharing a slot limit instead": Case(
                scenario, q15 | slot_limit | {"slot_policy": "share"}
            ),
            "everything": Case(scenario, options),
            "everything, but with mute": Case(scenario, options | {"slot_policy": "mute"}),
        }
        for name, case in cases.items():
            sets.setdefault(name, []).append(case)
    return sets


def _least_microseconds(timers: list[Timer], cases: list[Case], rounds: int) -> np.ndarray:
    """For each timer and each slot. The timers take turns."""
    for timer in timers:
        timer.keep_slots(cases)
    times = [[timer.seconds_each_slot() for timer in timers] for _ in range(rounds)]
    return 1e6 * np.min(times, axis=0)


def main() -> None:
    sets = option_sets()
    times = {}
    with (
        closing(Timer(ROOT)) as timer,
        release_timer("1.1.0") as last,
        edited_timer(EVERY_PASS) as every_pass,
        edited_timer(EVERY_LOOP) as every_loop,
    ):
        heading(f"µs for {SLOTS} slots of {ROWS} rows. The last two columns are the slowest slot's")
        columns = ("median", "slowest", "1.1.0 median", "slowest", "every pass", "every loop")
        figure("", "".join(f"{column:>13}" for column in columns))
        for name, cases in sets.items():
            now, before, passes = _least_microseconds([timer, last, every_pass], cases, ROUNDS)
            times[name] = now, before
            # With no early exits the channels hardly matter, so one slot of each kind is enough.
            loops = _least_microseconds([every_loop], cases[: len(KINDS)], EVERY_LOOP_ROUNDS)
            row = (np.median(now), now.max(), np.median(before), before.max())
            row += (passes.max(), loops.max())
            figure(name, "".join(f"{value:>13,.0f}" for value in row))

    heading("With everything")
    now, before = times["everything"]
    at_least("the median slot: 1.1.0 / now", np.median(before) / np.median(now), 1.5)
    at_most("the slowest slot / the median", now.max() / np.median(now), 2)


if __name__ == "__main__":
    main()
