"""The checked way into the compiled solver. Importing this compiles it, or loads it from disk."""

import ctypes
from typing import Any, Unpack

import numpy as np
from numpy.typing import ArrayLike, NDArray

from relayd.model import Solution, Terminal
from relayd.model import slot as flat
from relayd.model.arguments import Options, make_slot
from relayd.model.slot import Answer, Slot, empty_answer, pack_record, refusal_message, to_solution
from relayd.model.solver_counters import SolverCounters
from relayd.solver.slots.buffers import point_at
from relayd.solver.slots.kernel import KERNEL

# ctypes releases the GIL for the call.
_run_kernel = ctypes.CFUNCTYPE(ctypes.c_int64, ctypes.c_char_p)(KERNEL.address)
_LIBRARY_POLICY = flat.Policy().packed()


def solve(
    terminal1: Terminal,
    terminal2: Terminal,
    relay_noise_watts: ArrayLike | None = None,
    **options: Unpack[Options],
) -> Solution:
    """Find the relay matrix A that meets both SINR targets with the least power.

    The relay hears y = h1·x1 + h2·x2 + noise and sends A·y. For terminal i, with k the other:

        power  = p1·|A h1|² + p2·|A h2|² + trace(A R Aᴴ)
        SINR_i = p_k·|g_iᵀ A h_k|² / (g_iᵀ A R Aᴴ conj(g_i) + σ_i²)

    g_i is the terminal's downlink, and R the covariance of the relay's noise.
    Channels have shape (..., M), with M from 1 to 64. Every other value broadcasts against the
    leading axes. Only the limits on the slot and on its antennas tie the rows together.

    Args:
        terminal1: One terminal's channel, power, noise and target.
        terminal2: The other's.
        relay_noise_watts: σ_R², at each antenna, for R = σ_R²·I.
        relay_noise_covariance: R in its place, with shape (M, M) or (..., M, M).
        method: "cg" (the default), "exact" or "mrr_mrt".
        iterations: How many conjugate-gradient steps, from 0 to 64. The default is 6.
        active: False for rows to skip.
        max_power_watts: A limit on each row's power.
        max_slot_power_watts: A limit on the sum over all rows.
        max_antenna_power_watts: A limit on each antenna's sum over all rows: one value, or M.
            Zero turns an antenna off, and infinity leaves it without a limit.
        slot_policy: How the rows divide the slot's and the antennas' limits. "mute" (the default)
            mutes the rows that need the most power. "share" caps every row's power at one level,
            and gives best effort to the rows that need more. "maximize" gives every row the same
            power, as much as the limits allow, whatever its targets. Under limits on the antennas,
            each counts a watt on a heavily loaded antenna as more than one.
        best_effort: Send a row that misses its targets, as near to them as the limits allow. This
            needs `max_power_watts`, or a finite limit on the slot or an antenna under "share" or
            "maximize".
        robust_method: With `csi_error`: "optimize" (the default), "free_sign" or "scale".
        ignore_echo: With `csi_error`: the terminals estimate their own echo.
        matrix_format: "complex64", "complex128" or "q15". By default, complex64 channels give
            complex64, and all others complex128.
        return_gains: Also return g_iᵀ A h_k.
        time_limit_seconds: Stop improving the answer in time to deliver it within this long. The
            limits still hold and OK rows still meet their targets; only optimality gives way.

    Raises:
        ValueError: For a bad shape, or a bad value that applies to every row. A bad value in
            one row only makes that row INVALID.
    """
    slot, shape = make_slot(terminal1, terminal2, relay_noise_watts, **options)
    return to_solution(solve_slot(slot), shape)


def solve_slot(
    slot: Slot,
    policy: bytes = _LIBRARY_POLICY,
    solver_counters: SolverCounters | None = None,
    trace: NDArray[np.void] | None = None,
    team: NDArray[np.void] | None = None,
) -> Answer:
    """Solve under a packed Policy. Add to `solver_counters`, fill a TRACE, and lead a TEAM."""
    answer = empty_answer(slot)
    buffers: dict[int, Any] = {**slot.arrays, **answer, flat.POLICY_BUFFER: policy}
    if solver_counters is not None:
        buffers[flat.COUNTERS_BUFFER] = solver_counters
    if trace is not None:
        buffers[flat.TRACE_BUFFER] = trace
    if team is not None:
        buffers[flat.TEAM_BUFFER] = team
    # Nothing else has seen these bytes, so they may be filled in place.
    record = pack_record(slot.rows, slot.rows, *slot.values)
    point_at(record, buffers)
    if refusal := _run_kernel(record):
        if refusal == flat.NO_MEMORY:
            raise MemoryError(f"there is no memory for the limits on {slot.rows} rows")
        raise ValueError(refusal_message(refusal, slot))
    return answer
