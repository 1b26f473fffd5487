"""A pass over every block of a slot, by one thread or by a team."""

from typing import NamedTuple

from relayd.jit.llvm import WIDTH, inlined, not_inlined
from relayd.jit.memory import address_of, array_at, stack_array
from relayd.jit.pointers import Pointer, load_record, store_record, take_array, zeroed
from relayd.jit.team import (
    chunks_left,
    finish_one_chunk,
    start_chunks,
    take_chunk,
    wait_for_chunks,
)
from relayd.jit.vectors import full
from relayd.solver.allocation.delivery import deliver_allotments, solve_alone
from relayd.solver.allocation.first_plan import plan_block_first
from relayd.solver.allocation.pass_kinds import FIRST_PLAN, PLAN, SOLVE, Pass, block_work
from relayd.solver.allocation.replanning import plan_block_again
from relayd.solver.allocation.workspace import Limits, Workspace, beams_of
from relayd.solver.antennas.scratch import SCRATCH_VECTORS
from relayd.solver.blocks.memory import (
    BlockMemory,
    SharedCovariance,
    block_memory_at,
    with_receive_beams,
)
from relayd.solver.effort import EFFORT, Effort, start_block, start_blocks
from relayd.solver.inputs import (
    FAST_PATH_ANTENNAS,
    KernelArguments,
    block_at,
    for_fast_path,
)
from relayd.solver.reduced.algebra import complex_zero

# Threads take whole chunks. A pass has this many at most, of this many blocks at least.
_MOST_CHUNKS = 32
_LEAST_CHUNK_BLOCKS = 2
_FAST_PATH_SCRATCH = SCRATCH_VECTORS * FAST_PATH_ANTENNAS
_EFFORT_WORDS = EFFORT.itemsize // 8


class Job(NamedTuple):
    """All that a thread needs to take part in a slot."""

    args: KernelArguments
    limits: Limits
    workspace: Workspace
    shared: SharedCovariance
    is_fast_path: bool
    threads: int
    thread_memory: int  # the address of the first thread's, which starts with its EFFORT
    thread_bytes: int  # from one thread's to the next
    team: int  # the address of a TEAM, or 0 to work alone
    this_pass: Pointer[Pass]


@inlined
def job_of(pointer: Pointer[Job]) -> Job:
    """A job is passed by its address, because it is large and other threads read it."""
    job: Job = load_record(pointer)
    return job


@inlined
def effort_of(job: Pointer[Job], thread: int) -> Effort:
    return job_of(job).thread_memory + thread * job_of(job).thread_bytes


@inlined
def thread_memory_at(
    address: int, args: KernelArguments, shared: SharedCovariance, is_fast_path: bool
) -> tuple[BlockMemory, int]:
    """One thread's memory, and the address where it ends. The fast path has its own scratch."""
    _, after_effort = take_array(address, 0, _EFFORT_WORDS)
    memory, end = block_memory_at(after_effort, args, shared, address)
    return memory, after_effort if is_fast_path else end


@inlined
def chunk_count(blocks: int) -> int:
    return min(_MOST_CHUNKS, (blocks + _LEAST_CHUNK_BLOCKS - 1) // _LEAST_CHUNK_BLOCKS)


@not_inlined
def _solve_fast(job: Pointer[Job], effort: Effort, first_block: int, end_block: int) -> None:
    """On the stack, the compiler can keep much of the scratch in registers."""
    args = for_fast_path(job_of(job).args)
    memory = BlockMemory(
        scratch=stack_array(complex_zero(), _FAST_PATH_SCRATCH),
        receive_beams=stack_array(complex_zero(), FAST_PATH_ANTENNAS),
        loads=stack_array(full(0.0), FAST_PATH_ANTENNAS),
        inverse_roots=stack_array(full(0.0), FAST_PATH_ANTENNAS),
        cholesky=job_of(job).shared.cholesky,
        loaded_cholesky=job_of(job).shared.cholesky,
        shared=job_of(job).shared,
        effort=effort,
    )
    for index in range(first_block, end_block):
        start_block(effort)
        solve_alone(args, block_at(args, index * WIDTH), job_of(job).workspace, memory, False)


@not_inlined
def _solve(job: Pointer[Job], memory: BlockMemory, first_block: int, end_block: int) -> None:
    args = job_of(job).args
    has_limit = job_of(job).limits.exist
    for index in range(first_block, end_block):
        start_block(memory.effort)
        solve_alone(args, block_at(args, index * WIDTH), job_of(job).workspace, memory, has_limit)


@not_inlined
def _run_blocks(job: Pointer[Job], thread: int, first: int, end: int, unclaimed: int) -> None:
    """Run the pass from block `first` to `end`. No thread has yet taken `unclaimed` others."""
    args = job_of(job).args
    workspace = job_of(job).workspace
    this_pass: Pass = load_record(job_of(job).this_pass)
    effort = effort_of(job, thread)
    memory, _ = thread_memory_at(effort, args, job_of(job).shared, job_of(job).is_fast_path)
    work = block_work(args, this_pass.kind)
    shared_work = unclaimed * work + workspace.blocks * this_pass.work_after
    start_blocks(effort, work, (end - first) * work + shared_work / job_of(job).threads)
    if job_of(job).is_fast_path:
        _solve_fast(job, effort, first, end)
        return
    if this_pass.kind == SOLVE:
        _solve(job, memory, first, end)
        return
    for index in range(first, end):
        start_block(effort)
        block = block_at(args, index * WIDTH)
        own = with_receive_beams(memory, beams_of(args, workspace, index))
        if this_pass.kind == FIRST_PLAN:
            plan_block_first(args, block, workspace, own, this_pass)
        elif this_pass.kind == PLAN:
            plan_block_again(args, block, workspace, own, this_pass)
        else:
            deliver_allotments(args, block, workspace, own, this_pass)


@inlined
def take_part(team: int, thread: int) -> None:
    """Run chunks of the team's present pass until none is left."""
    while True:
        chunk, address = take_chunk(team, thread)
        if chunk < 0:
            return
        job = array_at(zeroed(Job), address)
        blocks = job_of(job).workspace.blocks
        chunks = chunk_count(blocks)
        first, end = chunk * blocks // chunks, (chunk + 1) * blocks // chunks
        _run_blocks(job, thread, first, end, chunks_left(team) * blocks // chunks)
        finish_one_chunk(team)


@not_inlined
def run_pass(job: Pointer[Job], this_pass: Pass) -> None:
    store_record(job_of(job).this_pass, this_pass)
    team = job_of(job).team
    blocks = job_of(job).workspace.blocks
    if not team:
        _run_blocks(job, 0, 0, blocks, 0)
        return
    start_chunks(team, address_of(job), chunk_count(blocks))
    take_part(team, 0)
    wait_for_chunks(team, chunk_count(blocks))
