"""Counts that compiled code keeps for the metrics. Each writing thread owns one set."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from relayd.model import Status

# Inclusive upper bounds of the histograms' buckets.
DURATION_BOUNDS_SECONDS = (
    *(1e-6, 2.5e-6, 5e-6, 1e-5, 2.5e-5, 5e-5, 1e-4, 1.75e-4, 2.5e-4, 3.75e-4, 5e-4, 7.5e-4),
    *(1e-3, 2.5e-3, 5e-3, 1e-2, 2.5e-2, 0.1, 0.5, 2.5),
)
POWER_BOUNDS_WATTS = (
    *(1e-6, 1e-5, 1e-4, 1e-3, 3e-3, 0.01, 0.03, 0.1, 0.3),
    *(1.0, 2.0, 5.0, 10.0, 25.0, 50.0, 100.0, 1e3, 1e4),
)
MARGIN_BOUNDS_DB = (-20.0, -10.0, -3.0, -1.0, -0.1, -0.001, 0.001, 0.1, 1.0, 3.0, 10.0)
GAP_BOUNDS_DB = (1e-6, 1e-5, 1e-4, 1e-3, 0.01, 0.1, 1.0, 3.0, 10.0)
LOAD_BOUNDS = (0.1, 0.25, 0.5, 0.7, 0.8, 0.9, 0.95, 0.99, 1.0)
# For each row, either way. After one row of 1e20 W, no ordinary row would move a float64 sum.
MOST_ADDED_TO_A_SUM = 1e6
# The same for a latency that a controller reports.
MOST_SECONDS_ADDED = 10.0


def histogram_dtype(bounds: tuple[float, ...]) -> np.dtype[Any]:
    """`counts[i]` is bucket i alone, not a running total; the last is above every bound."""
    return np.dtype([("counts", "<i8", (len(bounds) + 1,)), ("sum", "<f8")], align=True)


# Power and margin cover the rows that go on the air: OK and BEST_EFFORT. The gap covers OK rows.
SOLVER_COUNTERS = np.dtype(
    [
        ("rows", "<i8", (max(Status) + 1,)),
        ("solve_seconds", histogram_dtype(DURATION_BOUNDS_SECONDS)),
        ("power_watts", histogram_dtype(POWER_BOUNDS_WATTS)),
        ("margin_db", histogram_dtype(MARGIN_BOUNDS_DB)),
        ("gap_db", histogram_dtype(GAP_BOUNDS_DB)),
        ("controller_seconds", histogram_dtype(DURATION_BOUNDS_SECONDS)),
        ("controller_late", "<i8"),
        ("time_limited", "<i8"),
        ("antenna_load", histogram_dtype(LOAD_BOUNDS)),
    ],
    align=True,
)

SolverCounters = NDArray[np.void]


def new_solver_counters() -> SolverCounters:
    return np.zeros(1, SOLVER_COUNTERS)
