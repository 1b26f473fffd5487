"""From a block's channels and covariances to its 2×2 problems."""

from typing import NamedTuple

from relayd.jit.llvm import inlined, not_inlined
from relayd.jit.memory import prefetch
from relayd.jit.vectors import Floats, Mask, any_row, full, maximum, no_rows, sqrt, where
from relayd.model import slot
from relayd.model.slot import sample_bytes
from relayd.solver.antennas.delivery import Context
from relayd.solver.antennas.expansion import MatrixOutput
from relayd.solver.antennas.reduction import (
    Basis,
    Uplinks,
    errors_in_subspaces,
    link_between,
    load_downlinks,
    load_uplinks,
    uplinks_of,
    whitened_subspace,
)
from relayd.solver.antennas.scratch import Rows, scratch_in
from relayd.solver.antennas.subspace import Subspace, span
from relayd.solver.antennas.weighting import Weights, leave_unchanged, weighted_subspace
from relayd.solver.antennas.whitening import (
    Cholesky,
    NoiseFactor,
    dead_antennas_are_silent,
    factorise,
    white_noise,
)
from relayd.solver.blocks.memory import BlockMemory, covariance_bytes, has_shared_covariance
from relayd.solver.inputs import (
    Block,
    KernelArguments,
    Values,
    has_flag,
    has_two_subspaces,
    read_active,
    read_values,
)
from relayd.solver.reduced.guarantee import CsiError, Uncertainty
from relayd.solver.reduced.problem import is_feasible
from relayd.solver.statuses import INFEASIBLE, INVALID, OK, SKIPPED


class RowChoices(NamedTuple):
    """The rows that are not reduced as the others are."""

    is_loaded: Mask  # their covariance gets diagonal loading
    least_root: Floats  # the least W^(−1/2) that a row heeds: 0 for all weights, and 1 for none


class ReducedBlock(NamedTuple):
    values: Values
    context: Context
    status: Floats  # OK, unless the inputs alone decide otherwise
    is_white: Mask  # the relay's noise is


@inlined
def no_choices() -> RowChoices:
    return RowChoices(no_rows(), full(0.0))


@inlined
def prefetch_around(args: KernelArguments, block: Block, writes_matrices: bool) -> None:
    """Fetch this block's matrices and the next one's inputs while the arithmetic runs."""
    buffers = args.buffers
    start, size = block
    matrix = args.antennas * args.antennas * sample_bytes(args.matrix_format)
    channel = args.antennas * sample_bytes(args.channel_format)
    prefetch(buffers.matrices + start * matrix, size * matrix if writes_matrices else 0)
    prefetch(buffers.channel1 + (start + size) * channel, size * channel)
    prefetch(buffers.channel2 + (start + size) * channel, size * channel)
    if buffers.downlink1 | buffers.downlink2:
        prefetch(buffers.downlink1 + (start + size) * channel, size * channel)
        prefetch(buffers.downlink2 + (start + size) * channel, size * channel)
    if buffers.covariance:
        covariances = _covariances(args, Block(start + size, size))
        prefetch(covariances.address, size * covariances.stride)


@inlined
def _covariances(args: KernelArguments, block: Block) -> Rows:
    stride = 0 if has_shared_covariance(args) else covariance_bytes(args)
    return Rows(args.buffers.covariance + block.start * stride, stride, block.size)


@inlined
def _noise(
    args: KernelArguments, block: Block, memory: BlockMemory, values: Values
) -> tuple[NoiseFactor, Cholesky]:
    if not args.buffers.covariance:
        return white_noise(values.relay_noise_watts), memory.cholesky
    if has_shared_covariance(args):
        return memory.shared.noise_factor[0], memory.shared.cholesky
    factor = factorise(_covariances(args, block), args.antennas, full(0.0), memory.cholesky)
    return factor, memory.cholesky


@inlined
def loading_watts(values: Values) -> Floats:
    """p·ε²: the most that an uplink's error can bring to one antenna."""
    first, second = values.terminal1, values.terminal2
    return maximum(
        first.tx_power_watts * first.csi_error * first.csi_error,
        second.tx_power_watts * second.csi_error * second.csi_error,
    )


@inlined
def is_reciprocal(
    args: KernelArguments, is_white: Mask, weights: Weights, least_root: Floats
) -> Mask:
    """Where the relay transmits in the very subspace in which it receives."""
    has_downlinks = args.buffers.downlink1 | args.buffers.downlink2 != 0
    return is_white & leave_unchanged(weights, least_root) & (not has_downlinks)


@inlined
def uncertainty_of(
    args: KernelArguments, values: Values, up: Uplinks, down: Subspace, reciprocal: Mask
) -> Uncertainty:
    zero = full(0.0)
    errors = CsiError(zero, zero), CsiError(zero, zero)
    if args.has_errors:
        errors = errors_in_subspaces(values, up, down)
    echo = 0.0 if has_flag(args, slot.IGNORE_ECHO_FLAG) else 1.0
    return Uncertainty(errors[0], errors[1], where(reciprocal, 1.0, zero), echo)


@inlined
def context_for(
    args: KernelArguments,
    values: Values,
    output: MatrixOutput,
    subspaces: tuple[Subspace, Subspace],
    noise_watts: Floats,
    condition: Floats,
    reciprocal: Mask,
) -> Context:
    up, down = subspaces
    uplinks = uplinks_of(up, noise_watts)
    link, unit = link_between(uplinks, down, values)
    basis = Basis(
        up=up,
        down=down,
        unit=unit,
        watts=noise_watts * unit * unit,
        noise_watts=noise_watts,
        condition=condition,
    )
    return Context(output, basis, link, uncertainty_of(args, values, uplinks, down, reciprocal))


@inlined
def reduce_block(
    args: KernelArguments, block: Block, memory: BlockMemory, weights: Weights, choices: RowChoices
) -> ReducedBlock:
    """This also leaves the channels and the beams in the scratch, for building the matrices."""
    buffers = args.buffers
    n = args.antennas
    coloured = buffers.covariance != 0
    scratch = scratch_in(memory.scratch, args, weights.any_differs)
    values, valid = read_values(args, block)
    noise, cholesky = _noise(args, block, memory, values)

    scales = load_uplinks(args, block, values, scratch)
    if coloured:
        # Loading only shapes the beams. A matrix is still measured with the true covariance.
        assumed = cholesky
        trace = noise.trace
        if any_row(choices.is_loaded):
            assumed = memory.loaded_cholesky
            loading = where(choices.is_loaded, loading_watts(values) / noise.watts, full(0.0))
            trace = factorise(_covariances(args, block), n, loading, assumed).trace
        up = whitened_subspace(assumed, scratch, scales)
        condition = maximum(up.basis_norm * sqrt(trace), 1.0)
        if any_row(noise.has_dead_antenna):
            valid = valid & dead_antennas_are_silent(cholesky, n, scratch.channel1)
            valid = valid & dead_antennas_are_silent(cholesky, n, scratch.channel2)
    else:
        up = span(scratch.channel1, scratch.channel2, scratch.receive2, n, scales)
        condition = full(1.0)

    down = up
    if has_two_subspaces(args, weights.any_differs):
        if buffers.downlink1 | buffers.downlink2:
            scales = load_downlinks(args, block, values, scratch)
        down = weighted_subspace(weights, choices.least_root, scratch, scales)

    output = MatrixOutput(
        scratch=scratch,
        matrix_format=args.matrix_format,
        matrices=buffers.matrices,
        block=block,
        coloured=coloured,
        cholesky=cholesky,
        trace=noise.trace,
        loads=memory.loads,
    )
    reciprocal = is_reciprocal(args, noise.white, weights, choices.least_root)
    context = context_for(args, values, output, (up, down), noise.watts, condition, reciprocal)
    feasible = is_feasible(context.link) & (down.norm1 > 0.0) & (down.norm2 > 0.0)
    valid = valid & noise.usable & up.finite & down.finite
    status = where(~valid, INVALID, where(feasible, OK, full(INFEASIBLE)))
    status = where(~read_active(args, block), SKIPPED, status)
    return ReducedBlock(values, context, status, noise.white)


@not_inlined
def reduce_block_not_inlined(
    args: KernelArguments, block: Block, memory: BlockMemory, weights: Weights, choices: RowChoices
) -> ReducedBlock:
    """For a caller with no constants to gain from."""
    return reduce_block(args, block, memory, weights, choices)
