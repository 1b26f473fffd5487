"""Show that the loaded solver and the lane work, before the daemon says that it is ready.

Each test has a service of its own, which has none of the operator's limits and no metrics.
"""

import math
from pathlib import Path
from types import SimpleNamespace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from relayd.model import Terminal
from relayd.model.fields import MAX_ANTENNAS
from relayd.server.config.settings import Settings
from relayd.server.rpc.calls import Call
from relayd.server.rpc.service import BeamformingService, Solver
from relayd.server.telemetry.counters import CounterPool
from relayd.study.channels import Scenario
from relayd.study.sinr import sinrs_db
from relayd.v1 import beamforming_pb2 as pb

_ROWS = 2
_USUAL_ANTENNAS = 4
# Every noise power is 1 W.
_TX_WATTS = 1000.0
_SINR_DB = 10.0
# Far more than rounding, and far less than any wrong matrix would miss by.
_TOLERANCE_DB = 0.004
# Ample even on a host that is starved of CPU.
_LANE_TIMEOUT_SECONDS = 60.0
_NO_DEADLINE: Any = SimpleNamespace(time_remaining=lambda: math.inf)


def check_solver(solver: Solver) -> None:
    """Raise unless slots come back right from their bytes."""
    service = BeamformingService(Settings(), CounterPool())
    service.solver = solver
    # A value for each row takes the kernel's general path, and one for the slot its fast path.
    for antennas, noise_values in ((_USUAL_ANTENNAS, 1), (MAX_ANTENNAS, _ROWS)):
        channels = _channels(antennas)
        request = pb.SolveSlotRequest(antennas=antennas, format=pb.SAMPLE_FORMAT_CF64)
        request.relay_noise_watts.extend([1] * noise_values)
        for terminal, channel in zip((request.terminal1, request.terminal2), channels, strict=True):
            terminal.channel = channel.tobytes()
            terminal.tx_power_watts.append(_TX_WATTS)
            terminal.noise_watts.append(1)
            terminal.sinr_target_db.append(_SINR_DB)
        call = Call(iter(()), _NO_DEADLINE, is_small=True)
        answer = service.answer_slot(request.SerializeToString(), call)
        matrices = np.frombuffer(pb.SolveSlotResponse.FromString(answer).matrices, complex)
        _check_sinrs("the solver", channels, matrices.reshape(_ROWS, antennas, antennas))


def check_lane(directory: Path) -> None:
    """Raise unless a client can open a lane in `directory`, and gets a slot back right."""
    from relayd.client.lane import Lane

    lanes = BeamformingService(Settings(lane_directory=directory), CounterPool()).lanes
    lanes.start()
    channels = _channels(_USUAL_ANTENNAS)
    first, second = (Terminal(channel, _TX_WATTS, 1, _SINR_DB) for channel in channels)
    try:
        path = lanes.open(_ROWS, _USUAL_ANTENNAS)
        with Lane(str(path), "this process", _LANE_TIMEOUT_SECONDS) as lane:
            matrices = lane.solve(first, second, 1).matrix
    except OSError as error:
        raise OSError(f"a trial lane failed; unset lane_directory to do without: {error}") from None
    finally:
        lanes.close()
    _check_sinrs("the lane", channels, matrices)


def _channels(antennas: int) -> NDArray[np.complex128]:
    """Chirps, by terminal, row and antenna."""
    phases = np.arange(2 * _ROWS * antennas) ** 2
    return np.asarray(np.exp(1j * phases).reshape(2, _ROWS, antennas))


def _check_sinrs(source: str, channels: NDArray[np.complex128], matrices: NDArray[Any]) -> None:
    first, second = (Terminal(channel, _TX_WATTS, 1, _SINR_DB) for channel in channels)
    # Least power leaves the weaker terminal exactly on its target.
    margins_db = sinrs_db(Scenario(first, second, 1), matrices).min(axis=0) - _SINR_DB
    if not np.all(np.abs(margins_db) <= _TOLERANCE_DB):
        antennas = channels.shape[2]
        raise ArithmeticError(
            f"{source} gave wrong matrices for a trial slot of {antennas} antennas"
        )
