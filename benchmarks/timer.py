"""Time the solves that arrive on standard input, with whichever relayd is on the path."""

import ctypes
import pickle
import sys
import time

import numpy as np

import relayd

try:
    from relayd.solver.library import solve_slot
except ModuleNotFoundError:  # up to release 1.2.0
    from relayd.solver import solve_slot

_BUDGET_SECONDS = 0.01
_LEAST_REPEATS = 5
_OTHER_DATA = np.zeros(2**23)
_WORK = {
    "": lambda: None,
    "a sleep": lambda: time.sleep(0.002),
    "returning memory": lambda: ctypes.CDLL(None).malloc_trim(0),
    "other data": lambda: np.add(_OTHER_DATA, 1, out=_OTHER_DATA),
}
_slots = {}


def _arguments(terminals, relay_noise):
    return (*(relayd.Terminal(**each) for each in terminals), relay_noise)


def seconds_a_row(request, other_work):
    """The median of repeated calls of `relayd.solve`."""
    terminals, relay_noise, options = request
    arguments = _arguments(terminals, relay_noise)
    rows = relayd.solve(*arguments, **options).status.size
    until = time.monotonic() + _BUDGET_SECONDS
    times = []
    while len(times) < _LEAST_REPEATS or time.monotonic() < until:
        _WORK[other_work]()
        start = time.perf_counter()
        relayd.solve(*arguments, **options)
        times.append(time.perf_counter() - start)
    return float(np.median(times)) / rows


def figures_under(request, each_options):
    """The statuses and the lower SINRs of one slot under each of these further options."""
    terminals, relay_noise, options = request
    arguments = _arguments(terminals, relay_noise)
    solutions = (relayd.solve(*arguments, **options, **each) for each in each_options)
    return [(each.status, np.minimum(each.sinr1_db, each.sinr2_db)) for each in solutions]


def keep_slots(key, requests):
    from relayd.model.arguments import make_slot  # not in the first release

    _slots[key] = [make_slot(*_arguments(*each[:2]), **each[2])[0] for each in requests]


def seconds_each_slot(key, is_exhaustive):
    """One solve of each kept slot in turn, without the Python that checks and packs arguments."""
    options = {}
    if is_exhaustive:
        from relayd.solver.effort import TRACE

        options["trace"] = np.zeros(1, TRACE)
        options["trace"]["is_exhaustive"] = 1
    # The core has been running another process, which the first slot should not pay for.
    solve_slot(_slots[key][-1])
    times = []
    for slot in _slots[key]:
        start = time.perf_counter()
        solve_slot(slot, **options)
        times.append(time.perf_counter() - start)
    return times


def solver_seconds_each_slot(key):
    """The same by the solver's own clock, which is the one that a time limit is kept by."""
    from relayd.model.solver_counters import new_solver_counters

    solve_slot(_slots[key][-1])
    counters = [new_solver_counters() for _ in _slots[key]]
    for slot, each in zip(_slots[key], counters, strict=True):
        solve_slot(slot, solver_counters=each)
    return [float(each["solve_seconds"]["sum"][0]) for each in counters]


def main() -> None:
    while sys.stdin.buffer.peek(1):
        name, arguments = pickle.load(sys.stdin.buffer)
        pickle.dump(globals()[name](*arguments), sys.stdout.buffer)
        sys.stdout.buffer.flush()


if __name__ == "__main__":
    main()
