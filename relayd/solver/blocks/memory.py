"""The room in which one thread works on one block."""

from typing import NamedTuple

from relayd.jit.llvm import inlined
from relayd.jit.pointers import Pointer, take_array
from relayd.jit.vectors import Floats, full
from relayd.model import slot
from relayd.model.fields import CF64
from relayd.model.slot import sample_bytes
from relayd.solver.antennas.scratch import SCRATCH_VECTORS, Antennas, beam_length
from relayd.solver.antennas.whitening import Cholesky, NoiseFactor
from relayd.solver.effort import Effort
from relayd.solver.inputs import KernelArguments
from relayd.solver.reduced.algebra import complex_zero


class SharedCovariance(NamedTuple):
    """The factor of a covariance that serves every row. Threads only read it."""

    cholesky: Cholesky
    noise_factor: Pointer[NoiseFactor]


class BlockMemory(NamedTuple):
    scratch: Antennas  # room for a Scratch
    receive_beams: Antennas
    loads: Pointer[Floats]  # each antenna's power
    inverse_roots: Pointer[Floats]  # of each antenna's weight
    cholesky: Cholesky  # of the block's own covariances
    loaded_cholesky: Cholesky  # of its covariances after diagonal loading
    shared: SharedCovariance
    effort: Effort


@inlined
def with_receive_beams(memory: BlockMemory, receive_beams: Antennas) -> BlockMemory:
    """For a block that keeps its beams from one pass to the next."""
    scratch, _, loads, roots, cholesky, loaded, shared, effort = memory
    return BlockMemory(scratch, receive_beams, loads, roots, cholesky, loaded, shared, effort)


@inlined
def covariance_bytes(args: KernelArguments) -> int:
    return args.antennas * args.antennas * sample_bytes(CF64)


@inlined
def has_shared_covariance(args: KernelArguments) -> bool:
    return args.buffers.covariance != 0 and args.sizes[slot.COVARIANCE] == covariance_bytes(args)


@inlined
def block_memory_at(
    address: int, args: KernelArguments, shared: SharedCovariance, effort: Effort
) -> tuple[BlockMemory, int]:
    """The memory, and the address at which it ends."""
    n = args.antennas
    entries = n * n if args.buffers.covariance else 0
    own_entries = 0 if has_shared_covariance(args) else entries
    loaded_entries = entries if args.has_errors else 0
    scratch, address = take_array(address, complex_zero(), SCRATCH_VECTORS * n)
    receive_beams, address = take_array(address, complex_zero(), beam_length(args))
    loads, address = take_array(address, full(0.0), n)
    inverse_roots, address = take_array(address, full(0.0), n)
    cholesky, address = take_array(address, complex_zero(), own_entries)
    loaded_cholesky, address = take_array(address, complex_zero(), loaded_entries)
    memory = BlockMemory(
        scratch=scratch,
        receive_beams=receive_beams,
        loads=loads,
        inverse_roots=inverse_roots,
        cholesky=cholesky,
        loaded_cholesky=loaded_cholesky,
        shared=shared,
        effort=effort,
    )
    return memory, address
