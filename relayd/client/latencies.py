"""What a client has measured of its round trips, until a later request reports it."""

from collections import deque

from relayd.model.slot import LATENCY, Slot

_MAX_UNREPORTED = 1024


class Latencies:
    """Threads may share it. Each measurement is sent once."""

    def __init__(self) -> None:
        self._waiting: deque[float] = deque(maxlen=_MAX_UNREPORTED)
        self.add = self._waiting.append

    def take(self) -> float:
        """The oldest, or 0 if there is none."""
        try:
            return self._waiting.popleft()
        except IndexError:
            return 0.0

    def report_in(self, slot: Slot) -> None:
        slot.values[LATENCY] = self.take()
