"""Load compiled code, and leave any compiling to a child process.

The compiler never gives back the hundred megabytes that it uses, and holds the GIL while it runs.
"""

import os
import subprocess
import sys
import threading
from importlib import import_module

# Both import the solver. Each is cached once the function that it compiles last is.
SHORTCUT, LANE = "relayd.shortcut", "relayd.lane.loop"
_LAST_COMPILED = {SHORTCUT: "write_pair_response", LANE: "_serve"}


def fill_cache(*modules: str) -> None:
    """If this fails, importing a module compiles it here instead, and says what is wrong."""
    from relayd.jit.cache import could_cache

    if any(could_cache(_LAST_COMPILED[module]) for module in modules):
        # -P keeps a `relayd` in the working directory from standing in for this one.
        environment = os.environ | {"PYTHONPATH": os.pathsep.join(sys.path)}
        command = [sys.executable, "-P", "-m", __name__, *modules]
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
    for name in sys.argv[1:]:
        import_module(name)
