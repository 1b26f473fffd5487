"""The relays that the example controller is compared with. Most change one thing in it."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

import relayd
from benchmarks.link_groups import plain_mean
from examples.python.closed_loop import Controller, Radio, predict
from relayd import Solution, Terminal
from tests.support.physics import antenna_watts, sinrs_db

RESOURCE_BLOCK = 12
Relay = Callable[[Radio], Controller]


class Unpredicted(Controller):
    """Solves on the newest estimates."""

    group = staticmethod(relayd.group_subcarriers)

    def channels(self, history: np.ndarray) -> tuple[np.ndarray, float]:
        both = np.array([history[-1], history[-1] * self.radio.calibration])
        return self.group(both, self.radio.group_size), 0.0


class PlainMeans(Unpredicted):
    group = staticmethod(plain_mean)


class Trusting(Controller):
    """Tells relayd that the predictions are exact."""

    def channels(self, history: np.ndarray) -> tuple[np.ndarray, float]:
        return super().channels(history)[0], 0.0


class ErrorAsNoise(Controller):
    """Adds the predictions' error to the relay's noise, in place of the example's two uses."""

    def channels(self, history: np.ndarray) -> tuple[np.ndarray, float]:
        radio = self.radio
        uplink, downlink = (predict(history, radio.age_slots + later)[0] for later in (0, 1))
        both = relayd.group_subcarriers([uplink, downlink * radio.calibration], radio.group_size)
        return both, 0.0

    def covariances(self) -> np.ndarray:
        histories = np.stack(self.estimates, axis=1)
        error = sum(predict(history, self.radio.age_slots)[1] for history in histories)
        subcarriers, antennas = histories.shape[2:]
        watts = self.radio.tx_power_watts * error / (subcarriers * antennas)
        return super().covariances() + watts * np.eye(antennas)


def _solve_for_targets(*terminals: Terminal, **options: Any) -> Solution:
    """Spend no more than the targets need. A faded row may take four rows' share of the power."""
    rows, antennas = np.shape(terminals[0].channel)
    row_watts = 4 * antennas * options["max_antenna_power_watts"] / rows
    return relayd.solve(*terminals, **{"max_power_watts": row_watts} | options)


def simple_recipe(radio: Radio) -> Controller:
    """A row for each resource block, from the mean of its newest estimates, under `share`."""
    blocks = replace(radio, group_size=RESOURCE_BLOCK)
    return with_options(PlainMeans, _solve_for_targets, slot_policy="share")(blocks)


def row_for_each_block(radio: Radio) -> Controller:
    return Controller(replace(radio, group_size=RESOURCE_BLOCK))


def uncalibrated(radio: Radio) -> Controller:
    return Controller(replace(radio, calibration=np.ones_like(radio.calibration)))


def with_options(
    kind: type[Controller] = Controller,
    solve: Callable[..., Solution] = relayd.solve,
    **changes: Any,
) -> Relay:
    return partial(kind, solve=lambda *terminals, **options: solve(*terminals, **options | changes))


def _solve_for_white_noise(*terminals: Terminal, **options: Any) -> Solution:
    covariance = options.pop("relay_noise_covariance")
    watts = np.diagonal(covariance, axis1=1, axis2=2).real.mean(axis=1)
    return relayd.solve(*terminals, watts, **options)


def _solution_of(
    matrix: np.ndarray, terminals: Sequence[Terminal], covariance: np.ndarray
) -> Solution:
    watts = antenna_watts(matrix, *terminals, covariance).sum(axis=1).astype(float)
    status = np.full(len(matrix), relayd.Status.BEST_EFFORT, np.uint8)
    gap_db = np.full(len(matrix), np.nan)
    return Solution(status, matrix, watts, gap_db, *sinrs_db(matrix, *terminals, covariance))


def _solve_as_matched_filter(*terminals: Terminal, **options: Any) -> Solution:
    """A = conj(g2)·h1ᴴ + conj(g1)·h2ᴴ, of unit vectors. Its rows share relayd's total equally."""
    covariance = options["relay_noise_covariance"]
    row_watts = relayd.solve(*terminals, **options).power_watts.mean()
    vectors = np.conj([[t.channel for t in terminals], [t.downlink for t in terminals]])
    uplinks, downlinks = vectors / np.linalg.norm(vectors, axis=-1, keepdims=True)
    matrix = np.einsum("trm,trn->rmn", downlinks[::-1], uplinks)
    watts = antenna_watts(matrix, *terminals, covariance).sum(axis=1).astype(float)
    return _solution_of(matrix * np.sqrt(row_watts / watts)[:, None, None], terminals, covariance)


white_noise = with_options(solve=_solve_for_white_noise)
matched_filter = with_options(Trusting, solve=_solve_as_matched_filter)
sharing = with_options(solve=_solve_for_targets, slot_policy="share")
muting = with_options(solve=_solve_for_targets, slot_policy="mute")
at_the_floor = with_options(time_limit_seconds=1e-9)
told_gains = with_options(return_gains=True)
