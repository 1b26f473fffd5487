"""Stream slots to a daemon, and check each SINR from the matrices that come back.

If the daemon is restarted or replaced, the controller opens a new stream and goes on.

Usage: python controller.py ADDRESS [SLOTS]
"""

import sys
import time

import grpc
import numpy as np

import relayd

ROWS = 273
ANTENNAS = 4
TX_POWER_WATTS = 10.0
NOISE_WATTS = 1.0
RELAY_NOISE_WATTS = 1.0
TARGET_DB = 10.0
TOLERANCE_DB = 0.001  # what OK promises for complex64
RETRY_SECONDS = 0.01
GIVE_UP_SECONDS = 30


class ReconnectingStream:
    def __init__(self, client: relayd.Client) -> None:
        self._client = client
        # A failure here is more likely a wrong address than a restart, so it is not tried again.
        self._stream: relayd.Stream | None = client.stream()

    def solve(self, h1: np.ndarray, h2: np.ndarray) -> relayd.Solution:
        """This repeats a slot that was lost. A real radio would go on to the next one."""
        terminals = [relayd.Terminal(h, TX_POWER_WATTS, NOISE_WATTS, TARGET_DB) for h in (h1, h2)]
        give_up = time.monotonic() + GIVE_UP_SECONDS
        while True:
            try:
                self._stream = self._stream or self._client.stream()
                return self._stream.solve(*terminals, RELAY_NOISE_WATTS)
            except relayd.DaemonError as error:
                if error.code is not grpc.StatusCode.UNAVAILABLE or time.monotonic() > give_up:
                    raise
            # After an upgrade the next daemon is ready, so the first attempt does not wait.
            if self._stream is None:
                time.sleep(RETRY_SECONDS)
            self._stream = None


def sinr_db(matrix: np.ndarray, own: np.ndarray, other: np.ndarray) -> np.ndarray:
    heard = np.einsum("ri,rij->rj", own, matrix, dtype=complex)  # ownᵀ·A, with no conjugate
    signal = TX_POWER_WATTS * np.abs(np.sum(heard * other, axis=1)) ** 2
    noise = RELAY_NOISE_WATTS * np.sum(np.abs(heard) ** 2, axis=1) + NOISE_WATTS
    return np.asarray(10 * np.log10(signal / noise))


def main(address: str, slots: int = 100) -> int:
    rng = np.random.default_rng(0)
    served = 0
    lowest = np.inf
    with relayd.Client(address) as client:
        stream = ReconnectingStream(client)
        for _ in range(slots):
            # Rayleigh fading stands in for the channel estimator.
            pairs = rng.normal(scale=0.5**0.5, size=(2, ROWS, 2 * ANTENNAS))
            h1, h2 = pairs.astype(np.float32).view(np.complex64)
            solution = stream.solve(h1, h2)
            ok = solution.status == relayd.Status.OK
            matrix, h1, h2 = solution.matrix[ok], h1[ok], h2[ok]
            served += len(matrix)
            lowest = np.min([sinr_db(matrix, h1, h2), sinr_db(matrix, h2, h1)], initial=lowest)
    print(f"{served} of {slots * ROWS} rows served, lowest SINR {lowest:.3f} dB")
    return 0 if served and lowest >= TARGET_DB - TOLERANCE_DB else 1


if __name__ == "__main__":
    if len(sys.argv) not in (2, 3) or not all(word.isdecimal() for word in sys.argv[2:]):
        sys.exit(__doc__)
    sys.exit(main(sys.argv[1], *map(int, sys.argv[2:])))
