"""A relay's controller for moving terminals: it predicts, groups, solves and applies.

In every slot, pass the radio's estimates to `observe`, and call `solve`. Keep that solution for
`age_slots` slots, and then pass it to `forward`, with what the relay hears in that slot. Send the
result in the next slot. docs/on-air.md explains each step, and `make link` runs this on a link.
"""

from collections import deque
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

import relayd

HISTORY_SLOTS = 40
PREDICTOR_ORDER = 8
# relayd aims all of `csi_error` against the signal, which a random error seldom is. With this
# share of one antenna's RMS error, the reported SINRs are near those of the simulated link.
CSI_ERROR_SHARE = 0.5


@dataclass(frozen=True)
class Radio:
    """A terminal's power and both noises are for one subcarrier."""

    tx_power_watts: float
    noise_watts: float
    relay_noise_watts: float
    sinr_target_db: float  # a row that reaches it is OK
    max_antenna_power_watts: float  # over the carrier, and backed off from saturation
    calibration: np.ndarray  # each antenna's downlink over its uplink
    group_size: int = 24  # the terminals' precoding group, in subcarriers
    age_slots: int = 4  # from the newest pilots to the uplink that is relayed
    # A slot of 500 µs, less 150 for the transport and the controller, less a tenth for overrun.
    # No limit shortens the floor that `relayd bench` prints, so that must fit in the slot too.
    time_limit_seconds: float = 315e-6


def predict(history: np.ndarray, ahead: int) -> tuple[np.ndarray, float]:
    """A channel `ahead` slots after the last of `history`, and the expected energy of its error.

    Each delay has its own Doppler, so each is predicted from its own past. The weights are those
    that would have predicted the history itself best, so no speed need be known.
    """
    order = min(PREDICTOR_ORDER, (len(history) - ahead) // 2)
    if order < 1:
        return history[-1], 0.0
    taps = np.fft.ifft(history, axis=1, norm="ortho").swapaxes(0, 1)  # (delays, slots, M)
    products = taps.conj() @ taps.swapaxes(1, 2)
    span = order + ahead
    starts = range(len(history) - span + 1)
    correlation = sum(products[:, n : n + span, n : n + span] for n in starts) / len(starts)
    # Fading looks the same backwards in time, which doubles the evidence.
    correlation = (correlation + correlation[:, ::-1, ::-1].conj()) / 2
    past, future = correlation[:, :order, :order], correlation[:, :order, -1:]
    loading = 1e-6 * past[:, :1, :1] + 1e-100  # for channels that are constant, or zero
    weights = np.linalg.solve(past + loading * np.eye(order), future)
    error = correlation[:, -1, -1].sum() - np.vdot(future, weights)
    predicted = np.fft.fft(np.sum(weights * taps[:, -order:], axis=1), axis=0, norm="ortho")
    return predicted, max(error.real, 0.0)


class Controller:
    def __init__(self, radio: Radio, solve: Callable[..., relayd.Solution] = relayd.solve) -> None:
        """To use a daemon, give the `solve` of a stream or of a lane."""
        self.radio = radio
        self.solver = solve
        self.estimates: deque[np.ndarray] = deque(maxlen=HISTORY_SLOTS)
        self.noises: deque[np.ndarray] = deque(maxlen=HISTORY_SLOTS)

    def observe(self, estimates: np.ndarray, noise: np.ndarray) -> None:
        """Take a slot's uplinks, (2, subcarriers, M), and an empty symbol, (subcarriers, M)."""
        for history, newest in ((self.estimates, estimates), (self.noises, noise)):
            # A NaN would spread to every prediction, so a tone keeps its last value. A null tone,
            # which never has one, stays zero.
            last = history[-1] if history else 0
            history.append(np.where(np.isfinite(newest), newest, last).astype(complex))

    def used_tones(self) -> np.ndarray:
        return self.estimates[-1].any(axis=(0, 2))

    def solve(self) -> relayd.Solution:
        radio = self.radio
        used = self.used_tones()
        starts = np.arange(0, len(used), radio.group_size)
        # A row's powers and noises are sums over its subcarriers, so the limits are true watts.
        widths = np.add.reduceat(used.astype(int), starts)
        covariances = self.covariances() * used[:, None, None]
        terminals = []
        for history in np.stack(self.estimates, axis=1):
            (uplink, downlink), csi_error = self.channels(history)
            watts = widths * radio.tx_power_watts, widths * radio.noise_watts
            terminals.append(
                relayd.Terminal(
                    uplink, *watts, radio.sinr_target_db, downlink=downlink, csi_error=csi_error
                )
            )
        return self.solver(
            *terminals,
            relay_noise_covariance=np.add.reduceat(covariances, starts),
            active=widths > 0,
            max_antenna_power_watts=radio.max_antenna_power_watts,
            slot_policy="maximize",
            ignore_echo=True,  # the terminals measure it from their own pilots
            time_limit_seconds=radio.time_limit_seconds,
            matrix_format="q15",
        )

    def channels(self, history: np.ndarray) -> tuple[np.ndarray, float]:
        """A terminal's uplink when the relay listens, its downlink a slot later, and csi_error."""
        radio = self.radio
        uplink, error = predict(history, radio.age_slots)
        downlink, _ = predict(history, radio.age_slots + 1)
        # The amplifiers also get the part of the signal that could not be predicted.
        if uplink.any():
            uplink = uplink * np.sqrt(1 + error / np.linalg.norm(uplink) ** 2)
        # A prediction leaks into the null tones, which are to count for nothing.
        both = np.array([uplink, downlink * radio.calibration]) * self.used_tones()[:, None]
        csi_error = CSI_ERROR_SHARE * np.sqrt(error / uplink.size)
        return relayd.group_subcarriers(both, radio.group_size), csi_error

    def covariances(self) -> np.ndarray:
        """Each subcarrier's E[n·nᴴ]."""
        snapshots = np.stack(self.noises, axis=-1)
        antennas, count = snapshots.shape[1:]
        # The fewer the snapshots, the more diagonal loading their estimate needs.
        loading = self.radio.relay_noise_watts * np.eye(antennas)
        return (snapshots @ snapshots.conj().swapaxes(1, 2) + loading) / count

    def forward(self, solution: relayd.Solution, received: np.ndarray) -> np.ndarray:
        """What to send for the samples `received`, which have shape (subcarriers, M, symbols)."""
        rows = np.arange(len(received)) // self.radio.group_size
        return solution.complex_matrix()[rows] @ received * self.used_tones()[:, None, None]
