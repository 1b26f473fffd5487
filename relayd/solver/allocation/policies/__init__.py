"""How the rows divide the shared limits. The allocator reaches a policy only through this file.

A policy is a value of `slot_policy`, and a module with every name that is gathered below.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from relayd.jit.llvm import inlined
from relayd.model.fields import field_named
from relayd.solver.allocation.policies import maximize, mute, share

_MODULES = {"mute": mute, "share": share, "maximize": maximize}
_BY_NUMBER = {
    choice.number: _MODULES[name] for name, choice in field_named("slot_policy").choices.items()
}


def _constant(name: str) -> Callable[[int], Any]:
    """The policies' constant of this name, as a function of a policy's number."""
    table = np.zeros(1 + max(_BY_NUMBER), type(getattr(mute, name)))
    table[list(_BY_NUMBER)] = [getattr(module, name) for module in _BY_NUMBER.values()]

    @inlined
    def look_up(policy: int) -> Any:
        return table[policy]

    return look_up


def _function(name: str, numbers: tuple[int, ...] = tuple(_BY_NUMBER)) -> Callable[..., Any]:
    """The policies' function of this name, with a policy's number as its first argument."""
    number = numbers[0]
    own = getattr(_BY_NUMBER[number], name)

    @inlined
    def call_last(_policy: int, *arguments: Any) -> Any:
        return own(*arguments)

    if len(numbers) == 1:
        return call_last
    others = _function(name, numbers[1:])

    @inlined
    def call(policy: int, *arguments: Any) -> Any:
        return own(*arguments) if policy == number else others(policy, *arguments)

    return call


# How many plans a full slot may take after its first.
most_plans = _constant("MOST_PLANS")
# Whether a row requests no more than its targets take.
stops_at_targets = _constant("STOPS_AT_TARGETS")
# Whether a row may be allotted part of its request. If so, any row may fall short of its targets.
resizes_rows = _constant("RESIZES_ROWS")
# Fill the workspace's allotments and their sums, within the backed-off limits. Gives an Allotment.
allot = _function("allot")
# After that, fill the relaxed sums, within the pooled limits. Gives the cap that those allow.
relax = _function("relax")
