"""The arguments of `solve` for any rows of a capture."""

import argparse
from typing import Any

import numpy as np
from numpy.typing import NDArray

from relayd.captures.channel import Channel, real_gain_warnings
from relayd.captures.covariance import read_covariances
from relayd.captures.pair import Capture, read_like
from relayd.cli.options.backend import Solve
from relayd.cli.options.problem_flags import SolveParameters
from relayd.model import Solution, Status
from relayd.study.channels import Scenario

FRAME_LIMITS = ("max_slot_power_watts", "max_antenna_power_watts")


class Requests:
    def __init__(
        self, capture: Capture, parameters: SolveParameters, arguments: argparse.Namespace
    ) -> None:
        self.capture = capture
        self.parameters = parameters
        uplinks = capture.h1, capture.h2
        downlinks = list(map(read_like, uplinks, (arguments.g1, arguments.g2)))
        self._channels: list[Channel | None] = [*uplinks, *downlinks]
        name = parameters.options.get("relay_noise_covariance")
        self._covariances = read_covariances(capture, name) if isinstance(name, str) else None
        self.warnings = real_gain_warnings("downlink", *downlinks)
        self.warnings += self._covariances.warnings if self._covariances else []

    def of(self, rows: slice | NDArray[np.intp]) -> tuple[Scenario, dict[str, Any]]:
        occupied = self.capture.occupied[rows]
        options: dict[str, Any] = {**self.parameters.options, "active": occupied}
        if self._covariances is not None:
            options["relay_noise_covariance"] = self._covariances.for_rows(rows)
        # Unoccupied rows may hold junk that is no 16-bit integer.
        gains = (np.where(occupied[:, None], h[rows], 0) if h else None for h in self._channels)
        return self.parameters.scenario(*gains), options

    def solve(self, solve: Solve, rows: slice) -> Solution:
        """A bad covariance of a row's own spoils only that row, even in a call of one row."""
        scenario, options = self.of(rows)
        try:
            return solve(*scenario, **options)
        except ValueError:
            if np.shape(options.get("relay_noise_covariance", ()))[:-2] != (1,):
                raise
        # The solver took it for the slot's one covariance. Any other fault is raised again here.
        skip = {"relay_noise_covariance": np.eye(self.capture.shape[1]), "active": False}
        muted = solve(*scenario, **options | skip)
        muted.status[options["active"]] = Status.INVALID
        return muted
