"""What a policy is told of a plan, and what it answers."""

from typing import NamedTuple


class Demand(NamedTuple):
    """Of all a plan's rows. Caps are on each row's weighted watts."""

    all_fit: bool  # every request does, up to the useful cap
    useful_cap: float
    planned_cap: float  # the one that the rows' shapes were planned for; 0 in the first plan


class Allotment(NamedTuple):
    cap: float  # the highest that the limits allow, or infinity
    merit: float  # plans are compared by this, and more is better
    negligible_watts: float  # a duality gap under this is not worth another plan
    is_misshapen: bool  # the rows were planned for so different a cap that another plan is due
