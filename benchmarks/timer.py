"""Time the solves that arrive on standard input, with whichever relayd is on the path."""

import ctypes
import pickle
import sys
import time

import numpy as np

import relayd

_BUDGET_SECONDS, _LEAST_REPEATS = 0.01, 5
_OTHER_DATA = np.zeros(2**23)
_WORK = {
    "": lambda: None,
    "a sleep": lambda: time.sleep(0.002),
    "returning memory": lambda: ctypes.CDLL(None).malloc_trim(0),
    "other data": lambda: np.add(_OTHER_DATA, 1, out=_OTHER_DATA),
}


def main() -> None:
    while sys.stdin.buffer.peek(1):
        terminals, relay_noise, options, other_work = pickle.load(sys.stdin.buffer)
        arguments, times = (*(relayd.Terminal(**each) for each in terminals), relay_noise), []
        rows, until = (
            relayd.solve(*arguments, **options).status.size,
            time.monotonic() + _BUDGET_SECONDS,
        )
        while len(times) < _LEAST_REPEATS or time.monotonic() < until:
            _WORK[other_work]()
            start = time.perf_counter()
            relayd.solve(*arguments, **options)
            times.append(time.perf_counter() - start)
        pickle.dump(float(np.median(times)) / rows, sys.stdout.buffer)
        sys.stdout.buffer.flush()


if __name__ == "__main__":
    main()
