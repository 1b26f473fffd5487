"""What a lane's loop keeps in the daemon's own memory, out of the client's reach."""

import numpy as np

from relayd.model.solver_counters import DURATION_BOUNDS_SECONDS, histogram_dtype

LANE_STATISTICS = np.dtype(
    [
        ("stop", "<u4"),
        ("refused", "<i8"),
        ("late", "<i8"),
        ("seconds", histogram_dtype(DURATION_BOUNDS_SECONDS)),
    ],
    align=True,
)
