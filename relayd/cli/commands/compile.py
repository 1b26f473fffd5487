"""`relayd compile`: fill the kernel cache ahead of the first start."""

import argparse
from importlib import import_module

from relayd.server.config.memory_budget import check_memory_to_compile


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.epilog = "Run it as the user, and with the RELAYD_CACHE_DIR, that relayd will have."


def run(_arguments: argparse.Namespace) -> int:
    from relayd.jit.cache import compiled_modules, store
    from relayd.jit.directories import cache_directory

    def fail(error: OSError) -> None:
        raise OSError(f"cannot keep the kernels; set RELAYD_CACHE_DIR: {error}")

    def announce() -> None:
        # Find out before the work, not after it, that memory is short or nothing can be written.
        check_memory_to_compile()
        store.save("probe", b"")
        (cache_directory() / "probe").unlink(missing_ok=True)
        print(f"compiling into {cache_directory()}, which can take a minute", flush=True)

    store.on_first_miss = announce
    store.on_failure = fail
    for name in compiled_modules():
        import_module(name)
    print("all kernels are compiled")
    return 0
