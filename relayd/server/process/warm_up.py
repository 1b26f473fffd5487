"""Leave any compiling to a child process, which hands its work back even if no disk takes it.

The compiler never gives back the hundred megabytes that it uses, and holds the GIL while it runs.
"""

import os
import pickle
import signal
import subprocess
import sys
import threading
from importlib import import_module
from subprocess import DEVNULL, PIPE

from relayd.server.config.memory_budget import check_memory_to_compile, too_little_to_compile
from relayd.server.telemetry.logs import life_cycle, log


def compile_in_child(*, with_lane: bool) -> None:
    """From now on, an import that misses the cache waits for one child to compile everything."""
    from relayd.jit.cache import compiled_modules, store

    def run_child() -> None:
        check_memory_to_compile()
        life_cycle.info("compiling for this CPU, which can take a minute")
        modules = [name for name in compiled_modules() if with_lane or ".lane." not in name]
        try:
            store.fresh |= _compiled_by_child(modules)
        except OSError as error:
            # The import goes on to compile, and so says what is wrong.
            log.warning("compiling in the daemon, because its child could not: %s", error)

    store.on_first_miss = run_child


def _compiled_by_child(modules: list[str]) -> dict[str, bytes]:
    # -P keeps a `relayd` in the working directory from standing in for this one.
    command = [sys.executable, "-P", "-m", __name__, *modules]
    environment = os.environ | {"PYTHONPATH": os.pathsep.join(sys.path)}
    with subprocess.Popen(
        command, stdin=PIPE, stdout=PIPE, stderr=DEVNULL, env=environment
    ) as child:
        output = child.stdout.read() if child.stdout else b""
        if child.wait() == -signal.SIGKILL:
            # To compile here instead would only have the daemon killed as well.
            raise too_little_to_compile("the compiler was killed, as happens when memory runs out")
        if child.returncode:
            raise OSError(f"it exited with status {child.returncode}")
    return dict(pickle.loads(output))


def _exit_with_parent() -> None:
    os.read(sys.stdin.fileno(), 1)
    os._exit(1)


def _compile_for_parent(modules: list[str]) -> None:
    # A terminal that hangs up signals the whole process group, and the daemon goes on.
    signal.signal(signal.SIGHUP, signal.SIG_IGN)
    threading.Thread(target=_exit_with_parent, daemon=True).start()
    # Numba prints when it is asked to debug.
    parent = sys.stdout.buffer
    sys.stdout = sys.stderr
    from relayd.jit.cache import store

    for name in modules:
        import_module(name)
    pickle.dump(store.fresh, parent)
    parent.flush()


if __name__ == "__main__":
    _compile_for_parent(sys.argv[1:])
