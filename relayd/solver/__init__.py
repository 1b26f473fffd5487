"""The checked way into the compiled solver. Importing this compiles it, or loads it from disk."""

from typing import Unpack

import numpy as np
from numpy import frombuffer, uint8
from numpy.typing import ArrayLike

from relayd.model import Solution, Terminal
from relayd.model.arguments import Options, make_slot
from relayd.model.slot import Answer, Policy, Slot, empty_answer, refusal_message, to_solution
from relayd.model.tally import TALLY, Tally
from relayd.solver.slots.kernel import KERNEL, solve_arrays

_KERNEL_ADDRESS = KERNEL.address
_LIBRARY_POLICY = Policy()
_NO_TALLY = np.empty(0, TALLY)


def solve(
    terminal1: Terminal,
    terminal2: Terminal,
    relay_noise_watts: ArrayLike,
    **options: Unpack[Options],
) -> Solution:
    """Find the relay matrix A that meets both SINR targets with the least power.

    The relay hears y = h1·x1 + h2·x2 + noise and sends A·y. For terminal i, with k the other:

        power  = p1·|A h1|² + p2·|A h2|² + σ_R²·‖A‖²_F
        SINR_i = p_k·|h_iᵀ A h_k|² / (σ_R²·|h_iᵀ A|² + σ_i²)

    Channels have shape (..., M), with M from 1 to 64. Every other value broadcasts against the
    leading axes, and each row is solved on its own.

    Args:
        terminal1: One terminal's channel, power, noise and target.
        terminal2: The other's.
        relay_noise_watts: σ_R², at each antenna.
        method: "cg" (the default), "exact" or "mrr_mrt".
        iterations: How many conjugate-gradient steps, from 0 to 64. The default is 6.
        active: False for rows to skip.
        max_power_watts: A limit on each row's power.
        max_slot_power_watts: A limit on the sum over all rows.
        best_effort: Serve rows that miss their targets as well as `max_power_watts` allows.
        robust_method: With `csi_error`: "optimize" (the default) or "scale".
        ignore_echo: With `csi_error`: the terminals estimate their own echo.
        matrix_format: "complex64", "complex128" or "q15". By default, complex64 channels give
            complex64, and all others complex128.
        return_gains: Also return h_iᵀ A h_k.

    Raises:
        ValueError: For a bad shape, or a bad value that applies to every row. A bad value in
            one row only makes that row INVALID.
    """
    slot, shape = make_slot(terminal1, terminal2, relay_noise_watts, **options)
    return to_solution(slot, solve_slot(slot, _LIBRARY_POLICY), shape)


def solve_slot(slot: Slot, policy: Policy, tally: Tally | None = None) -> Answer:
    """Solve with the GIL released, and add the rows to `tally`."""
    answer = empty_answer(slot)
    channel1, channel2 = slot.channel1, slot.channel2
    if type(channel1) is not bytes:
        channel1, channel2 = frombuffer(channel1, uint8), frombuffer(channel2, uint8)
    refusal = solve_arrays(
        _KERNEL_ADDRESS,
        slot.header(),
        slot.row_values,
        channel1,
        channel2,
        slot.active,
        answer.status,
        frombuffer(answer.matrices, uint8),
        answer.figures,
        answer.gains,
        policy.packed(),
        _NO_TALLY if tally is None else tally,
    )
    if refusal:
        raise ValueError(refusal_message(refusal, slot))
    return answer
