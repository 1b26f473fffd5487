"""What a lane's loop keeps in the daemon's own memory, out of the client's reach."""

import numpy as np

from relayd.model.solver_counters import DURATION_BOUNDS_SECONDS, histogram_dtype

LANE_STATISTICS = np.dtype(
    [
        ("stop", "<u4"),  # set to end the loop; first, because the loop reads it by address
        ("refused", "<i8"),  # slots
        ("late", "<i8"),  # slots that took longer than the deadline
        ("seconds", histogram_dtype(DURATION_BOUNDS_SECONDS)),  # from a request to its answer
    ],
    align=True,
)
