"""What the allocator keeps of each row from one pass to the next, and of each antenna."""

from typing import NamedTuple

import numpy as np

from relayd.jit.llvm import WIDTH, inlined
from relayd.jit.memory import address_of, advance, pointer_to
from relayd.jit.pointers import Int32, Pointer, take_array, zeroed
from relayd.jit.vectors import Floats, Mask, full
from relayd.solver.antennas.reduction import Uplinks
from relayd.solver.antennas.scratch import Antennas, beam_length
from relayd.solver.inputs import KernelArguments
from relayd.solver.reduced.algebra import Matrix, complex_zero
from relayd.solver.reduced.service import Shortfalls

# The model of the antennas' loads takes the downlinks of this many rows.
MODEL_ROWS = 32
MODEL_VECTORS = 2 * MODEL_ROWS // WIDTH


class Limits(NamedTuple):
    """Which shared limits a slot has, and how they are met."""

    exist: bool  # the rows' powers must be summed
    need_plans: bool  # they must be known before the matrices are written
    antennas: int  # how many antennas have sums: all of them, or none
    policy: int


class Rows(NamedTuple):
    """What the first plan finds of a block's rows, and no weights change."""

    uplinks: Uplinks
    status: Floats  # under the limit on each row
    bound: Floats  # under the least power, in units of the relay's noise
    may_send: Mask  # the policy has a use for the row


class Shape(NamedTuple):
    """The matrices of one block in one plan."""

    alpha: Matrix  # if the request meets the targets, at the power that just does
    watts: Floats  # the weighted power of α as it stands
    price: Floats  # the weighted watts in each true watt
    shortfalls: Shortfalls  # for a power in weighted watts


class Clipping(NamedTuple):
    """How far a block's rows follow the weights."""

    span: Floats  # the largest log weight that each is to follow in the next plan
    is_behind: Mask  # the latest plan follows much less than that


class SlotPlan(NamedTuple):
    """Every row's plan under one set of weights. Each array goes block by block."""

    shapes: Pointer[Shape]
    inverse_roots: Pointer[Floats]  # W^(−1/2) for each antenna, as far as the row follows W
    requests: Pointer[Floats]  # the most weighted watts that a row would send; may be infinite
    deficits: Pointer[Floats]  # its shortfall with those, or zero if it then meets its targets
    loads: Pointer[Floats]  # what one weighted watt adds to each antenna's sum, and to the total


class Sums(NamedTuple):
    """In watts. Each list has one for each antenna, then the total, then the weighted total."""

    limits: Pointer[float]
    backed_off: Pointer[float]  # the limits, less what rounding may add
    pooled: Pointer[float]  # those, if the antennas could lend each other room
    requested: Pointer[float]
    allotted: Pointer[float]  # within `backed_off`; at the end, what was sent
    relaxed: Pointer[float]  # what would be allotted within `pooled`


class WeightState(NamedTuple):
    """The first four have one entry for each antenna."""

    logs: Pointer[float]  # log W
    inverse_roots: Pointer[float]  # W^(−1/2), or zero for an antenna that is off
    last_logs: Pointer[float]
    last_steps: Pointer[float]  # what the model proposed to add to `last_logs`
    gains: Pointer[Floats]  # |g_m|² of unit downlinks: for each antenna, MODEL_VECTORS of them


class Order(NamedTuple):
    """Room to sort the rows."""

    keys: Pointer[int]
    rows: Pointer[Int32]
    spare: Pointer[Int32]


class Workspace(NamedTuple):
    blocks: int
    antennas: int  # 0 if they have no limits
    policy: int
    rows: Pointer[Rows]
    receive_beams: Antennas
    clipping: Pointer[Clipping]
    needs: Pointer[Floats]  # the true watts that the targets take, which a muted row reports
    allotments: Pointer[Floats]  # the weighted watts that each row is to send
    plans: SlotPlan  # two, end to end: the best so far, and room for the next
    order: Order
    sums: Sums
    weights: WeightState


@inlined
def total_index(workspace: Workspace) -> int:
    return workspace.antennas


@inlined
def weighted_index(workspace: Workspace) -> int:
    return workspace.antennas + 1


@inlined
def plan_of(workspace: Workspace, which: int) -> SlotPlan:
    plans = workspace.plans
    blocks = which * workspace.blocks
    return SlotPlan(
        shapes=advance(plans.shapes, blocks),
        inverse_roots=advance(plans.inverse_roots, blocks * workspace.antennas),
        requests=advance(plans.requests, blocks),
        deficits=advance(plans.deficits, blocks),
        loads=advance(plans.loads, blocks * (workspace.antennas + 1)),
    )


@inlined
def loads_of(workspace: Workspace, plan: SlotPlan, block: int) -> Pointer[Floats]:
    loads: Pointer[Floats] = advance(plan.loads, block * (workspace.antennas + 1))
    return loads


@inlined
def roots_of(workspace: Workspace, plan: SlotPlan, block: int) -> Pointer[Floats]:
    roots: Pointer[Floats] = advance(plan.inverse_roots, block * workspace.antennas)
    return roots


@inlined
def beams_of(args: KernelArguments, workspace: Workspace, block: int) -> Antennas:
    beams: Antennas = advance(workspace.receive_beams, block * beam_length(args))
    return beams


@inlined
def by_row(vectors: Pointer[Floats]) -> Pointer[float]:
    numbers: Pointer[float] = pointer_to(np.float64, address_of(vectors))
    return numbers


def planning_bytes(rows: int, antennas: int) -> int:
    """The most that `workspace_at` takes for the rows of a slot that needs plans."""
    return 8 * rows * (49 + 8 * antennas)


@inlined
def _row_number() -> Int32:
    """An example of one."""
    return np.int32(0)  # type: ignore[return-value]


@inlined
def workspace_at(address: int, args: KernelArguments, limits: Limits) -> tuple[Workspace, int]:
    """The workspace, and the address at which it ends. It is empty if there are no limits."""
    blocks = (args.rows + WIDTH - 1) // WIDTH
    n = limits.antennas
    summed = blocks if limits.exist else 0
    planned = blocks if limits.need_plans else 0
    vector = full(0.0)
    rows, address = take_array(address, zeroed(Rows), planned)
    receive_beams, address = take_array(address, complex_zero(), planned * beam_length(args))
    clipping, address = take_array(address, zeroed(Clipping), planned)
    needs, address = take_array(address, vector, summed)
    allotments, address = take_array(address, vector, summed)

    shapes, address = take_array(address, zeroed(Shape), 2 * planned)
    inverse_roots, address = take_array(address, vector, 2 * planned * n)
    requests, address = take_array(address, vector, summed + planned)
    deficits, address = take_array(address, vector, summed + planned)
    loads, address = take_array(address, vector, (summed + planned) * (n + 1))

    keys, address = take_array(address, 0, WIDTH * summed)
    order, address = take_array(address, _row_number(), WIDTH * summed)
    spare, address = take_array(address, _row_number(), WIDTH * summed)

    length = n + 2
    sums, address = take_array(address, 0.0, 6 * length if limits.exist else 0)
    weights, address = take_array(address, 0.0, 4 * n)
    gains, address = take_array(address, vector, MODEL_VECTORS * n)
    workspace = Workspace(
        blocks=blocks,
        antennas=n,
        policy=limits.policy,
        rows=rows,
        receive_beams=receive_beams,
        clipping=clipping,
        needs=needs,
        allotments=allotments,
        plans=SlotPlan(shapes, inverse_roots, requests, deficits, loads),
        order=Order(keys, order, spare),
        sums=Sums(
            limits=sums,
            backed_off=advance(sums, length),
            pooled=advance(sums, 2 * length),
            requested=advance(sums, 3 * length),
            allotted=advance(sums, 4 * length),
            relaxed=advance(sums, 5 * length),
        ),
        weights=WeightState(
            logs=weights,
            inverse_roots=advance(weights, n),
            last_logs=advance(weights, 2 * n),
            last_steps=advance(weights, 3 * n),
            gains=gains,
        ),
    )
    return workspace, address
