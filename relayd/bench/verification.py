"""Check every answer, without slowing the load down."""

from collections import Counter
from collections.abc import Sequence
from contextlib import suppress

from relayd.bench.physics import check_solution
from relayd.bench.simulation import SimulatedSlot
from relayd.bench.transports import RawAnswer, Transport
from relayd.model import Status

# Only a faulty daemon gives one request many different answers.
_MOST_VARIANTS = 8
# But an answer that was cut short depends on the clock. Of those, this many are kept and checked.
_MOST_TIME_LIMITED_VARIANTS = 32


class Answers:
    """The same request gets the same bytes, so only each distinct answer is kept and checked."""

    def __init__(self, slots: Sequence[SimulatedSlot], transport: Transport) -> None:
        self._slots = slots
        self._transport = transport
        self._variants: list[list[RawAnswer]] = [[] for _ in slots]
        self._counts: Counter[tuple[int, int]] = Counter()
        self._kept: Counter[tuple[int, bool]] = Counter()
        self._unchecked = 0
        self.faults: Counter[str] = Counter()

    def add(self, index: int, answer: RawAnswer) -> None:
        variants = self._variants[index]
        with suppress(ValueError):
            self._counts[index, variants.index(answer)] += 1
            return
        is_time_limited = False
        # Decoding delays the load, and most requests have only one answer.
        if variants:
            with suppress(ValueError, OSError):
                is_time_limited = self._transport.decode(index, answer).is_time_limited
        most = _MOST_TIME_LIMITED_VARIANTS if is_time_limited else _MOST_VARIANTS
        if self._kept[index, is_time_limited] < most:
            self._kept[index, is_time_limited] += 1
            self._counts[index, len(variants)] = 1
            variants.append(answer)
        elif is_time_limited:
            self._unchecked += 1
        else:
            self.faults["the same request keeps getting different answers"] += 1

    def check(self) -> tuple[Counter[str], Counter[str], int]:
        """The failures by cause, the right answers' rows by status, and the answers cut short."""
        faults = self.faults.copy()
        statuses: Counter[str] = Counter()
        time_limited = self._unchecked
        for (index, variant), count in self._counts.items():
            try:
                solution = self._transport.decode(index, self._variants[index][variant])
                check_solution(self._slots[index], solution)
            except (ValueError, OSError) as error:
                faults[str(error)] += count
                continue
            time_limited += count * solution.is_time_limited
            for status, rows in Counter(solution.status.tolist()).items():
                statuses[Status(status).name] += count * rows
        return faults, statuses, time_limited
