"""Least-power beamforming for a two-way amplify-and-forward relay.

The names in `__all__` are the public library, with `relayd.v1`, which is generated from the proto.
Other submodules are internal and may change.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from relayd.client import Client, DaemonError, Stream
    from relayd.client.lane import Lane
    from relayd.common.grouping import group_subcarriers
    from relayd.model import Solution, Status, Terminal
    from relayd.solver.library import solve

__version__ = "1.3.0"
__all__ = [
    "Client",
    "DaemonError",
    "Lane",
    "Solution",
    "Status",
    "Stream",
    "Terminal",
    "group_subcarriers",
    "solve",
]

# Imported on first use, so that `relayd --help` and a plain client never pay for Numba.
_HOMES = {
    "relayd.client": ("Client", "DaemonError", "Stream"),
    "relayd.client.lane": ("Lane",),
    "relayd.common.grouping": ("group_subcarriers",),
    "relayd.model": ("Solution", "Status", "Terminal"),
    "relayd.solver.library": ("solve",),
}

if not TYPE_CHECKING:

    def __getattr__(name: str) -> Any:
        for module, names in _HOMES.items():
            if name in names:
                globals()[name] = getattr(import_module(module), name)
                return globals()[name]
        raise AttributeError(f"module 'relayd' has no attribute {name!r}")

    def __dir__() -> list[str]:
        return [*__all__, "__version__"]
