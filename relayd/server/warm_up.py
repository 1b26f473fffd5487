"""Load compiled code, and leave any compiling to a child process.

The compiler never gives back the hundred megabytes that it uses, and holds the GIL while it runs.
"""

import os
import subprocess
import sys
import threading
from importlib import import_module

SOLVER, LANE = "relayd.solver", "relayd.lane.loop"
_ENTRY_POINTS = {SOLVER: "solve_rows", LANE: "_serve"}


def fill_cache(module: str) -> None:
    """If this fails, importing `module` compiles it here instead, and says what is wrong."""
    from relayd.jit.cache import could_cache

    if could_cache(_ENTRY_POINTS[module]):
        # -P keeps a `relayd` in the working directory from standing in for this one.
        environment = os.environ | {"PYTHONPATH": os.pathsep.join(sys.path)}
        command = [sys.executable, "-P", "-m", __name__, module]
        quiet = subprocess.DEVNULL
        with subprocess.Popen(
            command, stdin=subprocess.PIPE, stdout=quiet, stderr=quiet, env=environment
        ) as child:
            child.wait()


def _exit_with_parent() -> None:
    os.read(sys.stdin.fileno(), 1)
    os._exit(1)


if __name__ == "__main__":
    threading.Thread(target=_exit_with_parent, daemon=True).start()
    import_module(sys.argv[1])
