"""The solver's speed beside release 1.0.0's, from git history. Each runs in a process of its own.

Both are pinned to one core and take turns. A ratio is the median of the rounds' ratios.
"""

import os
import pickle
import subprocess
import sys
import tempfile
from dataclasses import asdict
from pathlib import Path

import numpy as np

from benchmarks.cases import IDEAL, REAL, Case, cases
from benchmarks.report import at_least, at_most, figure, heading, spread
from tests.support.needs import ROOT

RELEASE, ROUNDS = "a365c92", 40
SPEED_UPS = {
    "plain": 1.4,
    "best effort": 2.5,
    "robust": 3,
    "16-bit in, Q15 out": 1.5,
    "all of those, with gains and a slot limit": 4.5,
}
COSTS = {"a downlink and a covariance for each row": 2.5, "a binding antenna limit": 10}


class Timer:
    """A process that imports relayd from `folder`, and times what it is sent."""

    def __init__(self, folder: Path, **environment: str) -> None:
        self._process = subprocess.Popen(
            [sys.executable, Path(__file__).with_name("timer.py")],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            env=os.environ | environment | {"PYTHONPATH": str(folder), "PYTHONSAFEPATH": "1"},
        )

    def seconds_a_row(self, case: Case, other_work: str = "") -> float:
        terminals = [
            {k: v for k, v in asdict(t).items() if v is not None} for t in case.scenario[:2]
        ]
        pickle.dump((terminals, case.scenario[2], case.options, other_work), self._process.stdin)
        self._process.stdin.flush()
        return pickle.load(self._process.stdout)

    def close(self) -> None:
        self._process.communicate()


def main() -> None:
    every, cpus = cases(), os.sched_getaffinity(0)
    runs = {name: (every[name], "") for name in (*IDEAL, *REAL)}
    runs |= {
        f"plain, after {work}": (every["plain"], work)
        for work in ("a sleep", "other data", "returning memory")
    }
    old_times, times = ({name: [] for name in runs} for _ in range(2))
    with tempfile.TemporaryDirectory() as folder:
        archive = subprocess.check_output(["git", "archive", RELEASE, "relayd"], cwd=ROOT)
        subprocess.run(["tar", "-x", "-C", folder], input=archive, check=True)
        os.sched_setaffinity(0, {max(cpus)})
        old, new = Timer(Path(folder)), Timer(ROOT)
        for _ in range(ROUNDS):
            for name, run in runs.items():
                times[name].append(new.seconds_a_row(*run))
                if name not in REAL:
                    old_times[name].append(old.seconds_a_row(*run))
        old.close()
        new.close()
    os.sched_setaffinity(0, cpus)

    def ratio(numerators: list[float], denominators: list[float]) -> float:
        return float(np.median(np.divide(numerators, denominators)))

    heading("ns for a row: the median of the rounds and their quartiles; then the same for 1.0.0")
    for name in runs:
        figure(
            name,
            "".join(f"{spread(each, 1e9):<24}" for each in (times[name], old_times[name]) if each),
        )
    heading("Ratios")
    for name, target in SPEED_UPS.items():
        at_least(f"1.0.0 / now: {name}", ratio(old_times[name], times[name]), target)
    for name, target in COSTS.items():
        at_most(f"{name} / plain", ratio(times[name], times["plain"]), target)
    at_most("everything / plain in 1.0.0", ratio(times["everything"], old_times["plain"]), 25)


if __name__ == "__main__":
    main()
