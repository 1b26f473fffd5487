"""What the link takes from Sionna: the 3GPP CDL-C channel, and a 5G LDPC code."""

import numpy as np
import sionna.phy
import torch
from sionna.phy.channel.tr38901 import CDL, AntennaArray
from sionna.phy.fec.ldpc import LDPC5GDecoder, LDPC5GEncoder

from benchmarks import link_qam as qam
from benchmarks.link_simulator import (
    ANTENNAS,
    BITS_SHAPE,
    CARRIER_HERTZ,
    DELAY_SPREAD_SECONDS,
    SLOT_SECONDS,
)

MESSAGE_BITS, CODED_BITS = 1480, 2304
torch.set_num_threads(1)


class CdlFading:
    """Each call puts a transmitter at a new bearing, within 60 degrees of the array's broadside."""

    def __init__(self, seed: int) -> None:
        sionna.phy.config.seed = seed
        self.arrays = [
            AntennaArray(1, n, "single", "V", "omni", CARRIER_HERTZ) for n in (1, ANTENNAS)
        ]

    def __call__(
        self, rng: np.random.Generator, speed: float, slots: int
    ) -> tuple[np.ndarray, np.ndarray]:
        bearing, heading = rng.uniform(-np.pi / 3, np.pi / 3), rng.uniform(0, 2 * np.pi)
        model = CDL(
            "C",
            DELAY_SPREAD_SECONDS,
            CARRIER_HERTZ,
            *self.arrays,
            "uplink",
            bs_orientation=torch.tensor([bearing, 0.0, 0.0]),
            ut_velocity=speed * torch.tensor([np.cos(heading), np.sin(heading), 0.0]).float(),
        )
        gains, delays = model(1, slots, 1 / SLOT_SECONDS)
        return gains.numpy().reshape(ANTENNAS, -1, slots).T, delays.numpy().ravel()


class Code:
    """Each terminal's first two data symbols hold a code block. The rest are random bits."""

    def __init__(self, drops: int, rng: np.random.Generator) -> None:
        encoder = LDPC5GEncoder(MESSAGE_BITS, CODED_BITS, num_bits_per_symbol=qam.BITS)
        self.decoder = LDPC5GDecoder(encoder)
        self.messages = torch.tensor(rng.integers(0, 2, (drops, 2, MESSAGE_BITS))).float()
        self.bits = rng.integers(0, 2, (drops, *BITS_SHAPE))
        self.bits.reshape(drops, 2, -1)[..., :CODED_BITS] = encoder(self.messages).numpy()

    def is_lost(self, ratios: np.ndarray) -> np.ndarray:
        """For each drop and terminal."""
        blocks = torch.tensor(ratios.reshape(len(ratios), 2, -1)[..., :CODED_BITS])
        # A few blocks at a time stay in the cache.
        decoded = torch.cat([self.decoder(some) for some in blocks.split(8)])
        return (decoded != self.messages).any(dim=-1).numpy()
