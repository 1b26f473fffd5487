"""A source ZIP and a git install each give a working `relayd` with no checkout in reach."""

import os
import shutil
import subprocess
import sys
import sysconfig
import venv

import pytest

from tests.support.needs import ROOT, need_tool

PROBLEM = "--h1 2,1j --h2 1,-2 --tx-power-watts 10 --noise-watts 1 --relay-noise-watts 1"


def run(*command, **options):
    done = subprocess.run(command, capture_output=True, text=True, check=False, **options)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


@pytest.fixture
def repository(tmp_path):
    """The working tree's package, committed to a repository of its own."""
    folder, git = tmp_path / "repository", need_tool("git")
    for name in ("relayd", "proto", "include"):
        shutil.copytree(ROOT / name, folder / name, symlinks=True)
    for name in ("pyproject.toml", "README.md", ".gitignore"):
        shutil.copy(ROOT / name, folder)
    identity = ("-c", "user.name=test", "-c", "user.email=test@example.org")
    for words in (("init",), ("add", "."), ("commit", "--no-gpg-sign", "-m", "Test")):
        run(git, *identity, *words, cwd=folder)
    return folder


def test_no_tracked_file_is_a_symbolic_link():
    entries = run(need_tool("git"), "ls-files", "--stage", cwd=ROOT).splitlines()
    assert {entry.split()[0] for entry in entries} == {"100644", "100755"}


@pytest.mark.parametrize("source", ["zip", "git"])
def test_an_install_solves_and_serves(source, repository, tmp_path):
    requirement, home = f"git+{repository.as_uri()}", tmp_path / "environment"
    pip = (sys.executable, "-m", "pip")
    if source == "zip":
        # pip unpacks a link as a file that holds its path, as a clone without links does.
        archive = tmp_path / "source.zip"
        run("git", "archive", "--prefix=relayd/", "--output", archive, "HEAD", cwd=repository)
        run(*pip, "wheel", "--no-deps", "--wheel-dir", tmp_path, archive)
        (requirement,) = tmp_path.glob("relayd-*.whl")
    venv.create(home)
    run(*pip, "--python", home / "bin/python", "install", "--no-deps", requirement)
    shutil.rmtree(repository)
    # Borrow the dependencies. A directory named in a .pth file has its own .pth files ignored, so
    # the editable checkout stays out of reach.
    (site,) = home.glob("lib/python*/site-packages")
    (site / "dependencies.pth").write_text(sysconfig.get_path("purelib"))
    place = {"cwd": tmp_path, "env": {k: v for k, v in os.environ.items() if k != "PYTHONPATH"}}
    where = run(home / "bin/python", "-c", "import relayd; print(relayd.__file__)", **place)
    assert where.startswith(str(site))
    assert "OK" in run(
        home / "bin/relayd", "solve", *PROBLEM.split(), "--sinr-target-db=3", **place
    )
    written = run(home / "bin/relayd", "interface", ".", **place).split()
    assert len(written) == 2
    for path in written:
        assert (tmp_path / path).read_bytes() == (ROOT / path).read_bytes()
    assert "Scraped" in run(home / "bin/relayd", "demo", "--slots", "3", **place)
