"""The power that the antennas really send when a matrix serves a group of subcarriers."""

from collections.abc import Callable, Sequence

import numpy as np

import relayd
from tests.support.physics import antenna_watts

TX_POWER_WATTS, TARGET_DB = 30, 10


def plain_mean(channel: np.ndarray, size: int) -> np.ndarray:
    return channel.reshape(*channel.shape[:-2], -1, size, channel.shape[-1]).mean(axis=-2)


def hottest_antenna_db(
    channels: Sequence[np.ndarray], group: Callable[[np.ndarray, int], np.ndarray], size: int
) -> float:
    """Over its limit. Both channels are exact, so only `group` can be at fault."""
    limit = 4 * len(channels[0])
    rows = (
        relayd.Terminal(group(h, size), size * TX_POWER_WATTS, size, TARGET_DB) for h in channels
    )
    solution = relayd.solve(*rows, size, max_antenna_power_watts=limit, slot_policy="maximize")
    tones = (relayd.Terminal(h, TX_POWER_WATTS, 1, TARGET_DB) for h in channels)
    watts = antenna_watts(np.repeat(solution.matrix, size, axis=0), *tones, 1.0)
    return float(10 * np.log10(watts.sum(axis=0).max() / limit))
