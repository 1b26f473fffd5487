"""How the weights move the antennas' loads, if every terminal had a matched beam.

Antenna m's load is then the sum, over the unit downlinks g, of (|g_m|²/W_m²) / (Σ_n |g_n|²/W_n)².
"""

from relayd.jit.llvm import WIDTH, inlined, not_inlined
from relayd.jit.pointers import Pointer
from relayd.jit.record import sample_part
from relayd.jit.vectors import full, sum_rows, where
from relayd.model.slot import sample_bytes
from relayd.solver.allocation.workspace import (
    MODEL_ROWS,
    MODEL_VECTORS,
    Workspace,
    by_row,
    weighted_index,
)
from relayd.solver.inputs import KernelArguments


@inlined
def _take_downlink(args: KernelArguments, workspace: Workspace, address: int, place: int) -> None:
    n = workspace.antennas
    gains = by_row(workspace.weights.gains)
    stride = MODEL_VECTORS * WIDTH
    # Dividing by the largest part keeps the squares in range.
    peak = 0.0
    for index in range(2 * n):
        peak = max(peak, abs(sample_part(address, args.channel_format, index)))
    per_peak = 1.0 / peak
    energy = 0.0
    for m in range(n):
        re = sample_part(address, args.channel_format, 2 * m) * per_peak
        im = sample_part(address, args.channel_format, 2 * m + 1) * per_peak
        gains[m * stride + place] = re * re + im * im if workspace.sums.limits[m] else 0.0
        energy += gains[m * stride + place]
    for m in range(n):
        gains[m * stride + place] = gains[m * stride + place] / energy if energy > 0.0 else 0.0


@not_inlined
def sample_downlinks(args: KernelArguments, workspace: Workspace) -> None:
    """Fill the model's gains from rows at even steps through the relaxed allotments' sum."""
    buffers = args.buffers
    for index in range(MODEL_VECTORS * workspace.antennas):
        workspace.weights.gains[index] = full(0.0)
    row_bytes = args.antennas * sample_bytes(args.channel_format)
    first, second = buffers.downlink1 or buffers.channel1, buffers.downlink2 or buffers.channel2
    step = workspace.sums.relaxed[weighted_index(workspace)] / MODEL_ROWS
    watts = 0.0
    taken = 0
    for row in range(args.rows):
        watts += by_row(workspace.allotments)[row]
        while taken < MODEL_ROWS and watts > (taken + 0.5) * step:
            _take_downlink(args, workspace, first + row * row_bytes, 2 * taken)
            _take_downlink(args, workspace, second + row * row_bytes, 2 * taken + 1)
            taken += 1


@not_inlined
def model_loads(workspace: Workspace, inverses: Pointer[float], loads: Pointer[float]) -> None:
    """Fill `loads` for weights with these inverses."""
    gains = workspace.weights.gains
    zero = full(0.0)
    for m in range(workspace.antennas):
        loads[m] = 0.0
    for vector in range(MODEL_VECTORS):
        energy = zero
        for m in range(workspace.antennas):
            energy += gains[m * MODEL_VECTORS + vector] * inverses[m]
        per_square = where(energy > 0.0, 1.0 / (energy * energy), zero)
        for m in range(workspace.antennas):
            share = sum_rows(gains[m * MODEL_VECTORS + vector] * per_square)
            loads[m] += share * inverses[m] * inverses[m]
