"""What a real radio does to a scenario, which is the tuple (terminal1, terminal2, relay noise)."""

from dataclasses import replace

import numpy as np

import relayd
from relayd.study.channels import family, rayleigh
from relayd.study.impairments import (
    calibration_factors,
    interferer_covariances,
    largest_part,
    quantised,
)

from .physics import energy

DOWNLINKS = ("calibrated", "independent", "nearly parallel", "parallel", "one antenna")


def solve(scenario, solver=relayd.solve, **options):
    """A complex relay noise is a covariance."""
    if np.iscomplexobj(scenario[2]):
        return solver(*scenario[:2], relay_noise_covariance=scenario[2], **options)
    return solver(*scenario, **options)


def with_downlinks(scenario, kind, rng):
    if kind == "calibrated":
        return miscalibrated(scenario, rng)
    rows, antennas = scenario[0].channel.shape
    downlinks = rayleigh(rng, 2, rows, antennas)
    if kind == "nearly parallel":
        downlinks[1] = 1j * downlinks[0] + 10 ** rng.uniform(-6, 0, (rows, 1)) * downlinks[1]
    elif kind == "parallel":
        downlinks[1] = 2j * downlinks[0]
    elif kind == "one antenna":
        downlinks[..., :-1] = 0
    # Powers of two keep parallel downlinks exactly so.
    sizes = (2 ** np.rint(np.log2(energy(t.channel)) / 2)[:, None] for t in scenario[:2])
    pairs = zip(scenario[:2], downlinks, sizes, strict=True)
    return (*(replace(t, downlink=g * size / 2) for t, g, size in pairs), scenario[2])


def with_interferer(scenario, above_db, rng):
    return (*scenario[:2], interference(rng, *scenario[0].channel.shape, above_db, scenario[2]))


def real_radio(rows, seed=0, antennas=4, name="paper"):
    """Miscalibrated chains, and an interferer 10 dB above the noise."""
    rng = np.random.default_rng(seed + 1000)
    return with_interferer(miscalibrated(family(name, rows, seed, antennas), rng), 10.0, rng)


def miscalibrated(scenario, rng, spread_db=1.0):
    """Each transmit chain has an unknown phase, and a gain that is off by about `spread_db`."""
    chains = calibration_factors(rng, np.shape(scenario[0].channel)[-1], spread_db)
    return (*(replace(t, downlink=t.channel * chains) for t in scenario[:2]), scenario[2])


def interference(rng, rows, antennas, above_db, noise_watts=1.0):
    """A covariance for each row: white noise, and one interferer this far above it."""
    channel = rayleigh(rng, rows, antennas) * 10 ** (above_db / 20)
    covariances = np.eye(antennas) + interferer_covariances(channel)
    return np.reshape(noise_watts, (-1, 1, 1)) * covariances


def in_16_bits(scenario):
    def converted(terminal):
        given = {n: h for n in ("channel", "downlink") if (h := getattr(terminal, n)) is not None}
        scale = max(map(largest_part, given.values())) / 32767
        integers = {name: quantised(gains, scale) for name, gains in given.items()}
        return replace(terminal, **integers, channel_scale=scale)

    return (*map(converted, scenario[:2]), scenario[2])


def doubtful(name, rows, seed=0):
    """A family with errors of 1e-6 to a half of each channel, and white noise.

    `lopsided` has channels about 0.01 to 1 radian apart, and targets 10 to 30 dB apart.
    """
    rng = np.random.default_rng(seed + 2000)
    first, second, relay_noise = family("physical" if name == "lopsided" else name, rows, seed)
    if name == "lopsided":
        size = np.sqrt(energy(second.channel) / energy(first.channel))[:, None]
        second.channel = size * first.channel + 10 ** rng.uniform(-2, 0, (rows, 1)) * second.channel
        first.sinr_target_db = second.sinr_target_db - rng.uniform(10, 30, rows)
    for terminal in (first, second):
        share = 10 ** np.where(
            rng.random(rows) < 0.3, rng.uniform(-6, -3, rows), rng.uniform(-3, -0.3, rows)
        )
        terminal.csi_error = share * np.sqrt(energy(terminal.channel))
    return first, second, relay_noise
