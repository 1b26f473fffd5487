"""The slots that are sent: a fading carrier, with a real radio's downlinks and interference."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from relayd.model import Terminal
from relayd.model.arguments import Options, make_slot
from relayd.model.slot import Slot
from relayd.study.channels import Scenario, fading_slots
from relayd.study.impairments import (
    calibration_factors,
    interferer_covariances,
    largest_part,
    quantised,
)

# The terminals' channels come from seed 0.
_INTERFERER_SEED = 1
_CALIBRATION_SEED = 2


class Radio(NamedTuple):
    """What stays the same from slot to slot."""

    antennas: int
    terminals: Sequence[Mapping[str, Any]]  # each Terminal's arguments, but for its channels
    relay_noise_watts: float | None  # None if the options have a covariance
    options: Options
    has_downlinks: bool
    interference_db: float | None  # one interferer's mean power at an antenna, over the noise


class SimulatedSlot(NamedTuple):
    """The arguments of one call of `solve`."""

    scenario: Scenario
    options: Options

    def flattened(self) -> Slot:
        return make_slot(*self.scenario, **self.options)[0]


def simulated_slots(radio: Radio, rows: int) -> Iterator[SimulatedSlot]:
    """Endless, and the same in every run."""
    chains = calibration_factors(np.random.default_rng(_CALIBRATION_SEED), radio.antennas)
    calibration = chains.astype(np.complex64) if radio.has_downlinks else None
    interferers = fading_slots(rows, radio.antennas, _INTERFERER_SEED)
    for fading in fading_slots(rows, radio.antennas):
        first = _terminal(np.asarray(fading.terminal1.channel), calibration, radio.terminals[0])
        second = _terminal(np.asarray(fading.terminal2.channel), calibration, radio.terminals[1])
        slot = SimulatedSlot(Scenario(first, second, radio.relay_noise_watts), radio.options)
        if radio.interference_db is not None:
            channel = np.asarray(next(interferers).terminal1.channel, np.complex128)
            slot = _with_interferer(slot, channel, radio.interference_db)
        yield slot


def noise_covariance(slot: SimulatedSlot, antennas: int) -> NDArray[np.complex128]:
    """Of the relay's noise and interference: (M, M), or one for each row."""
    if slot.scenario.relay_noise_watts is None:
        return np.asarray(slot.options["relay_noise_covariance"], np.complex128)
    return np.asarray(slot.scenario.relay_noise_watts, np.complex128) * np.eye(antennas)


def _terminal(
    channel: NDArray[Any], calibration: NDArray[np.complex64] | None, values: Mapping[str, Any]
) -> Terminal:
    downlink = None if calibration is None else channel * calibration
    if (scale := values.get("channel_scale")) is not None:
        channel = _quantised(channel, scale)
        downlink = None if downlink is None else _quantised(downlink, scale)
    return Terminal(channel, **values, downlink=downlink)


def _quantised(gains: NDArray[Any], scale: float) -> NDArray[np.int16]:
    peak = largest_part(gains)
    if not peak <= scale * np.iinfo(np.int16).max:
        raise ValueError(
            f"channel_scale {scale:g} cannot hold a simulated gain of {peak:.2f} in 16 bits; "
            "try 0.0002"
        )
    return quantised(gains, scale)


def _with_interferer(
    slot: SimulatedSlot, channel: NDArray[np.complex128], interference_db: float
) -> SimulatedSlot:
    noise = noise_covariance(slot, channel.shape[1])
    interferer_watts = 10 ** (interference_db / 10) * np.mean(np.diag(noise).real)
    options = slot.options.copy()
    options["relay_noise_covariance"] = noise + interferer_watts * interferer_covariances(channel)
    return SimulatedSlot(slot.scenario._replace(relay_noise_watts=None), options)
