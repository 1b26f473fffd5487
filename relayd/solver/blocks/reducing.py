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
    whitened_subspace,
)
from relayd.solver.antennas.scratch import Rows, scratch_in
from relayd.solver.antennas.subspace import Subspace, span
from relayd.solver.antennas.weighting import Weights, weighted_subspace
from relayd.solver.antennas.whitening import (
    Cholesky,
    NoiseFactor,
    dead_antennas_are_silent,
    factorise,
    make_white,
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


class AssumedNoise(NamedTuple):
    """The rows whose receive beams are formed for more noise than there is."""

    is_loaded: Mask  # their covariance gets diagonal loading
    is_flattened: Mask  # it is replaced by white noise, with its whole trace on each antenna


class ReducedBlock(NamedTuple):
    values: Values
    context: Context
    status: Floats  # OK, unless the inputs alone decide otherwise
    is_white: Mask  # the relay's noise is, as the receive beams take it


@inlined
def true_noise() -> AssumedNoise:
    return AssumedNoise(no_rows(), no_rows())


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
def uncertainty_of(
    args: KernelArguments, values: Values, uplinks: Uplinks, down: Subspace, weights: Weights
) -> Uncertainty:
    zero = full(0.0)
    errors = CsiError(zero, zero), CsiError(zero, zero)
    if args.has_errors:
        errors = errors_in_subspaces(values, uplinks.subspace, down)
    has_downlinks = args.buffers.downlink1 | args.buffers.downlink2 != 0
    # The relay then transmits in the very subspace in which it receives.
    reciprocal = uplinks.is_white & weights.are_one & (not has_downlinks)
    echo = 0.0 if has_flag(args, slot.IGNORE_ECHO_FLAG) else 1.0
    return Uncertainty(errors[0], errors[1], where(reciprocal, 1.0, zero), echo)


@inlined
def _with_downlinks(
    args: KernelArguments,
    block: Block,
    memory: BlockMemory,
    weights: Weights,
    values: Values,
    noise: tuple[NoiseFactor, Cholesky],
    uplinks: Uplinks,
    scales: tuple[Floats, Floats],
) -> Context:
    """Go on from the uplinks, which are in the scratch with these scales."""
    buffers = args.buffers
    scratch = scratch_in(memory.scratch, memory.receive_beams, args, weights.any_differs)
    down = uplinks.subspace
    if has_two_subspaces(args, weights.any_differs):
        if buffers.downlink1 | buffers.downlink2:
            scales = load_downlinks(args, block, values, scratch)
        down = weighted_subspace(weights, scratch, scales)
    output = MatrixOutput(
        scratch=scratch,
        matrix_format=args.matrix_format,
        matrices=buffers.matrices,
        block=block,
        coloured=buffers.covariance != 0,
        cholesky=noise[1],
        trace=noise[0].trace,
        loads=memory.loads,
    )
    link, unit = link_between(uplinks, down, values)
    basis = Basis(
        up=uplinks.subspace,
        down=down,
        unit=unit,
        watts=uplinks.noise_watts * unit * unit,
        noise_watts=uplinks.noise_watts,
        condition=uplinks.condition,
    )
    uncertainty = uncertainty_of(args, values, uplinks, down, weights)
    return Context(output, basis, link, uncertainty, memory.effort)


@inlined
def reduce_block(
    args: KernelArguments,
    block: Block,
    memory: BlockMemory,
    weights: Weights,
    assumed: AssumedNoise,
) -> ReducedBlock:
    """This also leaves the channels and the beams in the scratch, for building the matrices."""
    n = args.antennas
    scratch = scratch_in(memory.scratch, memory.receive_beams, args, weights.any_differs)
    values, valid = read_values(args, block)
    noise, cholesky = _noise(args, block, memory, values)

    scales = load_uplinks(args, block, values, scratch)
    if args.buffers.covariance:
        # More noise only shapes the beams. A matrix is still measured with the true covariance.
        factor = cholesky
        trace = noise.trace
        if any_row(assumed.is_loaded | assumed.is_flattened):
            factor = memory.loaded_cholesky
            loading = where(assumed.is_loaded, loading_watts(values) / noise.watts, full(0.0))
            trace = factorise(_covariances(args, block), n, loading, factor).trace
            make_white(factor, n, trace, assumed.is_flattened)
            trace = where(assumed.is_flattened, n * trace, trace)
        up = whitened_subspace(factor, scratch, scales)
        condition = maximum(up.basis_norm * sqrt(trace), 1.0)
        if any_row(noise.has_dead_antenna):
            valid = valid & dead_antennas_are_silent(cholesky, n, scratch.channel1)
            valid = valid & dead_antennas_are_silent(cholesky, n, scratch.channel2)
    else:
        up = span(scratch.channel1, scratch.channel2, scratch.receive2, n, scales)
        condition = full(1.0)

    uplinks = Uplinks(up, noise.watts, condition, noise.white | assumed.is_flattened)
    context = _with_downlinks(
        args, block, memory, weights, values, (noise, cholesky), uplinks, scales
    )
    down = context.basis.down
    feasible = is_feasible(context.link) & (down.norm1 > 0.0) & (down.norm2 > 0.0)
    valid = valid & noise.usable & up.finite & down.finite
    status = where(~valid, INVALID, where(feasible, OK, full(INFEASIBLE)))
    status = where(~read_active(args, block), SKIPPED, status)
    return ReducedBlock(values, context, status, uplinks.is_white)


@not_inlined
def reduce_block_not_inlined(
    args: KernelArguments,
    block: Block,
    memory: BlockMemory,
    weights: Weights,
    assumed: AssumedNoise,
) -> ReducedBlock:
    """For a caller with no constants to gain from."""
    return reduce_block(args, block, memory, weights, assumed)


@inlined
def uplinks_of(reduced: ReducedBlock) -> Uplinks:
    basis = reduced.context.basis
    return Uplinks(basis.up, basis.noise_watts, basis.condition, reduced.is_white)


@inlined
def restore_block(
    args: KernelArguments, block: Block, memory: BlockMemory, weights: Weights, uplinks: Uplinks
) -> tuple[Values, Context]:
    """What `reduce_block` gives under these weights, for uplinks and beams that it left earlier."""
    scratch = scratch_in(memory.scratch, memory.receive_beams, args, weights.any_differs)
    values, _ = read_values(args, block)
    noise = _noise(args, block, memory, values)
    scales = load_uplinks(args, block, values, scratch)
    return values, _with_downlinks(args, block, memory, weights, values, noise, uplinks, scales)
