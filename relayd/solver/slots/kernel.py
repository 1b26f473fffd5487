"""The compiled entry point. It is one C function, which the library, RPCs and the lane share."""

import numpy as np
from numba import cfunc

from relayd.jit import memory
from relayd.jit.cache import compile_cached
from relayd.jit.llvm import inlined
from relayd.jit.memory import (
    VECTOR_BYTES,
    address_of,
    clear_bytes,
    copy_bytes,
    pointer_to,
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
from relayd.solver.allocation.allocator import Outcome, allocate
from relayd.solver.allocation.limits import check_limits, limits_of, read_limits
from relayd.solver.allocation.pass_kinds import Pass
from relayd.solver.allocation.passes import Job, effort_of, job_of, take_part, thread_memory_at
from relayd.solver.allocation.workspace import Limits, workspace_at
from relayd.solver.antennas.scratch import Rows
from relayd.solver.antennas.whitening import NoiseFactor, factorise
from relayd.solver.blocks.memory import SharedCovariance, has_shared_covariance
from relayd.solver.effort import COUNTERS, EFFORT, NO_PLANS, TRACE
from relayd.solver.inputs import KernelArguments, has_fast_path, read_arguments
from relayd.solver.reduced.algebra import complex_zero
from relayd.solver.slots.statistics import record_load, record_slot

# With fewer samples in each channel than these, handing rows to other cores gains nothing.
_LEAST_SPLIT_SAMPLES = 192
_LEAST_SPLIT_FAST_PATH_SAMPLES = 768
# A core prefetches as far as a page from what it uses, and would take another thread's scratch.
_THREAD_GAP_BYTES = 4096
_EFFORT_BYTES = EFFORT.itemsize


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
    gap = _THREAD_GAP_BYTES if threads > 1 else 0
    address += gap
    thread_bytes = thread_memory_at(address, args, shared, is_fast_path)[1] + gap - address
    team = args.addresses[slot.TEAM_BUFFER] if threads > 1 else 0
    job = Job(
        args=args,
        limits=limits,
        workspace=workspace,
        shared=shared,
        is_fast_path=is_fast_path,
        threads=threads,
        thread_memory=address,
        thread_bytes=thread_bytes,
        team=team,
        this_pass=this_pass,
    )
    return job, address + threads * thread_bytes


@inlined
def _start_efforts(job: Pointer[Job], started: float) -> None:
    args = job_of(job).args
    trace = args.addresses[slot.TRACE_BUFFER]
    for thread in range(job_of(job).threads):
        clear_bytes(effort_of(job, thread), _EFFORT_BYTES)
        effort = record_at(EFFORT, effort_of(job, thread))
        effort.started = started
        effort.deadline = started + args.time_limit_seconds
        if trace:
            effort.is_exhaustive = record_at(TRACE, trace).is_exhaustive
            effort.readings_left = record_at(TRACE, trace).readings_left


@inlined
def _fill_trace(job: Pointer[Job], address: int, outcome: Outcome) -> None:
    trace = record_at(TRACE, address)
    trace.plans, trace.deliveries, trace.stop_reason = outcome
    for counter in range(COUNTERS):
        trace.counts[counter] = 0
        for thread in range(job_of(job).threads):
            trace.counts[counter] += record_at(EFFORT, effort_of(job, thread)).counts[counter]


@inlined
def _report(job: Pointer[Job], outcome: Outcome, started: float) -> None:
    """Write the outputs that belong to the whole slot, and count it."""
    args = job_of(job).args
    workspace = job_of(job).workspace
    is_time_limited = 0
    for thread in range(job_of(job).threads):
        is_time_limited |= record_at(EFFORT, effort_of(job, thread)).is_cut_short
    addresses = args.addresses
    if addresses[slot.IS_TIME_LIMITED]:
        pointer_to(np.int64, addresses[slot.IS_TIME_LIMITED])[0] = is_time_limited
    if addresses[slot.ANTENNA_POWER]:
        sums = address_of(workspace.sums.allotted)
        copy_bytes(addresses[slot.ANTENNA_POWER], sums, args.sizes[slot.ANTENNA_POWER])
    if addresses[slot.TRACE_BUFFER]:
        _fill_trace(job, addresses[slot.TRACE_BUFFER], outcome)
    counters = addresses[slot.COUNTERS_BUFFER]
    if counters:
        record_load(counters, workspace)
        record_slot(args, counters, monotonic_seconds() - started, is_time_limited)


@inlined
def _solve_job(job: Pointer[Job], started: float) -> int:
    args = job_of(job).args
    shared = job_of(job).shared
    if has_shared_covariance(args):
        covariance = Rows(args.buffers.covariance, 0, 1)
        shared.noise_factor[0] = factorise(covariance, args.antennas, full(0.0), shared.cholesky)
        if not any_row(shared.noise_factor[0].usable):
            return slot.BAD_COVARIANCE
    if job_of(job).limits.exist:
        read_limits(args, job_of(job).workspace)
    _start_efforts(job, started)
    if job_of(job).team:
        wake_team(job_of(job).team)
    outcome = allocate(job) if args.rows else Outcome(0, 0, NO_PLANS)
    if job_of(job).team:
        rest_team(job_of(job).team)
    _report(job, outcome, started)
    return ACCEPTED


def solve_record(address: int) -> int:
    """Solve a slot, or return why not. The caller vouches for the room of the outputs.

    A record whose `thread` is not 0 holds no slot: that thread helps its team with a pass.
    """
    record = record_at(RECORD, address)
    if record.thread:
        take_part(record.addresses[slot.TEAM_BUFFER], record.thread)
        return ACCEPTED
    started = monotonic_seconds()
    code = check_record(address)
    if code != ACCEPTED:
        return code
    args = read_arguments(address)
    limits = limits_of(args)
    code = check_limits(args, limits)
    if code != ACCEPTED:
        return code

    this_pass = stack_array(zeroed(Pass), 1)
    job = stack_array(zeroed(Job), 1)
    heap = memory.allocate(_job_at(0, args, limits, this_pass)[1] // VECTOR_BYTES)
    if not heap:
        return slot.NO_MEMORY
    store_record(job, _job_at(heap, args, limits, this_pass)[0])
    code = _solve_job(job, started)
    release(heap)
    return code


KERNEL = compile_cached(cfunc, "int64(int64)", solve_record, error_model="numpy")
