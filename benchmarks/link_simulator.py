"""A two-way OFDM link through a relay's controller, in NumPy alone.

In each slot, both terminals send two pilot symbols and eleven of data, and leave one symbol empty.
The controller observes such slots, and solves. `age_slots` later the relay hears a slot, which it
sends in the next one. Channels change from slot to slot, and are constant within one.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cache
from typing import NamedTuple

import numpy as np

from benchmarks import link_qam as qam
from examples.python.closed_loop import Controller, Radio
from relayd.study.channels import rayleigh
from relayd.study.impairments import calibration_factors

SUBCARRIERS, ANTENNAS, DATA_SYMBOLS, PRECODING_GROUP = 288, 4, 11, 24
CARRIER_HERTZ, SPACING_HERTZ, SLOT_SECONDS, DELAY_SPREAD_SECONDS = 3.5e9, 30e3, 500e-6, 300e-9
FREQUENCIES = (np.arange(SUBCARRIERS) - SUBCARRIERS // 2) * SPACING_HERTZ
OBSERVED_SLOTS = 40
BITS_SHAPE = (2, DATA_SYMBOLS, SUBCARRIERS, qam.BITS)
# Each terminal's sign on the two pilot symbols, by which a receiver tells the two apart.
COVER = np.array([[1, 1], [1, -1]])
FFT_SIZE = 1024  # oversampled, so that the amplifiers see the peaks between samples
RAPP_SMOOTHNESS = 2

# Gives one transmitter's paths at a speed in m/s: gains (slots, paths, M), and delays in seconds.
Fading = Callable[[np.random.Generator, float, int], tuple[np.ndarray, np.ndarray]]


@dataclass(frozen=True)
class Scene:
    """Every receiver's noise is 1 W on a subcarrier, and the channels' mean gain is 1."""

    speed_kmh: float
    age_slots: int = 4
    uplink_snr_db: float = 15
    interferer_db: float = 10  # over the noise; the interferer stands still
    timing_offset_seconds: float = 0.5e-6  # each terminal's is uniform within this, either way
    sinr_target_db: float = 12
    max_antenna_power_watts: float = 4.0 * SUBCARRIERS


class Drop(NamedTuple):
    """One draw of everything that does not depend on the relay."""

    radio: Radio
    observations: list[tuple[np.ndarray, np.ndarray]]
    uplinks: np.ndarray  # (2, subcarriers, M)
    downlinks: np.ndarray
    pilots: np.ndarray  # (subcarriers,)
    relay_noise: np.ndarray  # (subcarriers, M, symbols)
    terminal_noise: np.ndarray  # (2, subcarriers, symbols)


class Outcome(NamedTuple):
    """Of several drops. The second axis is the terminal that sent, or the antenna."""

    ratios: np.ndarray  # each bit's log-likelihood ratio, as the other terminal received it
    delivered: np.ndarray  # the mean information in a bit
    reported: np.ndarray  # the same, if every row had the SINR that the solution reports
    antenna_load: np.ndarray  # the mean power that each amplifier is asked for, over its limit

    def sinrs_db(self) -> tuple[float, float]:
        """The effective SINR of all the drops together, as reported and as delivered."""
        return tuple(qam.effective_sinr_db([self.reported.mean(), self.delivered.mean()]))

    def hottest_antenna_db(self) -> np.ndarray:
        """Over its limit, in each drop."""
        with np.errstate(divide="ignore"):
            return 10 * np.log10(self.antenna_load.max(axis=1))


def frequency_response(gains: np.ndarray, delays: np.ndarray) -> np.ndarray:
    return np.exp(-2j * np.pi * np.outer(FREQUENCIES, delays)) @ gains


@cache
def smoother(subcarriers: int, earliest: float, latest: float) -> np.ndarray:
    """The Wiener filter for pilots at 15 dB, and paths anywhere between two delays."""
    apart = np.subtract.outer(FREQUENCIES[:subcarriers], FREQUENCIES[:subcarriers])
    turn = np.exp(-1j * np.pi * apart * (earliest + latest))
    correlation = np.sinc(apart * (latest - earliest)) * turn
    return np.linalg.solve(correlation + 10**-1.5 * np.eye(subcarriers), correlation)


def draw(scene: Scene, fading: Fading, rng: np.random.Generator) -> Drop:
    slots = OBSERVED_SLOTS + scene.age_slots + 1
    channels = []
    for offset in rng.uniform(-1, 1, 2) * scene.timing_offset_seconds:
        gains, delays = fading(rng, scene.speed_kmh / 3.6, slots)
        channels.append(frequency_response(gains, delays + offset))
    channels = np.stack(channels, axis=1)
    interferer = frequency_response(*fading(rng, 0, 1))[0] * 10 ** (scene.interferer_db / 20)

    def relay_noise(*shape):
        thermal = rayleigh(rng, *shape, SUBCARRIERS, ANTENNAS)
        return thermal + interferer * rayleigh(rng, *shape, SUBCARRIERS, 1)

    tx_power_watts = 10 ** (scene.uplink_snr_db / 10)
    # Undoing the cover leaves each terminal's channel, with the mean of two symbols' noise.
    raw = channels[:OBSERVED_SLOTS] + relay_noise(OBSERVED_SLOTS, 2) / np.sqrt(2 * tx_power_watts)
    estimates = np.tensordot(raw, smoother(SUBCARRIERS, -1e-6, 3.3e-6), (2, 1)).swapaxes(2, 3)
    chains = calibration_factors(rng, ANTENNAS)
    error_db, error_degrees = rng.normal(size=(2, ANTENNAS)) * [[0.5], [5]]
    radio = Radio(
        tx_power_watts=tx_power_watts,
        noise_watts=1,
        relay_noise_watts=1,
        sinr_target_db=scene.sinr_target_db,
        max_antenna_power_watts=scene.max_antenna_power_watts,
        calibration=chains * 10 ** (error_db / 20) * np.exp(1j * np.radians(error_degrees)),
        group_size=PRECODING_GROUP,
        age_slots=scene.age_slots,
        time_limit_seconds=np.inf,  # so that no figure depends on the host's speed
    )
    symbols = len(COVER) + DATA_SYMBOLS
    return Drop(
        radio=radio,
        observations=list(zip(estimates, relay_noise(OBSERVED_SLOTS), strict=True)),
        uplinks=channels[-2],
        downlinks=channels[-1] * chains,
        pilots=1j ** rng.integers(0, 4, SUBCARRIERS),
        relay_noise=np.moveaxis(relay_noise(symbols), 0, -1),
        terminal_noise=rayleigh(rng, 2, SUBCARRIERS, symbols),
    )


def amplify(grid: np.ndarray, saturation_watts: float) -> np.ndarray:
    """Rapp's amplifier, on the waveform of each antenna and symbol. Subcarriers come first."""
    waveform = np.fft.ifft(grid, FFT_SIZE, axis=0, norm="forward")
    drive = (waveform.real**2 + waveform.imag**2) / saturation_watts
    waveform *= (1 + drive**RAPP_SMOOTHNESS) ** (-0.5 / RAPP_SMOOTHNESS)
    return np.fft.fft(waveform, axis=0, norm="forward")[: len(grid)]


def measure_gains(raw: np.ndarray) -> np.ndarray:
    """Smooth a terminal's raw gains, (..., subcarriers), within each precoding group."""
    groups = raw.reshape(*raw.shape[:-1], -1, PRECODING_GROUP)
    # The terminal finds its timing first, from the phase between subcarriers four apart.
    turn = np.sum(groups[..., 4:] * groups[..., :-4].conj(), axis=(-2, -1), keepdims=True)
    ramp = np.exp(1j * np.angle(turn) / 4 * np.arange(PRECODING_GROUP))
    return ((groups / ramp) @ smoother(PRECODING_GROUP, -1e-6, 1e-6).T * ramp).reshape(raw.shape)


def receive(heard: np.ndarray, sent: np.ndarray, gains: np.ndarray | None) -> np.ndarray:
    """The ratios of each terminal's bits at the other. `gains[i, k]` replaces the pilots' own."""
    pilots = len(COVER)
    if gains is None:
        gains = measure_gains(np.mean(heard[:, None, :, :pilots] / sent[..., :pilots], axis=-1))
    residue = heard[..., :pilots] - np.einsum("ikn,kns->ins", gains, sent[..., :pilots])
    noise = np.mean(np.abs(residue.reshape(2, -1, PRECODING_GROUP * pilots)) ** 2, axis=-1)
    echo, link = gains[[0, 1], [0, 1], :, None], gains[[0, 1], [1, 0], :, None]
    link = np.where(link == 0, 1e-9, link)
    equalised = (heard - echo * sent)[..., pilots:] / link
    variance = np.repeat(noise, PRECODING_GROUP, axis=1)[..., None] / np.abs(link) ** 2
    return qam.demodulate(equalised, variance)[::-1].swapaxes(1, 2)


def relay_slot(
    drop: Drop, bits: np.ndarray, controller: Controller, back_off_db: float, has_true_gains: bool
) -> tuple[np.ndarray, ...]:
    for observation in drop.observations:
        controller.observe(*observation)
    solution = controller.solve()

    amplitude = np.sqrt(drop.radio.tx_power_watts)
    pilots = COVER[:, None, :] * drop.pilots[:, None]
    sent = np.concatenate([pilots, qam.modulate(bits).swapaxes(1, 2)], axis=-1)
    received = amplitude * np.einsum("knm,kns->nms", drop.uplinks, sent) + drop.relay_noise
    forwarded = controller.forward(solution, received)
    limit = drop.radio.max_antenna_power_watts
    radiated = amplify(forwarded, limit * 10 ** (back_off_db / 10))
    heard = np.einsum("inm,nms->ins", drop.downlinks, radiated) + drop.terminal_noise

    told = None
    if solution.gains is not None:
        repeats = SUBCARRIERS // len(solution.gains)
        told = amplitude * np.repeat(solution.gains, repeats, axis=0).transpose(1, 2, 0)
    if has_true_gains:
        relayed = controller.forward(solution, amplitude * drop.uplinks.transpose(1, 2, 0))
        told = np.einsum("inm,nmk->ikn", drop.downlinks, relayed)
    ratios = receive(heard, sent, told)
    return (
        ratios.astype(np.float32),
        qam.information(bits, ratios).mean(axis=(1, 2, 3)),
        qam.information_at([solution.sinr2_db, solution.sinr1_db]).mean(axis=1),
        np.mean(np.abs(forwarded) ** 2, axis=2).sum(axis=0) / limit,
    )


def simulate(
    drops: Sequence[Drop],
    bits: np.ndarray,
    make_controller: Callable[[Radio], Controller],
    back_off_db: float = 8,
    has_true_gains: bool = False,
) -> Outcome:
    """Relay one slot in each drop. The amplifiers saturate `back_off_db` above their limit.

    The terminals measure their gains from the pilots, unless they have the true ones, or the
    controller asks relayd for `gains`.
    """
    slots = (
        relay_slot(drop, own, make_controller(drop.radio), back_off_db, has_true_gains)
        for drop, own in zip(drops, bits, strict=True)
    )
    return Outcome(*map(np.array, zip(*slots, strict=True)))
