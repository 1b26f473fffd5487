"""systemd accepts the unit, and the unit's sandbox allows what the daemon does."""

import os
import re
import signal
import subprocess
import sys
from pathlib import Path

import pytest

import relayd
from relayd.server.config.sources import load_settings
from relayd.server.process.spawn import SpawnedDaemon
from relayd.study.channels import fading_slots
from tests.deploy.files import DEPLOY, check
from tests.support.daemon import PATIENCE
from tests.support.needs import need_tool

UNIT = DEPLOY / "systemd" / "relayd.service"


def values(key):
    return re.findall(rf"^{key}=(.*)$", UNIT.read_text(), re.MULTILINE)


def system_calls(group):
    """The calls in one of systemd's groups, which may hold other groups."""
    listing = check("systemd-analyze", "syscall-filter", group)
    calls = set()
    for name in re.findall(r"^ +(@?[\w-]+)$", listing, re.MULTILINE):
        calls |= system_calls(name) if name.startswith("@") else {name}
    return calls


def allowed_system_calls():
    allowed, *denials = values("SystemCallFilter")
    denied = [group for line in denials for group in line.removeprefix("~").split()]
    return system_calls(allowed).difference(*map(system_calls, denied))


def trace_a_life(folder):
    """What strace sees as the daemon starts, serves a call and a pinned lane, and stops."""
    address, trace, log = f"unix:{folder}/socket", folder / "trace", folder / "log"
    command = [
        *(need_tool("strace"), "--follow-forks", "--string-limit=0", f"--output={trace}"),
        *(sys.executable, "-m", "relayd", "serve", "--listen", address),
        *("--listen", "127.0.0.1:0", "--metrics-listen", "127.0.0.1:0"),
        *("--lane-directory", folder, "--lane-cpus", str(min(os.sched_getaffinity(0)))),
    ]
    with log.open("wb") as output:
        process = subprocess.Popen(command, stderr=output, start_new_session=True)
    try:
        daemon = SpawnedDaemon(process, log)
        daemon.wait_for_log("ready to serve")
        with (
            relayd.Client(address, timeout_seconds=PATIENCE) as client,
            client.lane(max_rows=8, max_antennas=4) as lane,
        ):
            client.solve(*next(fading_slots(8)))
            lane.solve(*next(fading_slots(8)))
        daemon.metrics_url = re.search(r"metrics at (\S+)", daemon.log())[1]
        daemon.scrape()
        # The first line of the trace is the daemon's own execve.
        os.kill(int(trace.read_text().split(maxsplit=1)[0]), signal.SIGTERM)
        assert process.wait(PATIENCE) == 0
    finally:
        if process.poll() is None:
            os.killpg(process.pid, signal.SIGKILL)
            process.wait()
    return trace.read_text()


def test_systemd_finds_nothing_wrong(tmp_path):
    installed = tmp_path / UNIT.name
    # It insists that the program exists.
    installed.write_text(UNIT.read_text().replace("/opt/relayd/bin/relayd", sys.executable))
    assert UNIT.name not in check("systemd-analyze", "verify", installed)


def test_systemd_rates_the_exposure_at_most_1_5_of_10():
    check("systemd-analyze", "security", "--offline=true", "--threshold=15", UNIT)


def test_the_daemon_accepts_the_settings_and_may_write_where_they_say():
    environment = dict(word.split("=") for word in values("Environment")[0].split())
    assert environment["RELAYD_CACHE_DIR"] == f"/var/cache/{values('CacheDirectory')[0]}"
    shipped = UNIT.with_name(Path(environment["RELAYD_CONFIG"]).name)
    settings = load_settings({}, environment | {"RELAYD_CONFIG": str(shipped)})
    tcp, unix = settings.listen
    assert tcp.is_loopback
    assert unix.path.parent == Path("/run", *values("RuntimeDirectory"))
    assert int(*values("TimeoutStopSec")) > settings.shutdown_grace_seconds + 2


@pytest.mark.usefixtures("daemon")  # It fills the kernel cache, which is slow under strace.
def test_the_sandbox_allows_every_system_call_that_the_daemon_makes(tmp_path):
    allowed = allowed_system_calls()
    trace = trace_a_life(tmp_path)
    made = set(re.findall(r"^\d+ +(\w+)\(", trace, re.MULTILINE))
    assert {"memfd_create", "sched_setaffinity"} <= made
    assert made - allowed == set()
    families = set(re.findall(r" socket\((\w+)", trace))
    assert families <= set(values("RestrictAddressFamilies")[0].split())
    assert re.search(r"mprotect\(.*PROT_EXEC", trace)
    assert not values("MemoryDenyWriteExecute")
