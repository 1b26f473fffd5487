"""The procedure of docs/deployment.md, run as it is written. benchmarks/upgrade.py times it."""

import os
import re
import signal
import subprocess
import sys
from pathlib import Path

import grpc
import pytest

import relayd
from relayd.server.config.sources import load_settings
from relayd.server.process.spawn import spawn_daemon
from relayd.study.channels import fading_slots
from tests.deploy.test_systemd import UNIT, values
from tests.support.daemon import PATIENCE, wait_until
from tests.support.needs import ROOT

PAGE = (ROOT / "docs" / "deployment.md").read_text(encoding="utf-8")
SLOT = next(fading_slots(20))


def documented_commands(folder):
    block = re.search(r"test_upgrade\.py.*\n```console\n((?:\$ .*\n)+)", PAGE)[1]
    return re.sub(r"^\$ ", "", block, flags=re.M).replace("/run/relayd", str(folder))


@pytest.mark.usefixtures("daemon")  # It fills the kernel cache.
def test_a_stream_and_a_lane_each_find_the_new_daemon_at_the_first_attempt(tmp_path):
    link = tmp_path / "current.sock"
    link.symlink_to("old.sock")
    expected = relayd.solve(*SLOT).matrix
    with (
        spawn_daemon("--listen", f"unix:{tmp_path}/old.sock", "--lane-directory", tmp_path) as old,
        relayd.Client(f"unix:{link}", timeout_seconds=PATIENCE) as one,
        relayd.Client(f"unix:{link}", timeout_seconds=PATIENCE) as other,
    ):
        openers = {"stream": one.stream, "lane": lambda: other.lane(max_rows=20, max_antennas=4)}
        opened = {name: open_new() for name, open_new in openers.items()}
        moves = []

        def all_have_moved():
            assert shell.poll() is None, "a step failed"
            for name, open_new in openers.items():
                try:
                    assert (opened[name].solve(*SLOT).matrix == expected).all()
                except relayd.DaemonError as error:
                    moves.append((name, error.code))
                    opened[name] = open_new()
            return len(moves) >= len(openers)

        variables = {
            "OLD_PID": str(old.process.pid),
            "PATH": f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}",
        }
        command = ["bash", "-e", "-c", f"{documented_commands(tmp_path)}wait"]
        with subprocess.Popen(command, env=os.environ | variables, start_new_session=True) as shell:
            try:
                wait_until(all_have_moved, "both controllers have moved")
                assert old.process.wait(PATIENCE) == 0
                all_have_moved()
            finally:
                os.killpg(shell.pid, signal.SIGKILL)
    assert sorted(moves) == [(name, grpc.StatusCode.UNAVAILABLE) for name in sorted(openers)]


def test_the_unit_points_the_documented_link_at_its_own_socket():
    (command,) = values("ExecStartPost")
    *_, target, link = command.split()
    _, own = load_settings({"config": str(UNIT.with_name("relayd.toml"))}, {}).listen
    assert Path(link).parent / target == own.path
    assert f"ln -sfn standby.sock {link}\n" in PAGE
