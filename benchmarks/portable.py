"""The speed of the kernels that the image carries for this CPU, against a native compile.

One process holds each build. They take turns on one core, and a ratio is the median of the rounds'.
"""

import multiprocessing
import os
import statistics
import sys
import timeit
from contextlib import suppress
from functools import partial
from multiprocessing.connection import Connection

import relayd
from benchmarks.report import at_most, heading
from relayd.jit.llvm import CPU, PORTABLE_CPU
from relayd.study.channels import fading_slots
from tests.support.scenarios import edited

ROWS, ROUNDS, REPEATS = 3276, 60, 5
# Antennas, channel error, options.
CASES = {
    "cg": (4, 0.0, {}),
    "exact": (4, 0.0, {"method": "exact"}),
    "q15": (4, 0.0, {"matrix_format": "q15"}),
    "16 antennas": (16, 0.0, {}),
    "robust": (4, 0.05, {}),
}


def _call(antennas: int, error: float, options: dict) -> partial:
    slot = next(fading_slots(ROWS, antennas))
    return partial(
        relayd.solve, *edited(slot, csi_error=lambda _: error) if error else slot, **options
    )


def _time_on_request(parent: Connection) -> None:
    calls = {name: _call(*case) for name, case in CASES.items()}
    os.sched_setaffinity(0, {max(os.sched_getaffinity(0))})
    with suppress(EOFError):  # The parent has finished.
        while True:
            seconds = timeit.repeat(calls[parent.recv()], number=1, repeat=REPEATS)
            parent.send(statistics.median(seconds))


def _start(name: str, features: str) -> Connection:
    os.environ |= {"NUMBA_CPU_NAME": name, "NUMBA_CPU_FEATURES": features}
    context = multiprocessing.get_context("spawn")
    ours, theirs = context.Pipe()
    context.Process(target=_time_on_request, args=(theirs,), daemon=True).start()
    return ours


def _seconds(build: Connection, case: str) -> float:
    build.send(case)
    return build.recv()


def main() -> None:
    if not PORTABLE_CPU:
        sys.exit("the image carries no kernels for this CPU")
    portable, native = _start(*PORTABLE_CPU), _start(*CPU)
    heading(f"Time with the kernels for {PORTABLE_CPU[0]} / for {CPU[0]} ({ROWS} rows)")
    for case in CASES:
        ratios = [_seconds(portable, case) / _seconds(native, case) for _ in range(ROUNDS)]
        at_most(case, statistics.median(ratios), 1.1)


if __name__ == "__main__":
    main()
