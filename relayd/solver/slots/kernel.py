"""The compiled entry point. It is one C function, which the library, RPCs and the lane share."""

from numba import cfunc

from relayd.jit.cache import compile_cached
from relayd.jit.llvm import inlined
from relayd.jit.memory import (
    VECTOR_BYTES,
    address_of,
    allocate,
    copy_bytes,
    record_at,
    release,
    stack_array,
)
from relayd.jit.pointers import Pointer, store_record, take_array, zeroed
from relayd.jit.record import check_record
from relayd.jit.system import monotonic_seconds
from relayd.jit.team import TEAM, rest_team, wake_team
from relayd.jit.vectors import any_row, full
from relayd.model import slot
from relayd.model.slot import ACCEPTED, RECORD
from relayd.solver.allocation import allocator
from relayd.solver.allocation.pass_kinds import Pass
from relayd.solver.allocation.passes import Job, job_of, take_part, thread_memory_at
from relayd.solver.allocation.workspace import Limits, limits_of, read_limits, workspace_at
from relayd.solver.antennas.scratch import Rows
from relayd.solver.antennas.whitening import NoiseFactor, factorise
from relayd.solver.blocks.memory import SharedCovariance, has_shared_covariance
from relayd.solver.inputs import (
    KernelArguments,
    has_fast_path,
    has_flag,
    has_row_limit,
    read_arguments,
)
from relayd.solver.reduced.algebra import complex_zero
from relayd.solver.slots.statistics import record_load, record_slot

# With fewer samples in each channel than these, handing rows to other cores gains nothing.
_LEAST_SPLIT_SAMPLES = 192
_LEAST_SPLIT_FAST_PATH_SAMPLES = 768
# A core prefetches as far as a page from what it uses, and would take another thread's scratch.
_THREAD_GAP_BYTES = 4096


@inlined
def _threads_for(args: KernelArguments, is_fast_path: bool) -> int:
    team = args.addresses[slot.TEAM_BUFFER]
    least = _LEAST_SPLIT_FAST_PATH_SAMPLES if is_fast_path else _LEAST_SPLIT_SAMPLES
    if not team or args.rows * args.antennas < least:
        return 1
    return int(record_at(TEAM, team).threads)


@inlined
def _job_at(
    address: int, args: KernelArguments, limits: Limits, this_pass: Pointer[Pass]
) -> tuple[Job, int]:
    """The job, with its memory laid out from this address, and the address where that ends."""
    is_fast_path = has_fast_path(args) and not limits.exist
    threads = _threads_for(args, is_fast_path)
    is_shared = has_shared_covariance(args)
    cholesky, address = take_array(address, complex_zero(), is_shared * args.antennas**2)
    noise_factor, address = take_array(address, zeroed(NoiseFactor), int(is_shared))
    shared = SharedCovariance(cholesky, noise_factor)
    workspace, address = workspace_at(address, args, limits)
    gap = _THREAD_GAP_BYTES if threads > 1 and not is_fast_path else 0
    address += gap
    _, _, thread_end = thread_memory_at(address, args, shared, limits.antennas)
    thread_bytes = 0 if is_fast_path else thread_end + gap - address
    team = args.addresses[slot.TEAM_BUFFER] if threads > 1 else 0
    job = Job(
        args=args,
        workspace=workspace,
        shared=shared,
        has_limits=limits.exist,
        is_fast_path=is_fast_path,
        thread_memory=address,
        thread_bytes=thread_bytes,
        team=team,
        this_pass=this_pass,
    )
    return job, address + threads * thread_bytes


@inlined
def _solve_job(job: Pointer[Job]) -> int:
    args = job_of(job).args
    workspace = job_of(job).workspace
    shared = job_of(job).shared
    if has_shared_covariance(args):
        covariance = Rows(args.buffers.covariance, 0, 1)
        shared.noise_factor[0] = factorise(covariance, args.antennas, full(0.0), shared.cholesky)
        if not any_row(shared.noise_factor[0].usable):
            return slot.BAD_COVARIANCE
    if job_of(job).has_limits:
        read_limits(args, workspace)
    if job_of(job).team:
        wake_team(job_of(job).team)
    if args.rows:
        allocator.allocate(job)
    if job_of(job).team:
        rest_team(job_of(job).team)
    return ACCEPTED


def solve_record(address: int) -> int:
    """Solve a slot, or return why not. The caller vouches for the room of the outputs.

    A record whose `thread` is not 0 holds no slot: that thread helps its team with a pass.
    """
    record = record_at(RECORD, address)
    if record.thread:
        take_part(record.addresses[slot.TEAM_BUFFER], record.thread)
        return ACCEPTED
    counters = record.addresses[slot.COUNTERS_BUFFER]
    started = monotonic_seconds() if counters else 0.0
    code = check_record(address)
    if code != ACCEPTED:
        return code
    args = read_arguments(address)
    limits = limits_of(args)
    if has_flag(args, slot.BEST_EFFORT_FLAG) and not (has_row_limit(args) or limits.are_shared):
        return slot.NEEDS_POWER_LIMIT

    this_pass = stack_array(zeroed(Pass), 1)
    job = stack_array(zeroed(Job), 1)
    _, heap_bytes = _job_at(0, args, limits, this_pass)
    heap = allocate(heap_bytes // VECTOR_BYTES) if heap_bytes else 0
    if heap_bytes and not heap:
        return slot.NO_MEMORY
    store_record(job, _job_at(heap, args, limits, this_pass)[0])
    code = _solve_job(job)
    if code == ACCEPTED:
        workspace = job_of(job).workspace
        sums = args.addresses[slot.ANTENNA_POWER]
        if sums and workspace.antennas:
            copy_bytes(sums, address_of(workspace.sent), args.sizes[slot.ANTENNA_POWER])
        if counters:
            record_load(counters, workspace)
            record_slot(args, counters, monotonic_seconds() - started)
    release(heap)
    return code


KERNEL = compile_cached(cfunc, "int64(int64)", solve_record, error_model="numpy")
