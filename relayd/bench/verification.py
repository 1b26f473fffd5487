"""Check every answer against the physics, without slowing the load down."""

from collections import Counter
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from relayd.bench.transports import Transport
from relayd.model import Status
from relayd.study.channels import Scenario
from relayd.study.sinr import COMPLEX64_TOLERANCE_DB, margins_db

# Only a faulty daemon gives one request many different answers.
_MOST_VARIANTS = 8


class Answers:
    """The same request gets the same bytes, so only each distinct answer is kept and checked."""

    def __init__(self, scenarios: Sequence[Scenario]) -> None:
        self._scenarios = scenarios
        self._variants: list[list[bytes]] = [[] for _ in scenarios]
        self._counts: Counter[tuple[int, int]] = Counter()
        self.faults: Counter[str] = Counter()

    def add(self, index: int, answer: bytes) -> None:
        variants = self._variants[index]
        try:
            self._counts[index, variants.index(answer)] += 1
        except ValueError:
            if len(variants) == _MOST_VARIANTS:
                self.faults["the same request keeps getting different answers"] += 1
            else:
                self._counts[index, len(variants)] = 1
                variants.append(answer)

    def check(self, transport: Transport) -> Counter[str]:
        """How many requests failed or were answered wrongly, for each cause."""
        faults = self.faults.copy()
        for (index, variant), count in self._counts.items():
            try:
                answer = transport.decode(index, self._variants[index][variant])
                _check_rows(self._scenarios[index], *answer)
            except (ValueError, OSError) as error:
                faults[str(error)] += count
        return faults


def _check_rows(scenario: Scenario, status: NDArray[np.uint8], matrices: NDArray[Any]) -> None:
    first, second, relay_noise = scenario
    feasible = np.ones(len(status), bool)
    for own, other in ((first, second), (second, first)):
        gain = np.sum(np.abs(np.asarray(other.channel, np.complex128)) ** 2, axis=1)
        snr_db = 10 * np.log10(gain * other.tx_power_watts / relay_noise)
        feasible &= snr_db > own.sinr_target_db
    ok = status == Status.OK
    limited = np.isin(status, (Status.OVER_POWER_LIMIT, Status.OVER_SLOT_LIMIT))
    if not np.all(np.where(feasible, ok | limited, status == Status.INFEASIBLE)):
        raise ValueError("a row has the wrong status")
    if matrices[~ok].any():
        raise ValueError("a row that is not OK has a matrix")
    with np.errstate(invalid="ignore"):
        if not np.all(margins_db(scenario, matrices)[ok] >= -COMPLEX64_TOLERANCE_DB):
            raise ValueError("an OK row misses its target")
