"""The arguments of `solve` for any rows of a capture."""

import argparse
from typing import Any

import numpy as np
from numpy.typing import NDArray

from relayd.captures.channel import Channel
from relayd.captures.pair import Capture, read_covariances, read_like
from relayd.cli.options.problem_flags import SolveParameters
from relayd.study.channels import Scenario

FRAME_LIMITS = ("max_slot_power_watts", "max_antenna_power_watts")


class Requests:
    def __init__(
        self, capture: Capture, parameters: SolveParameters, arguments: argparse.Namespace
    ) -> None:
        self.capture = capture
        self.parameters = parameters
        uplinks = capture.h1, capture.h2
        downlinks = map(read_like, uplinks, (arguments.g1, arguments.g2))
        self._channels: list[Channel | None] = [*uplinks, *downlinks]
        name = parameters.options.get("relay_noise_covariance")
        self._covariances = read_covariances(capture, name) if isinstance(name, str) else None

    def of(self, rows: slice | NDArray[np.intp]) -> tuple[Scenario, dict[str, Any]]:
        occupied = self.capture.occupied[rows]
        options: dict[str, Any] = {**self.parameters.options, "active": occupied}
        if self._covariances is not None:
            shared = self._covariances.ndim == 2
            options["relay_noise_covariance"] = self._covariances[... if shared else rows]
        # Unoccupied rows may hold junk that is no 16-bit integer.
        gains = (np.where(occupied[:, None], h[rows], 0) if h else None for h in self._channels)
        return self.parameters.scenario(*gains), options
