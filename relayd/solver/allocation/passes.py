"""A pass over every block of a slot, by one thread or by a team."""

from typing import NamedTuple

from relayd.jit.llvm import WIDTH, inlined, not_inlined
from relayd.jit.memory import address_of, array_at, stack_array
from relayd.jit.pointers import Pointer, load_record, zeroed
from relayd.jit.team import finish_one_chunk, start_chunks, take_chunk, wait_for_chunks
from relayd.jit.vectors import full
from relayd.solver.allocation.delivery import deliver_at_cap, solve_alone
from relayd.solver.allocation.first_plan import reduce_and_plan_block
from relayd.solver.allocation.pass_kinds import DELIVER, PLAN, REDUCE, SOLVE, Pass
from relayd.solver.allocation.replanning import plan_block_again, rebalance_block
from relayd.solver.allocation.sensitivity import (
    SensitivityMemory,
    finish_chunk,
    sensitivity_memory_at,
    start_chunk,
)
from relayd.solver.allocation.workspace import Workspace
from relayd.solver.antennas.scratch import SCRATCH_VECTORS
from relayd.solver.blocks.memory import BlockMemory, SharedCovariance, block_memory_at
from relayd.solver.inputs import (
    FAST_PATH_ANTENNAS,
    KernelArguments,
    block_at,
    for_fast_path,
)
from relayd.solver.reduced.algebra import complex_zero

_FAST_PATH_SCRATCH = SCRATCH_VECTORS * FAST_PATH_ANTENNAS


class Job(NamedTuple):
    """All that a thread needs to take part in a slot."""

    args: KernelArguments
    workspace: Workspace
    shared: SharedCovariance
    has_limits: bool  # the workspace is not empty
    is_fast_path: bool
    thread_memory: int  # the address of the first thread's
    thread_bytes: int  # from one thread's to the next
    team: int  # the address of a TEAM, or 0 to work alone
    this_pass: Pointer[Pass]


@inlined
def job_of(pointer: Pointer[Job]) -> Job:
    """A job is passed by its address, because it is large and other threads read it."""
    job: Job = load_record(pointer)
    return job


@inlined
def thread_memory_at(
    address: int, args: KernelArguments, shared: SharedCovariance, antennas: int
) -> tuple[BlockMemory, SensitivityMemory, int]:
    """One thread's memory, for this many antennas with limits, and the address where it ends."""
    memory, address = block_memory_at(address, args, shared)
    sensitivities, address = sensitivity_memory_at(address, antennas)
    return memory, sensitivities, address


@inlined
def _first_row(workspace: Workspace, chunk: int) -> int:
    return WIDTH * (chunk * workspace.blocks // workspace.chunks)


@not_inlined
def _solve_fast(job: Pointer[Job], first_row: int, end_row: int) -> None:
    """On the stack, the compiler can keep much of the scratch in registers."""
    args = for_fast_path(job_of(job).args)
    scratch = stack_array(complex_zero(), _FAST_PATH_SCRATCH)
    memory = BlockMemory(
        scratch=scratch,
        loads=stack_array(full(0.0), FAST_PATH_ANTENNAS),
        cholesky=job_of(job).shared.cholesky,
        loaded_cholesky=job_of(job).shared.cholesky,
        shared=job_of(job).shared,
    )
    for start in range(first_row, end_row, WIDTH):
        solve_alone(args, block_at(args, start), job_of(job).workspace, memory, False)


@not_inlined
def _solve(job: Pointer[Job], memory: BlockMemory, first_row: int, end_row: int) -> None:
    args = job_of(job).args
    for start in range(first_row, end_row, WIDTH):
        solve_alone(
            args, block_at(args, start), job_of(job).workspace, memory, job_of(job).has_limits
        )


@not_inlined
def _run_chunks(job: Pointer[Job], thread: int, first_chunk: int, end_chunk: int) -> None:
    args = job_of(job).args
    workspace = job_of(job).workspace
    this_pass = job_of(job).this_pass[0]
    address = job_of(job).thread_memory + thread * job_of(job).thread_bytes
    memory, sums, _ = thread_memory_at(address, args, job_of(job).shared, workspace.antennas)
    if this_pass.kind == SOLVE:
        first_row, end_row = _first_row(workspace, first_chunk), _first_row(workspace, end_chunk)
        if job_of(job).is_fast_path:
            _solve_fast(job, first_row, end_row)
        else:
            _solve(job, memory, first_row, end_row)
        return
    for chunk in range(first_chunk, end_chunk):
        start_chunk(sums, workspace.antennas)
        for start in range(_first_row(workspace, chunk), _first_row(workspace, chunk + 1), WIDTH):
            block = block_at(args, start)
            if this_pass.kind == REDUCE:
                reduce_and_plan_block(args, block, workspace, memory, sums, this_pass)
            elif this_pass.kind == PLAN:
                plan_block_again(args, block, workspace, memory, sums, this_pass)
            elif this_pass.kind == DELIVER:
                deliver_at_cap(args, block, workspace, memory, sums, this_pass.cap)
            else:
                rebalance_block(args, block, workspace, memory, sums, this_pass)
        finish_chunk(sums, workspace, chunk)


@inlined
def take_part(team: int, thread: int) -> None:
    """Run chunks of the team's present pass until none is left."""
    while True:
        chunk, address = take_chunk(team, thread)
        if chunk < 0:
            return
        _run_chunks(array_at(zeroed(Job), address), thread, chunk, chunk + 1)
        finish_one_chunk(team)


@not_inlined
def run_pass(job: Pointer[Job], this_pass: Pass) -> None:
    job_of(job).this_pass[0] = this_pass
    team = job_of(job).team
    chunks = job_of(job).workspace.chunks
    if not team:
        _run_chunks(job, 0, 0, chunks)
        return
    start_chunks(team, address_of(job), chunks)
    take_part(team, 0)
    wait_for_chunks(team, chunks)
