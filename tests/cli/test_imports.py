"""Commands load only what they use, and say how to install what is missing."""

import subprocess
import sys

import pytest

from relayd.cli import COMMANDS
from tests.captures.files import channels, save_mat, save_mat73, save_npz
from tests.support.commands import run_relayd

FLAGS = ["--tx-power-watts=1", "--noise-watts=1", "--relay-noise-watts=1", "--sinr-target-db=0"]
H1, H2 = channels(100, 2)


def imported_by(*words):
    command = [sys.executable, "-X", "importtime", "-m", "relayd", *map(str, words)]
    done = subprocess.run(command, capture_output=True, text=True, check=True)
    packages = {line.rpartition("|")[2].strip().split(".")[0] for line in done.stderr.splitlines()}
    assert "relayd" in packages
    return packages


@pytest.mark.parametrize("words", [[], *([name] for name in COMMANDS)], ids=["relayd", *COMMANDS])
def test_help_loads_neither_numba_nor_an_extra(words):
    assert not imported_by(*words, "--help") & {"numba", "llvmlite", "scipy", "h5py", "matplotlib"}


def test_replay_on_a_daemon_loads_neither_numba_nor_an_extra(tmp_path, daemon):
    words = "replay", save_npz(tmp_path, h1=H1, h2=H2), *FLAGS, "--output", tmp_path / "out.csv"
    packages = imported_by(*words, "--daemon", daemon.address)
    assert "grpc" in packages
    assert not packages & {"numba", "scipy", "h5py", "matplotlib"}


@pytest.mark.parametrize(
    ("save", "words", "module", "extra"),
    [
        (save_mat, [], "scipy.io.matlab", "mat"),
        (save_mat73, [], "h5py", "mat"),
        (save_npz, ["--output", "out.mat"], "scipy.io", "mat"),
        (save_npz, ["--output", "out.npz", "--plot", "out.png"], "matplotlib", "plot"),
        (None, ["--figures", "out"], "matplotlib", "plot"),
    ],
)
def test_a_missing_extra_is_named_before_any_work(
    tmp_path, monkeypatch, save, words, module, extra
):
    command = ["replay", save(tmp_path, h1=H1, h2=H2), *FLAGS] if save else ["study"]
    monkeypatch.chdir(tmp_path)
    monkeypatch.setitem(sys.modules, module, None)
    code, out, err = run_relayd(*command, *words)
    assert (code, out) == (2, "")
    assert f"pip install '.[{extra}]'" in err
    assert not list(tmp_path.glob("out*"))
