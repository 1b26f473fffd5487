"""Seeded random problems: families that stress the solver, and a fading 5G carrier."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

from relayd.model import Terminal

FAMILIES = ("paper", "wide", "correlated", "symmetric", "edge", "physical")

# A 100 MHz 5G carrier: 273 resource blocks of 12 subcarriers, 30 kHz apart.
_CARRIER_HERTZ = 273 * 12 * 30e3
_DELAY_SPREAD_SECONDS = 100e-9
_TAPS = 12
_SLOT_TO_SLOT_CORRELATION = 0.99


class Scenario(NamedTuple):
    """The positional arguments of `solve`."""

    terminal1: Terminal
    terminal2: Terminal
    relay_noise_watts: ArrayLike | None


def rayleigh(rng: np.random.Generator, *shape: int) -> NDArray[np.complex128]:
    """Independent CN(0, 1) samples."""
    return rng.normal(scale=np.sqrt(0.5), size=(*shape, 2)).view(np.complex128)[..., 0]


def family(name: str, rows: int, seed: int = 0, antennas: int = 4) -> Scenario:
    """`rows` problems of one family. docs/algorithm.md defines them."""
    if name not in FAMILIES:
        raise ValueError(f"family must be one of {', '.join(FAMILIES)}, not {name!r}")
    rng = np.random.default_rng(seed)

    def log_uniform(low: float, high: float) -> NDArray[np.float64]:
        return np.exp(rng.uniform(np.log(low), np.log(high), (2, rows)))

    channels = rayleigh(rng, 2, rows, antennas)
    power = log_uniform(1, 1e5)
    noise = log_uniform(0.01, 100)
    target = log_uniform(0.1, 1000)
    relay_noise = np.ones(rows)
    if name == "paper":
        power[:] = target[:] = 10.0
        noise[:], relay_noise = rng.uniform(1, 2, (2, rows)) ** 2
    elif name == "physical":
        channels *= log_uniform(1e-6, 1e-3)[..., None]
        power = log_uniform(0.01, 1)
        noise = log_uniform(1e-15, 1e-12)
        target = log_uniform(1, 316)
        relay_noise = log_uniform(1e-15, 1e-13)[0]
    elif name == "edge":
        snr = power * np.sum(np.abs(channels) ** 2, axis=-1)
        target = snr[::-1] / (1 + log_uniform(1e-6, 1))
    elif name != "wide":
        turn = np.exp(2j * np.pi * rng.random((rows, 1)))
        channels[1] = turn * channels[0] + log_uniform(1e-6, 1)[0, :, None] * channels[1]
        if name == "symmetric":
            power[1] = power[0]
            noise[1] = noise[0]
            target[1] = target[0]
    first, second = (
        Terminal(channels[i], power[i], noise[i], 10 * np.log10(target[i])) for i in (0, 1)
    )
    return Scenario(first, second, relay_noise)


def fading_slots(rows: int, antennas: int = 4, seed: int = 0) -> Iterator[Scenario]:
    """Endless complex64 slots of a 100 MHz carrier with slow multipath fading.

    The terminals send 10 W and ask for 10 dB, and every noise power is 1 W, as in the paper.
    """
    rng = np.random.default_rng(seed)
    delays = np.arange(_TAPS) * _DELAY_SPREAD_SECONDS / 2
    profile = np.exp(-delays / _DELAY_SPREAD_SECONDS)
    tones = np.linspace(0, _CARRIER_HERTZ, rows, endpoint=False)
    response = np.exp(-2j * np.pi * np.outer(tones, delays)) * np.sqrt(profile / profile.sum())
    taps = rayleigh(rng, 2, _TAPS, antennas)
    while True:
        h1, h2 = (response @ taps).astype(np.complex64)
        yield Scenario(Terminal(h1, 10.0, 1.0, 10.0), Terminal(h2, 10.0, 1.0, 10.0), 1.0)
        innovation = np.sqrt(1 - _SLOT_TO_SLOT_CORRELATION**2) * rayleigh(rng, *taps.shape)
        taps = _SLOT_TO_SLOT_CORRELATION * taps + innovation
