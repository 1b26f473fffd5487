"""Solve with a TRACE, to steer the kernel's clock and to see what it did."""

from contextlib import closing, contextmanager

import numpy as np

from relayd.lane.helpers import Team
from relayd.model.slot import to_solution
from relayd.solver.effort import TRACE
from relayd.solver.library import solve_slot


@contextmanager
def team_of(threads):
    """What `traced` takes as its `team`."""
    if threads == 1:
        yield None
        return
    with closing(Team([None] * (threads - 1), 0.002)) as team:
        yield team.words


def traced(case, team=None, readings_left=0, is_exhaustive=False, **more_options):
    trace = np.zeros(1, TRACE)
    trace["readings_left"], trace["is_exhaustive"] = readings_left, is_exhaustive
    slot = case.flattened(**more_options)
    answer = solve_slot(slot, trace=trace, team=team)
    return to_solution(answer, (slot.rows,)), trace[0]
