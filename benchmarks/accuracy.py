"""The accuracy figures of docs/algorithm.md and docs/models.md. Nothing here is timed."""

import itertools

import numpy as np

import relayd
from benchmarks.report import figure, heading
from relayd.study.channels import FAMILIES, Scenario, family
from tests.support import convex, ellipsoid, lagrange
from tests.support.needs import CAPTURE_FOLDER, CAPTURES, measured_channels
from tests.support.physics import power_watts
from tests.support.radios import (
    DOWNLINKS,
    doubtful,
    in_16_bits,
    solve,
    with_downlinks,
    with_interferer,
)
from tests.support.scenarios import db, edited, margins_db, paper_scenario, select

OK = relayd.Status.OK


def _optimality(name: str, scenario: Scenario) -> None:
    scenario = select(scenario, solve(scenario).status == OK)
    optimum = lagrange.least_power(*scenario)
    exact, cg, start = (
        db(power_watts(solve(scenario, method=method).matrix, *scenario) / optimum)
        for method in ("exact", "cg", "mrr_mrt")
    )
    columns = (exact.max(), cg.mean(), np.percentile(cg, 99.9), cg.max(), start.mean())
    figure(name, "".join(f"{value:<10.1e}" for value in columns))


def _quantisation(name: str, scenario: Scenario) -> None:
    scenario = select(scenario, relayd.solve(*scenario).status == OK)
    exact, q15 = (relayd.solve(*scenario, matrix_format=f) for f in ("complex128", "q15"))
    cost = db(q15.power_watts / exact.power_watts)[q15.status == OK]
    coarse = relayd.solve(*in_16_bits(scenario))
    loss = -margins_db(coarse, scenario)[coarse.status == OK]
    columns = (cost.mean(), cost.max(), loss.mean(), loss.max())
    lost = np.sum(q15.status != OK) + np.sum(coarse.status != OK)
    figure(name, "".join(f"{value:<10.1e}" for value in columns) + str(lost))


def _robustness(error: float, rows: int = 300) -> None:
    scenario = paper_scenario(rows, csi_error=error)
    programs = (
        convex.robust_program(*convex.row_of(scenario, r), (error,) * 2) for r in range(rows)
    )
    optimum = np.array([convex.solved(program) for program in programs])
    text = f"{np.isfinite(optimum).sum():<6}"
    for method in ("optimize", "scale"):
        solution = relayd.solve(*scenario, robust_method=method)
        both = np.isfinite(optimum) & (solution.status == OK)
        text += f"{both.sum():<6}{db(solution.power_watts[both] / optimum[both]).mean():<10.1e}"
    figure(f"csi_error {error}", text)


def _every_row(name: str, ignore_echo: bool, rows: int = 300_000) -> None:
    scenario = doubtful(name, rows, seed=1 + ignore_echo)
    excess = ellipsoid.excess_db(scenario, ignore_echo)
    more, less = (
        relayd.solve(*edited(scenario, csi_error=lambda e, k=k: k * e), ignore_echo=ignore_echo)
        for k in (1, 0.9)
    )
    ok = more.status == OK
    cost = db(np.where(less.status == OK, less.power_watts, np.inf)[ok] / more.power_watts[ok])
    figure(
        name + ", ignore_echo" * ignore_echo,
        f"{len(excess):<10}{excess.max():<10.1e}{cost.max():.1e}",
    )
    assert max(excess.max(), cost.max()) < 0.1


def main() -> None:
    captures = {}
    for name in CAPTURES if CAPTURE_FOLDER.exists() else ():
        scenario, occupied, _ = measured_channels(name)
        captures[name] = select(scenario, occupied)
    heading("dB above the optimum: exact's worst; cg's mean, 99.9% and worst; mrr_mrt's mean")
    for name, scenario in ({name: family(name, 10_000, 1) for name in FAMILIES} | captures).items():
        _optimality(name, scenario)
    rng, paper = np.random.default_rng(0), family("paper", 10_000, 1)
    for kind in DOWNLINKS:
        _optimality(f"paper, downlinks: {kind}", with_downlinks(paper, kind, rng))
    _optimality("paper, an interferer at 60 dB", with_interferer(paper, 60, rng))
    heading(
        "Robust: rows with a guarantee; the worst dB above it; the most that 10% less error costs"
    )
    for name, ignore_echo in itertools.product(("wide", "correlated", "lopsided"), (False, True)):
        _every_row(name, ignore_echo)
    heading(
        "Robust rows of 300: served by CVXPY; by optimize, and its dB above; the same for scale"
    )
    for error in (0.01, 0.05, 0.09, 0.15):
        _robustness(error)
    heading("dB of power for Q15, mean and worst; dB of SINR for 16-bit channels; rows lost")
    for name, scenario in captures.items():
        _quantisation(name, scenario)
    if not captures:
        figure("not measured", f"there are no captures in {CAPTURE_FOLDER}")


if __name__ == "__main__":
    main()
