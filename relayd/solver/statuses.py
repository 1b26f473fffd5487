"""The statuses as floats, which is how a vector of rows holds them."""

from relayd.model import Status

OK = float(Status.OK)
INFEASIBLE = float(Status.INFEASIBLE)
INVALID = float(Status.INVALID)
SKIPPED = float(Status.SKIPPED)
IMPRECISE = float(Status.IMPRECISE)
NO_GUARANTEE = float(Status.NO_GUARANTEE)
OVER_POWER_LIMIT = float(Status.OVER_POWER_LIMIT)
OVER_SLOT_LIMIT = float(Status.OVER_SLOT_LIMIT)
BEST_EFFORT = float(Status.BEST_EFFORT)
