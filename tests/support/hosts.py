"""A real daemon on an unusual host, which a few lines of Python or a command stand in for."""

import re
import subprocess
import sys
from contextlib import contextmanager

from relayd.server.process.spawn import SpawnedDaemon
from tests.support.daemon import PATIENCE


def relayd_after(code, *words):
    """The command line of a `relayd` that runs `code` first."""
    script = f"import sys\n{code}\nfrom relayd.cli import main\nsys.exit(main())"
    return [sys.executable, "-c", script, *map(str, words)]


def on_a_socket(folder):
    return "--listen", f"unix:{folder}/s", "--metrics-listen", "off"


@contextmanager
def serve(folder, *flags, prefix=(), code="", **keywords):
    """A daemon that runs `code` first, under the command `prefix`."""
    with (folder / "log").open("wb") as log:
        command = [*prefix, *relayd_after(code, "serve", *flags)]
        process = subprocess.Popen(command, stderr=log, **keywords)
    try:
        daemon = SpawnedDaemon(process, folder / "log")
        daemon.wait_for_log("ready to serve")
        daemon.addresses = re.findall(r"listening on (.+?) \(", daemon.log())
        daemon.metrics_url = "".join(re.findall(r"metrics at (\S+/metrics)", daemon.log()))
        yield daemon
    finally:
        process.kill()
        process.wait()


def failure(code, *words, **keywords):
    """The exit status and the standard error of a command that is expected to end by itself."""
    command = relayd_after(code, *words)
    done = subprocess.run(command, capture_output=True, text=True, timeout=PATIENCE, **keywords)
    return done.returncode, done.stderr
