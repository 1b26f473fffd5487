"""The speed of the kernels that the image carries for this CPU, against a native compile.

One process holds each build. They take turns on one core, and a ratio is the median of the rounds'.
"""

import os
import statistics
import sys
from contextlib import closing

from benchmarks.report import at_most, heading
from benchmarks.timers import Timer
from relayd.jit.llvm import CPU, PORTABLE_CPU
from relayd.study.channels import fading_slots
from tests.support.needs import ROOT
from tests.support.option_sets import Case
from tests.support.scenarios import edited

ROWS, ROUNDS = 3276, 60
# Antennas, channel error, options.
CASES = {
    "cg": (4, 0.0, {}),
    "exact": (4, 0.0, {"method": "exact"}),
    "q15": (4, 0.0, {"matrix_format": "q15"}),
    "16 antennas": (16, 0.0, {}),
    "robust": (4, 0.05, {}),
}


def _case(antennas: int, error: float, options: dict) -> Case:
    return Case(edited(next(fading_slots(ROWS, antennas)), csi_error=lambda _: error), options)


def _build(name: str, features: str) -> closing[Timer]:
    return closing(Timer(ROOT, NUMBA_CPU_NAME=name, NUMBA_CPU_FEATURES=features))


def main() -> None:
    if not PORTABLE_CPU:
        sys.exit("the image carries no kernels for this CPU")
    os.sched_setaffinity(0, {max(os.sched_getaffinity(0))})
    heading(f"Time with the kernels for {PORTABLE_CPU[0]} / for {CPU[0]} ({ROWS} rows)")
    with _build(*PORTABLE_CPU) as portable, _build(*CPU) as native:
        for name, settings in CASES.items():
            case = _case(*settings)
            ratios = [
                portable.seconds_a_row(case) / native.seconds_a_row(case) for _ in range(ROUNDS)
            ]
            at_most(name, statistics.median(ratios), 1.1)


if __name__ == "__main__":
    main()
