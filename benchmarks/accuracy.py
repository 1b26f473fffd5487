"""The accuracy figures of docs/algorithm.md and docs/models.md. Nothing here is timed."""

from dataclasses import replace

import numpy as np

import relayd
from benchmarks.report import figure, heading
from relayd.study.channels import FAMILIES, Scenario, family
from tests.support import convex, lagrange
from tests.support.needs import CAPTURE_FOLDER, CAPTURES, measured_channels
from tests.support.physics import power_watts
from tests.support.scenarios import db, margins_db, paper_scenario, select

OK = relayd.Status.OK


def _optimality(name: str, scenario: Scenario) -> None:
    scenario = select(scenario, relayd.solve(*scenario).status == OK)
    optimum = lagrange.least_power(*scenario)
    exact, cg, start = (
        db(power_watts(relayd.solve(*scenario, method=method).matrix, *scenario) / optimum)
        for method in ("exact", "cg", "mrr_mrt")
    )
    columns = (exact.max(), cg.mean(), np.percentile(cg, 99.9), cg.max(), start.mean())
    figure(name, "".join(f"{value:<10.1e}" for value in columns))


def _in_16_bits(terminal: relayd.Terminal) -> relayd.Terminal:
    pairs = np.stack([terminal.channel.real, terminal.channel.imag], axis=-1).astype(float)
    scale = np.abs(pairs).max() / 32767
    return replace(terminal, channel=np.rint(pairs / scale).astype(np.int16), channel_scale=scale)


def _quantisation(name: str, scenario: Scenario) -> None:
    scenario = select(scenario, relayd.solve(*scenario).status == OK)
    exact, q15 = (relayd.solve(*scenario, matrix_format=f) for f in ("complex128", "q15"))
    cost = db(q15.power_watts / exact.power_watts)[q15.status == OK]
    coarse = relayd.solve(*map(_in_16_bits, scenario[:2]), scenario[2])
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


def main() -> None:
    captures = {}
    for name in CAPTURES if CAPTURE_FOLDER.exists() else ():
        scenario, occupied, _ = measured_channels(name)
        captures[name] = select(scenario, occupied)
    heading("dB above the optimum: exact's worst; cg's mean, 99.9% and worst; mrr_mrt's mean")
    for name, scenario in ({name: family(name, 10_000, 1) for name in FAMILIES} | captures).items():
        _optimality(name, scenario)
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
