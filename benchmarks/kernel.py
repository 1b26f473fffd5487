"""The solver's speed on one core, against general solvers and against itself.

Every case runs in every round, and a ratio is the median of the rounds' ratios.
"""

import itertools
import os
import time
from collections.abc import Callable, Iterable
from functools import partial
from typing import NamedTuple

import numpy as np

import relayd
from benchmarks import baselines
from benchmarks.generated import qocogen_reduced
from benchmarks.report import at_most, figure, heading, spread
from relayd.study.channels import FAMILIES, Scenario, fading_slots, family
from tests.support.convex import row_of
from tests.support.scenarios import as_complex64, edited, select

ROWS, ROUNDS, CSI_ERROR = 3276, 60, 0.05


class Case(NamedTuple):
    call: Callable[[], object]
    rows: int
    repeats: int


def _solver(scenario: Scenario, repeats: int = 15, **options) -> Case:
    rows = scenario[0].channel[..., 0].size
    return Case(partial(relayd.solve, *scenario, **options), rows, repeats)


def _baseline(build: Callable, scenario: Scenario, repeats: int) -> Case:
    """Cycle through feasible rows, having checked that the baseline finds the same power."""
    solution = relayd.solve(*scenario)
    rows = np.flatnonzero(solution.status == relayd.Status.OK)[::100][: max(repeats, 3)]
    calls = [build(row_of(scenario, row)) for row in rows]
    np.testing.assert_allclose([call() for call in calls], solution.power_watts[rows], 2e-3)
    cycle = itertools.cycle(calls)
    return Case(lambda: next(cycle)(), 1, repeats)


def _generated(scenario: Scenario) -> Case:
    solution = relayd.solve(*scenario)
    rows = np.flatnonzero(solution.status == relayd.Status.OK)[::30]
    call = qocogen_reduced([row_of(scenario, row) for row in rows])
    np.testing.assert_allclose(call(), solution.power_watts[rows], 2e-3)
    return Case(call, len(rows), 3)


def _cases() -> dict[str, Case]:
    slot = next(fading_slots(ROWS))
    uncertain = edited(slot, csi_error=lambda _: CSI_ERROR)
    s = relayd.solve(*slot)
    return {
        "cg": _solver(slot),
        "QOCOGEN": _generated(slot),
        "Clarabel": _baseline(baselines.clarabel_reduced, slot, 30),
        "one pair": _solver(select(slot, int(np.argmax(s.status == 1))), 100),
        "cg at 32,760 rows": _solver(next(fading_slots(10 * ROWS)), 5),
        "mrr_mrt": _solver(slot, method="mrr_mrt"),
        "exact": _solver(slot, method="exact"),
        "16 antennas": _solver(next(fading_slots(ROWS, 16)), 3),
        "robust": _solver(uncertain, 3),
        "Clarabel, robust": _baseline(
            partial(baselines.clarabel_robust, error=(CSI_ERROR,) * 2), uncertain, 10
        ),
        "Clarabel, with its set-up": _baseline(
            lambda row: lambda: baselines.clarabel_reduced(row)(), slot, 10
        ),
        "ECOS": _baseline(baselines.ecos_reduced, slot, 30),
        "CVXPY, semidefinite": _baseline(baselines.cvxpy_semidefinite, slot, 1),
        **{name: _solver(as_complex64(family(name, ROWS))) for name in FAMILIES},
    }


def _seconds_a_row(case: Case) -> float:
    times = []
    for _ in range(case.repeats):
        start = time.perf_counter()
        case.call()
        times.append(time.perf_counter() - start)
    return float(np.median(times)) / case.rows


def _interleave(cases: dict[str, Case], names: Iterable[str], rounds: int) -> dict[str, np.ndarray]:
    names = list(names)
    table = [[_seconds_a_row(cases[name]) for name in names] for _ in range(rounds)]
    return dict(zip(names, np.transpose(table), strict=True))


def main() -> None:
    cases, cpus = _cases(), os.sched_getaffinity(0)
    os.sched_setaffinity(0, {max(cpus)})
    times = _interleave(cases, cases, ROUNDS)
    os.sched_setaffinity(0, cpus)

    def ratio(numerator: str, denominator: str) -> float:
        return float(np.median(times[numerator] / times[denominator]))

    heading(f"Time for a row ({ROWS} rows of 4 antennas in complex64, unless named)")
    for name, seconds in times.items():
        figure(name, f"{spread(seconds, 1e9)} ns")
    heading("Ratios")
    slowest = max(ratio(*pair) for pair in itertools.permutations(FAMILIES, 2))
    at_most("slowest family / fastest", slowest, 1.15)
    at_most("a row at 32,760 rows / at 3276", ratio("cg at 32,760 rows", "cg"), 1.3)
    for name in ("QOCOGEN", "Clarabel", "Clarabel, with its set-up", "ECOS", "CVXPY, semidefinite"):
        figure(f"{name} / cg", f"{ratio(name, 'cg'):,.0f}")
    figure("Clarabel / relayd, robust", f"{ratio('Clarabel, robust', 'robust'):,.0f}")


if __name__ == "__main__":
    main()
