"""Check every answer, without slowing the load down."""

from collections import Counter
from collections.abc import Sequence

from relayd.bench.physics import check_solution
from relayd.bench.simulation import SimulatedSlot
from relayd.bench.transports import RawAnswer, Transport
from relayd.model import Status

# Only a faulty daemon gives one request many different answers.
_MOST_VARIANTS = 8


class Answers:
    """The same request gets the same bytes, so only each distinct answer is kept and checked."""

    def __init__(self, slots: Sequence[SimulatedSlot]) -> None:
        self._slots = slots
        self._variants: list[list[RawAnswer]] = [[] for _ in slots]
        self._counts: Counter[tuple[int, int]] = Counter()
        self.faults: Counter[str] = Counter()

    def add(self, index: int, answer: RawAnswer) -> None:
        variants = self._variants[index]
        try:
            self._counts[index, variants.index(answer)] += 1
        except ValueError:
            if len(variants) == _MOST_VARIANTS:
                self.faults["the same request keeps getting different answers"] += 1
            else:
                self._counts[index, len(variants)] = 1
                variants.append(answer)

    def check(self, transport: Transport) -> tuple[Counter[str], Counter[str]]:
        """The requests that failed, by cause; and the rows of the right answers, by status."""
        faults = self.faults.copy()
        statuses: Counter[str] = Counter()
        for (index, variant), count in self._counts.items():
            try:
                solution = transport.decode(index, self._variants[index][variant])
                check_solution(self._slots[index], solution)
            except (ValueError, OSError) as error:
                faults[str(error)] += count
                continue
            for status, rows in Counter(solution.status.tolist()).items():
                statuses[Status(status).name] += count * rows
        return faults, statuses
