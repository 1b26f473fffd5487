"""Show that the loaded solver works, before the daemon says that it is ready."""

import math
from types import SimpleNamespace
from typing import Any

import numpy as np

from relayd.model.fields import MAX_ANTENNAS
from relayd.server.config.settings import Settings
from relayd.server.rpc.calls import Call
from relayd.server.rpc.service import BeamformingService, Solver
from relayd.server.telemetry.counters import CounterPool
from relayd.v1 import beamforming_pb2 as pb

_ROWS = 2
_TX_WATTS = 1000.0
_SINR = 10.0
_NO_DEADLINE: Any = SimpleNamespace(time_remaining=lambda: math.inf)


def check_solver(solver: Solver) -> None:
    """Raise unless slots come back right. Their own service has no limits and no metrics."""
    service = BeamformingService(Settings(), CounterPool())
    service.solver = solver
    for antennas, values in ((4, 1), (MAX_ANTENNAS, _ROWS)):
        h = np.exp(1j * np.arange(2 * _ROWS * antennas) ** 2).reshape(2, _ROWS, antennas)
        request = pb.SolveSlotRequest(antennas=antennas, format=pb.SAMPLE_FORMAT_CF64)
        request.relay_noise_watts.extend([1] * values)
        for terminal, channel in zip((request.terminal1, request.terminal2), h, strict=True):
            terminal.channel = channel.tobytes()
            terminal.tx_power_watts.append(_TX_WATTS)
            terminal.noise_watts.append(1)
            terminal.sinr_target_db.append(10 * math.log10(_SINR))
        call = Call(iter(()), _NO_DEADLINE, is_small=True)
        answer = service.answer_slot(request.SerializeToString(), call)
        matrices = np.frombuffer(pb.SolveSlotResponse.FromString(answer).matrices, complex)
        heard = np.einsum("tri,rij->trj", h, matrices.reshape(_ROWS, antennas, antennas))
        sinr = _TX_WATTS * abs((heard * h[::-1]).sum(2)) ** 2 / ((abs(heard) ** 2).sum(2) + 1)
        # Least power leaves the weaker terminal exactly on its target.
        if not np.allclose(sinr.min(0), _SINR, rtol=1e-3):
            raise ArithmeticError(f"it gave wrong matrices for a trial slot of {antennas} antennas")
