"""The disk cache, exercised on a small function so that each start is quick."""

import os
import shutil
import subprocess
import sys

import pytest

from tests.support.needs import ROOT

PROGRAM = """
from numba import njit
from relayd.jit.cache import compile_cached
from relayd.solver.constant import constant

def answer():
    return constant()

function = compile_cached(njit, "int64()", answer)
print(function(), "loaded" if function.stats.cache_hits else "compiled")
"""
CALLEE = "from relayd.jit.llvm import inlined\n@inlined\ndef constant():\n    return {}\n"


@pytest.fixture
def start(tmp_path):
    shutil.copytree(ROOT / "relayd", tmp_path / "relayd")
    (tmp_path / "relayd/solver/__init__.py").write_text("")
    (tmp_path / "relayd/solver/constant.py").write_text(CALLEE.format(1))
    (tmp_path / "program.py").write_text(PROGRAM)

    def run(**environment):
        environment = os.environ | {"RELAYD_CACHE_DIR": str(tmp_path / "cache")} | environment
        command = [sys.executable, "-B", tmp_path / "program.py"]
        result = subprocess.run(
            command, env=environment, capture_output=True, text=True, check=True
        )
        return result.stdout.strip(), result.stderr

    return run


def test_an_edit_to_a_callee_or_another_cpu_compiles_again(start, tmp_path):
    assert [start(), start()] == [("1 compiled", ""), ("1 loaded", "")]
    assert start(NUMBA_CPU_NAME="generic") == ("1 compiled", "")
    assert start() == ("1 loaded", "")
    (tmp_path / "relayd/solver/constant.py").write_text(CALLEE.format(2))
    assert start() == ("2 compiled", "")


@pytest.mark.parametrize("suffix", ["nbi", "nbc"])
def test_a_damaged_cache_is_replaced(start, tmp_path, suffix):
    start()
    (path,) = tmp_path.glob(f"cache/**/*.{suffix}")
    path.write_bytes(path.read_bytes()[:40])
    output, log = start()
    assert output == "1 compiled"
    assert "discarding the kernel cache" in log
    assert start() == ("1 loaded", "")


def test_no_writable_directory_only_costs_time(start, tmp_path):
    output, log = start(RELAYD_CACHE_DIR=str(tmp_path / "program.py"))
    assert output == "1 compiled"
    assert "RELAYD_CACHE_DIR" in log


def test_a_cache_that_anyone_can_write_is_not_loaded(start, tmp_path):
    start()
    next((tmp_path / "cache").iterdir()).chmod(0o777)
    output, log = start()
    assert output == "1 compiled"
    assert "another user can write" in log


def test_only_its_own_long_unused_directories_are_removed(start, tmp_path):
    old, recent, foreign = (
        tmp_path / "cache" / f"kernels-{name}" for name in ("0" * 32, "1" * 32, "mine")
    )
    for directory in (old, recent, foreign):
        directory.mkdir(parents=True)
    for directory in (old, foreign):
        os.utime(directory, (0, 0))
    start()
    assert [old.exists(), recent.exists(), foreign.exists()] == [False, True, True]
