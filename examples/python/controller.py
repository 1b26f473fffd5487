"""Stream slots to a daemon, and check each SINR from the matrices that come back.

Usage: python controller.py HOST:PORT
"""

import sys

import numpy as np

import relayd

SLOTS, ROWS, ANTENNAS = 100, 273, 4
TX_POWER_WATTS, NOISE_WATTS, RELAY_NOISE_WATTS, TARGET_DB = 10.0, 1.0, 1.0, 10.0
TOLERANCE_DB = 0.001  # what OK promises for complex64


def sinr_db(matrix: np.ndarray, own: np.ndarray, other: np.ndarray) -> np.ndarray:
    heard = np.einsum("ri,rij->rj", own, matrix, dtype=complex)  # ownᵀ·A, with no conjugate
    signal = TX_POWER_WATTS * np.abs(np.sum(heard * other, axis=1)) ** 2
    noise = RELAY_NOISE_WATTS * np.sum(np.abs(heard) ** 2, axis=1) + NOISE_WATTS
    return np.asarray(10 * np.log10(signal / noise))


def main(address: str) -> int:
    rng = np.random.default_rng(0)
    sinrs: list[float] = []
    with relayd.Client(address) as client, client.stream() as stream:
        for _ in range(SLOTS):
            # Rayleigh fading stands in for the channel estimator.
            pairs = rng.normal(scale=0.5**0.5, size=(2, ROWS, 2 * ANTENNAS))
            h1, h2 = pairs.astype(np.float32).view(np.complex64)
            solution = stream.solve(
                relayd.Terminal(h1, TX_POWER_WATTS, NOISE_WATTS, TARGET_DB),
                relayd.Terminal(h2, TX_POWER_WATTS, NOISE_WATTS, TARGET_DB),
                RELAY_NOISE_WATTS,
            )
            ok = solution.status == relayd.Status.OK
            matrix, h1, h2 = solution.matrix[ok], h1[ok], h2[ok]
            sinrs.extend(np.minimum(sinr_db(matrix, h1, h2), sinr_db(matrix, h2, h1)))
    lowest = np.min(sinrs)
    print(f"{len(sinrs)} of {SLOTS * ROWS} rows served, lowest SINR {lowest:.3f} dB")
    return 0 if lowest >= TARGET_DB - TOLERANCE_DB else 1


if __name__ == "__main__":
    sys.exit(main(sys.argv[1]) if len(sys.argv) == 2 else __doc__)
