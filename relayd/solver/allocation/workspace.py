"""What the allocator keeps of each row from one pass to the next, and of each antenna."""

import math
from typing import NamedTuple

import numpy as np

from relayd.jit.llvm import WIDTH, inlined
from relayd.jit.memory import address_of, advance, pointer_to
from relayd.jit.pointers import Int32, Pointer, take_array, zeroed
from relayd.jit.vectors import Floats, Mask, full, where
from relayd.model import slot
from relayd.solver.antennas.reduction import Uplinks
from relayd.solver.blocks.reducing import RowChoices
from relayd.solver.inputs import KernelArguments, antenna_limit
from relayd.solver.reduced.algebra import Matrix
from relayd.solver.reduced.service import Shortfalls

# A pass is cut into this many chunks at most, of this many blocks at least. Threads take whole
# chunks and each chunk has its own sums, so the rows alone decide how a sum is rounded.
MOST_CHUNKS = 32
_LEAST_CHUNK_BLOCKS = 2


class RowFlags(NamedTuple):
    is_loaded: Mask  # as in `RowChoices`
    is_unweighted: Mask  # the row ignores the weights, or under `mute` part of them
    is_white: Mask  # the relay's noise is
    is_served: Mask  # with no weights, the row meets its targets or has a best effort


class StoredPlan(NamedTuple):
    alpha: Matrix  # of the latest plan; if that meets the targets, at the power that just does
    status: Floats  # of the first plan, under the limit on each row
    bound: Floats  # under the least power with no weights, in units of the relay's noise
    flags: RowFlags


class Demand(NamedTuple):
    """What a row asks of the shared limits, in weighted watts."""

    status: Floats  # OK or BEST_EFFORT with the whole claim; any other claims nothing
    claim: Floats  # its need, or less under the limit on each row; infinite if nothing is enough
    need_watts: Floats  # what it reports if it is muted


class Limits(NamedTuple):
    """Which shared limits a slot has."""

    exist: bool  # there is one, or the antennas' sums are to be reported
    antennas: int  # how many antennas have sums: all of them, or none
    are_shared: bool  # a finite one is under the policy `share`


class Workspace(NamedTuple):
    """A list of sums has one for each of `antennas`, then the total, then the weighted total."""

    rows: int
    blocks: int
    chunks: int
    antennas: int  # 0 if they have no limits
    shares: bool  # the policy is `share`, and not `mute`
    uplinks: Pointer[Uplinks]  # these three have one entry for each block
    plans: Pointer[StoredPlan]
    demands: Pointer[Demand]
    loads: Pointer[Floats]  # see `loads_of`
    shortfalls: Pointer[Shortfalls]  # for each block, while `share` seeks the weights
    misses: Pointer[Floats]  # for each block, under `mute`: a best-effort row's shortfall
    least_roots: Pointer[Floats]  # for each block, under `mute`: an unweighted row's `least_root`
    sort_keys: Pointer[int]  # these three have one entry for each row
    order: Pointer[Int32]
    spare_order: Pointer[Int32]
    limits: Pointer[float]  # these four are lists of sums, in watts
    rooms: Pointer[float]  # the limits, less what rounding may add
    sent: Pointer[float]  # what fits within those
    wanted: Pointer[float]  # what would be sent if the antennas could lend each other room
    log_weights: Pointer[float]  # these five have one entry for each antenna
    best_log_weights: Pointer[float]
    inverse_roots: Pointer[float]  # W^(−1/2), or zero for an antenna that is off
    planned_inverse_roots: Pointer[float]  # the same when the stored plans were made
    last_steps: Pointer[float]  # the last change in `log_weights`,
    last_log_loads: Pointer[float]  # and the logarithm of `wanted` before it
    chunk_sums: Pointer[float]  # `sensitivity_length` numbers for each chunk
    equations: Pointer[float]  # room for the Newton step's M equations


@inlined
def total_index(workspace: Workspace) -> int:
    return workspace.antennas


@inlined
def weighted_index(workspace: Workspace) -> int:
    return workspace.antennas + 1


@inlined
def sensitivity_length(antennas: int) -> int:
    """Three sums for each antenna, and one for each pair of them."""
    return 3 * antennas + antennas * (antennas - 1) // 2


@inlined
def loads_of(workspace: Workspace, index: int) -> Pointer[Floats]:
    """For each block, what one weighted watt of a row adds to an antenna's sum or to the total."""
    loads: Pointer[Floats] = advance(workspace.loads, index * workspace.blocks)
    return loads


@inlined
def load_of_row(workspace: Workspace, index: int, row: int) -> float:
    load: float = pointer_to(np.float64, address_of(loads_of(workspace, index)))[row]
    return load


@inlined
def choices_of(workspace: Workspace, index: int) -> RowChoices:
    flags = workspace.plans[index].flags
    least_root = full(1.0) if workspace.shares else workspace.least_roots[index]
    return RowChoices(flags.is_loaded, where(flags.is_unweighted, least_root, full(0.0)))


@inlined
def limits_of(args: KernelArguments) -> Limits:
    has_sums = args.sizes[slot.ANTENNA_POWER] != 0
    is_finite = args.max_slot_power_watts < math.inf
    exist = has_sums or is_finite
    for antenna in range(args.antennas if has_sums else 0):
        is_finite |= antenna_limit(args, antenna) < math.inf
    return Limits(exist, args.antennas if has_sums else 0, args.policy_is_share and is_finite)


@inlined
def _row_number() -> Int32:
    """An example of one."""
    return np.int32(0)  # type: ignore[return-value]


@inlined
def chunk_count(blocks: int) -> int:
    return min(MOST_CHUNKS, (blocks + _LEAST_CHUNK_BLOCKS - 1) // _LEAST_CHUNK_BLOCKS)


@inlined
def workspace_at(address: int, args: KernelArguments, limits: Limits) -> tuple[Workspace, int]:
    """The workspace, and the address at which it ends. It is empty if there are no limits."""
    blocks = (args.rows + WIDTH - 1) // WIDTH
    chunks = chunk_count(blocks)
    n = limits.antennas
    demand_blocks = blocks if limits.exist else 0
    plan_blocks = blocks if n or limits.are_shared else 0
    sums = n + 2 if limits.exist else 0
    uplinks, address = take_array(address, zeroed(Uplinks), blocks if n else 0)
    plans, address = take_array(address, zeroed(StoredPlan), plan_blocks)
    demands, address = take_array(address, zeroed(Demand), demand_blocks)
    loads, address = take_array(address, full(0.0), (n + 1) * demand_blocks)
    # Rows are never sorted while their shortfalls are in use, so the two share their room.
    shortfall_blocks = blocks if n and limits.are_shared else 0
    shortfalls, shortfalls_end = take_array(address, zeroed(Shortfalls), shortfall_blocks)
    misses, address = take_array(address, full(0.0), demand_blocks)
    least_roots, address = take_array(address, full(0.0), blocks if n else 0)
    sort_keys, address = take_array(address, 0, WIDTH * demand_blocks)
    order, address = take_array(address, _row_number(), WIDTH * demand_blocks)
    spare_order, address = take_array(address, _row_number(), WIDTH * demand_blocks)
    limit_watts, address = take_array(max(address, shortfalls_end), 0.0, sums)
    rooms, address = take_array(address, 0.0, sums)
    sent, address = take_array(address, 0.0, sums)
    wanted, address = take_array(address, 0.0, sums)
    log_weights, address = take_array(address, 0.0, n)
    best_log_weights, address = take_array(address, 0.0, n)
    inverse_roots, address = take_array(address, 0.0, n)
    planned_inverse_roots, address = take_array(address, 0.0, n)
    last_steps, address = take_array(address, 0.0, n)
    last_log_loads, address = take_array(address, 0.0, n)
    chunk_sums, address = take_array(address, 0.0, chunks * sensitivity_length(n))
    equations, address = take_array(address, 0.0, n * (n + 1))
    workspace = Workspace(
        rows=args.rows,
        blocks=blocks,
        chunks=chunks,
        antennas=n,
        shares=limits.are_shared,
        uplinks=uplinks,
        plans=plans,
        demands=demands,
        loads=loads,
        shortfalls=shortfalls,
        misses=misses,
        least_roots=least_roots,
        sort_keys=sort_keys,
        order=order,
        spare_order=spare_order,
        limits=limit_watts,
        rooms=rooms,
        sent=sent,
        wanted=wanted,
        log_weights=log_weights,
        best_log_weights=best_log_weights,
        inverse_roots=inverse_roots,
        planned_inverse_roots=planned_inverse_roots,
        last_steps=last_steps,
        last_log_loads=last_log_loads,
        chunk_sums=chunk_sums,
        equations=equations,
    )
    return workspace, address


@inlined
def even_share(workspace: Workspace) -> float:
    """One row's share of the finite limits, in watts."""
    antennas = 0.0
    for m in range(workspace.antennas):
        antennas += workspace.limits[m] if workspace.limits[m] < math.inf else 0.0
    return min(antennas or math.inf, workspace.limits[total_index(workspace)]) / workspace.rows


@inlined
def copy_numbers(target: Pointer[float], source: Pointer[float], length: int) -> None:
    for index in range(length):
        target[index] = source[index]


@inlined
def read_limits(args: KernelArguments, workspace: Workspace) -> None:
    """Fill `limits`, and give a weight of 1 to every antenna that is on."""
    for m in range(workspace.antennas):
        workspace.limits[m] = antenna_limit(args, m)
        workspace.log_weights[m] = 0.0
        workspace.inverse_roots[m] = 1.0 if workspace.limits[m] > 0.0 else 0.0
        workspace.planned_inverse_roots[m] = workspace.inverse_roots[m]
        workspace.sent[m] = 0.0
    workspace.limits[total_index(workspace)] = args.max_slot_power_watts
    workspace.limits[weighted_index(workspace)] = math.inf
