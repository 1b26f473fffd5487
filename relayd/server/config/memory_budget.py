"""How `max_memory_bytes` is divided. Every threshold on memory comes from here.

An idle daemon takes a fixed amount, and another is set aside for its code and a health check. What
the limit leaves beyond those is for work, and each threshold is given here as it stands at the
default limit, and scaled with that remainder. The thresholds apply to the memory that the daemon
holds, which is what Linux cannot reclaim.
"""

import math
from dataclasses import dataclass

from relayd.server.config.cgroup import cgroup_memory_limit
from relayd.wire.limits import MAX_REQUEST_BYTES, MIB

DEFAULT_MEMORY_BYTES = 768 * MIB
MIN_MEMORY_BYTES = 256 * MIB
# The data of the interpreter, LLVM, gRPC and the kernels.
_IDLE_BYTES = 96 * MIB
# The libraries' code. Most of it runs only at the start, and Linux drops that part when it needs
# room for `relayd health`, which the image runs in the same cgroup.
CODE_BYTES = 96 * MIB
_FIXED_BYTES = _IDLE_BYTES + CODE_BYTES
# A carrier of 3276 subcarriers and 4 antennas: its largest request, and its buffers while it is
# being answered.
_CARRIER_REQUEST_BYTES = 2 * MIB
_CARRIER_WORK_BYTES = 8 * MIB
# A call with a small request takes about this much until the daemon sees it.
_PENDING_CALL_BYTES = 8 * 2**10
_MAX_PENDING_CALLS = 20_000
# Left over for large messages that are on their way when shedding begins.
_IN_TRANSIT_BYTES = 11 * MIB
# For a daemon and its compiling child together. scripts/test-image compiles under this limit.
COMPILE_MEMORY_BYTES = 512 * MIB


@dataclass(frozen=True)
class MemoryBudget:
    """All sizes are in bytes."""

    limit: int

    @property
    def trim_above(self) -> int:
        """Above this, what has been freed is given back to the system."""
        return _IDLE_BYTES + self._scaled(160 * MIB)

    @property
    def refuse_above(self) -> int:
        """Above this, new work is refused and stalled calls are shed."""
        return _IDLE_BYTES + self.work

    @property
    def shed_above(self) -> int:
        """Above this, active calls are shed too. The rest is for data already on its way."""
        return _IDLE_BYTES + self._scaled(408 * MIB)

    @property
    def alone_above(self) -> int:
        """In place of both, for a large response while no other large message is on its way."""
        return self.shed_above + _IN_TRANSIT_BYTES

    @property
    def work(self) -> int:
        """For requests, responses and lanes together."""
        return self._scaled(360 * MIB)

    @property
    def lanes(self) -> int:
        """For the buffers that every lane has."""
        return self._scaled(256 * MIB)

    @property
    def lane_extras(self) -> int:
        """For the extra buffers, which a lane does without when this is used up."""
        return self._scaled(128 * MIB)

    @property
    def request(self) -> int:
        """The largest message. gRPC holds several copies before the daemon can refuse one."""
        return self.share_of(MAX_REQUEST_BYTES, least=_CARRIER_REQUEST_BYTES)

    @property
    def response(self) -> int:
        """The largest. Under TLS it is held three times over."""
        return self.work // 3

    @property
    def pending_calls(self) -> int:
        """How many calls may wait inside gRPC, where the daemon can neither see nor shed them."""
        room = self.limit - CODE_BYTES - self.alone_above
        return min(room // _PENDING_CALL_BYTES, _MAX_PENDING_CALLS)

    def share_of(self, most: int, *, least: int = 1) -> int:
        """`most` at the default limit or above, and less in proportion below it."""
        return max(least, min(most, self._scaled(most)))

    def check_idle_size(self, held: int) -> None:
        """Another build of Python or NumPy may take more than was allowed for."""
        needed = held + _CARRIER_WORK_BYTES
        if needed > self.refuse_above:
            least = math.ceil(self.limit / MIB)
            while needed > MemoryBudget(least * MIB).refuse_above:
                least += 1
            raise MemoryError(
                f"the idle daemon takes {held // MIB} MiB on this host besides its code, so "
                f"max_memory_bytes and any cgroup's limit must be at least {least} MiB, "
                f"not {self.limit // MIB} MiB"
            )

    def _scaled(self, at_default: int) -> int:
        return at_default * (self.limit - _FIXED_BYTES) // (DEFAULT_MEMORY_BYTES - _FIXED_BYTES)


def usable_memory(wanted: int) -> int:
    """`wanted`, lowered to the cgroup's limit. ValueError if that is too low."""
    allowed = cgroup_memory_limit()
    if allowed is None:
        return wanted
    if allowed < MIN_MEMORY_BYTES:
        raise ValueError(
            f"the cgroup allows {allowed // MIB} MiB of memory, and the daemon needs at least "
            f"{MIN_MEMORY_BYTES // MIB} MiB: raise the container's or the service's limit"
        )
    return min(wanted, allowed)


def check_memory_to_compile() -> None:
    """Refuse before the work: the kernel may kill the whole cgroup, leaving nobody to say why."""
    allowed = cgroup_memory_limit()
    if allowed is not None and allowed < COMPILE_MEMORY_BYTES:
        raise too_little_to_compile(f"the cgroup allows {allowed // MIB} MiB")


def too_little_to_compile(finding: str) -> MemoryError:
    return MemoryError(
        f"compiling needs {COMPILE_MEMORY_BYTES // MIB} MiB of memory, and {finding}: run "
        "`relayd compile` once with that much, on this CPU and with the same RELAYD_CACHE_DIR, "
        "or raise the limit"
    )
