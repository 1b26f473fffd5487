"""What `relayd replay` says when a capture, its name or the machine is awkward."""

import os
import re
import resource
import subprocess
import sys
from xml.etree import ElementTree

import numpy as np
import pytest

import relayd
from tests.captures.files import channels, save_npz
from tests.cli.test_replay import FLAGS, replay, scenario
from tests.support.commands import run_relayd
from tests.support.needs import ROOT

H1, H2 = channels(200, 4)


def test_an_absent_transmitter_is_explained(tmp_path):
    _, out = replay(save_npz(tmp_path, h1=H1, h2=0 * H2), tmp_path)
    assert re.search(r"cause +200 INFEASIBLE.*terminal2.channel is zero.*absent transmitter", out)
    assert "most rows cannot reach any target" in out


@pytest.mark.parametrize("limit", [None, 0.05])
def test_the_target_that_most_rows_could_reach(tmp_path, limit):
    flags = ["--sinr-target-db=27"] + [f"--max-power-watts={limit}"] * bool(limit)
    _, out = replay(save_npz(tmp_path, h1=H1, h2=H2), tmp_path, *flags)
    assert "cannot reach 27 dB" in out
    target = float(re.search(r"99% of rows could reach \S+ dB, 90% (\S+) dB", out)[1])
    first, second, noise = scenario(H1, H2)
    for step, reaches in ((0, True), (0.2, False)):
        first.sinr_target_db = second.sinr_target_db = target + step
        solution = relayd.solve(first, second, noise, max_power_watts=limit)
        assert (np.mean(solution.status == relayd.Status.OK) >= 0.9) == reaches


@pytest.mark.parametrize(
    "name", [os.fsdecode(b"b\xfcro"), "測定", "a\x1b[31m\x07$x^$<&"], ids=ascii
)
@pytest.mark.parametrize("suffix", ["svg", "png", "pdf"])
def test_any_name_can_be_plotted(tmp_path, name, suffix):
    path = save_npz(tmp_path, h1=H1, h2=H2).rename(tmp_path / f"{name}.npz")
    plot = tmp_path / f"plot.{suffix}"
    assert run_relayd("replay", path, *FLAGS, "--plot", plot)[::2] == (0, "")
    if suffix == "svg":
        shown = name.replace("\udcfc", r"\xfc").replace("\x1b", r"\x1b").replace("\x07", r"\x07")
        assert f"{shown}.npz" in ElementTree.parse(plot).getroot().itertext()


def test_an_escape_sequence_stays_text(tmp_path):
    table = tmp_path / "a\x1b[2J.csv"
    table.write_text("h1_0,h2_0,\x1b[2J\n1,2,3\n\x1b[2J,2,3\n")
    for path in (save_npz(tmp_path, **{"\x1b[2J": H1}), table, tmp_path / "\x1b[2J.npz"):
        _, out, err = run_relayd("replay", path, *FLAGS)
        assert r"\x1b[2J" in err
        assert "\x1b" not in out + err


def replay_within(mebibytes, *words):
    def cap():
        resource.setrlimit(resource.RLIMIT_AS, (mebibytes << 20,) * 2)

    command = [sys.executable, "-m", "relayd", "replay", *map(str, (*words, *FLAGS))]
    return subprocess.run(command, cwd=ROOT, preexec_fn=cap, capture_output=True, text=True)


def test_a_large_capture_under_a_memory_cap(tmp_path):
    relayd.solve(*scenario())
    h1, h2 = (np.tile(h, (15_000, 1)) for h in (H1, H2))
    path = save_npz(tmp_path, h1=h1, h2=h2)
    done = replay_within(1200, path, "--output", tmp_path / "out.npz")
    assert (done.returncode, "3000000 OK" in done.stdout) == (0, True), done.stderr
    with np.load(tmp_path / "out.npz") as results:
        expected = relayd.solve(*scenario(H1, H2)).power_watts
        np.testing.assert_array_equal(results["power_watts"][-200:], expected)
    (tmp_path / "out.npz").unlink()

    done = replay_within(1200, path, "--output", tmp_path / "out.mat")
    (line,) = (line for line in done.stderr.splitlines() if not line.endswith("%"))
    assert done.returncode != 0
    assert "there is not enough memory" in line
    assert list(tmp_path.iterdir()) == [path]
    path.unlink()
