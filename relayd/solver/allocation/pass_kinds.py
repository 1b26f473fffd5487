"""The passes that visit every block of a slot, and the work that each takes."""

from typing import NamedTuple

from relayd.jit.llvm import inlined
from relayd.model import slot
from relayd.solver.blocks.memory import has_shared_covariance
from relayd.solver.inputs import KernelArguments, has_flag
from relayd.solver.reduced.search import FLOOR_STEPS

# SOLVE does everything at once, for a slot whose rows need not know of each other.
# FIRST_PLAN reduces the uplinks, and plans each row with no weights.
# PLAN plans each row again, for other weights or another cap. DELIVER writes the matrices.
SOLVE, FIRST_PLAN, PLAN, DELIVER = range(4)


class Pass(NamedTuple):
    kind: int
    source: int  # which of the workspace's two plans it reads,
    target: int  # and which it writes
    cap: float  # on each row's weighted watts, as it is forecast
    last_cap: float  # the same in the weights of the last plan
    has_new_weights: bool
    work_after: float  # for each block, in the passes that must follow


@inlined
def plain_pass(kind: int, plan: int, cap: float, work_after: float) -> Pass:
    """Any but a PLAN."""
    return Pass(kind, plan, plan, cap, cap, False, work_after)


@inlined
def block_work(args: KernelArguments, kind: int) -> float:
    """A pass's floor for one block, in Newton steps. Only the ratios between passes matter."""
    n = args.antennas
    is_coloured = args.buffers.covariance != 0
    factorising = 0.0
    if is_coloured and not has_shared_covariance(args):
        factorising = n * n * (0.04 + 0.002 * n)
    searching = FLOOR_STEPS if args.has_errors else 0.0
    planning = 1.5 + 0.12 * n + searching
    first_plan = planning + 0.5 + factorising + (0.015 * n * n if is_coloured else 0.0)
    delivering = 1.2 + factorising + n * n * (0.08 + (0.003 * n if is_coloured else 0.0))
    if kind == SOLVE:
        best_effort = 1.0 + FLOOR_STEPS if has_flag(args, slot.BEST_EFFORT_FLAG) else 0.0
        return first_plan + best_effort + delivering - factorising
    return first_plan if kind == FIRST_PLAN else planning if kind == PLAN else delivering
