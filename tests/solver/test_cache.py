"""The disk cache, exercised on a small function so that each start is quick."""

import os
import platform
import re
import shutil
import subprocess
import sys

import pytest

from relayd.jit.cache import compiled_modules
from relayd.jit.llvm import PORTABLE_CPU
from tests.support.needs import ROOT

pytestmark = pytest.mark.slow

SOLVER = """
from numba import njit
from relayd.jit.cache import compile_cached
from relayd.solver.constant import constant

def adding(offset):
    def answer():
        return constant() + offset
    return compile_cached(njit, "int64()", answer)

function, sibling = adding(0), adding(10)
"""
CALLEE = "from relayd.jit.llvm import inlined\n@inlined\ndef constant():\n    return {}\n"
LIBRARY = """
from relayd.solver import function, sibling
assert sibling() == function() + 10
print(function(), "compiled" if function.stats.cache_misses else "loaded")
"""
DAEMON = f"""
import logging
from relayd.server.process.warm_up import compile_in_child
logging.basicConfig(level="INFO")
compile_in_child(with_lane=True)
{LIBRARY}"""
COMMAND = "import sys, relayd.cli; print('status', relayd.cli.main(['compile']))"
# Every write to a file fails, in children too, as on a full disk.
FULL_DISK = "import resource; resource.setrlimit(resource.RLIMIT_FSIZE, (0, 0))\n"
NOTICE = "relayd is compiling for this CPU, which can take a minute; later runs load the result\n"


@pytest.fixture
def start(tmp_path):
    """Run a program on a copy of relayd whose only compiled code is SOLVER."""
    shutil.copytree(ROOT / "relayd", tmp_path / "relayd")
    for name in compiled_modules():
        path = tmp_path / name.replace(".", "/")
        (path / "__init__.py" if path.is_dir() else path.with_suffix(".py")).write_text("")
    (tmp_path / "relayd/solver/__init__.py").write_text(SOLVER)
    (tmp_path / "relayd/solver/constant.py").write_text(CALLEE.format(1))

    def run(program=LIBRARY, place=tmp_path, **environment):
        environment = os.environ | {"RELAYD_CACHE_DIR": str(tmp_path / "cache")} | environment
        command = [sys.executable, "-B", "-c", program]
        result = subprocess.run(command, env=environment, cwd=place, capture_output=True, text=True)
        return result.stdout.strip(), result.stderr

    return run


def test_an_edit_to_a_callee_or_another_cpu_compiles_again_and_says_so(start, tmp_path):
    assert [start(), start()] == [("1 compiled", NOTICE), ("1 loaded", "")]
    assert start(NUMBA_CPU_NAME="generic") == ("1 compiled", NOTICE)
    (tmp_path / "relayd/solver/constant.py").write_text(CALLEE.format(2))
    assert start() == ("2 compiled", NOTICE)


def test_an_edit_to_a_comment_compiles_nothing_but_one_to_a_string_does(start, tmp_path):
    callee = tmp_path / "relayd/solver/constant.py"
    plain = CALLEE.format('len("a # b")')
    callee.write_text(plain)
    assert start() == ("5 compiled", NOTICE)
    commented = plain.replace("():\n", '():  # why\n    """What."""\n    # How.\n')
    callee.write_text(f'"""A module.\n\nWith "quotes".\n"""\n\n{commented}\n')
    assert start() == ("5 loaded", "")
    callee.write_text(plain.replace("# b", "# bc"))
    assert start() == ("6 compiled", NOTICE)


def test_importing_the_mathematics_compiles_nothing():
    program = "import sys, relayd.solver.reduced.robust; print(*sys.modules)"
    modules = subprocess.check_output([sys.executable, "-c", program], cwd=ROOT, text=True).split()
    assert "relayd.solver.reduced.search" in modules
    assert not set(compiled_modules()) & set(modules)


def test_the_command_fills_the_cache_for_every_copy_of_the_release(start, tmp_path):
    output, log = start(COMMAND)
    assert re.fullmatch(f"compiling into {tmp_path}/cache/.*\n.* compiled\nstatus 0", output), log
    shutil.copytree(tmp_path / "relayd", tmp_path / "other/relayd", copy_function=shutil.copy)
    assert start(FULL_DISK + DAEMON, tmp_path / "other") == ("1 loaded", "")


def test_two_releases_share_a_cache_and_neither_compiles_in_its_daemon(start, tmp_path):
    other = tmp_path / "other"
    shutil.copytree(tmp_path / "relayd", other / "relayd")
    (other / "relayd/solver/constant.py").write_text(CALLEE.format(2))
    start()
    output, log = start(DAEMON, other)
    assert (output, log.count("compiling")) == ("2 loaded", 1)
    assert [start(DAEMON), start(DAEMON, other)] == [("1 loaded", ""), ("2 loaded", "")]


@pytest.mark.parametrize(
    "words",
    [
        "-c __import__('relayd').solve",
        "-m relayd solve --h1 1,2 --h2 2,1j --tx-power-watts 1 --noise-watts 1 "
        "--relay-noise-watts 1 --sinr-target-db 0",
    ],
    ids=["library", "command"],
)
def test_the_first_real_solve_says_that_it_compiles_before_it_does(tmp_path, words):
    cold = os.environ | {"RELAYD_CACHE_DIR": str(tmp_path)}
    command = [sys.executable, *words.split()]
    with subprocess.Popen(command, env=cold, cwd=ROOT, stderr=subprocess.PIPE, text=True) as solve:
        first_line = solve.stderr.readline()
        solve.kill()
    assert first_line == NOTICE
    assert not list(tmp_path.glob("*/*"))


def test_a_local_solve_on_a_full_disk_answers_and_warns_once(start):
    output, log = start(FULL_DISK + LIBRARY)
    assert output == "1 compiled"
    assert re.fullmatch(f"{NOTICE}compiling at every start; .*File too large\n", log)


def test_the_command_fails_at_once_if_it_can_keep_nothing(start):
    output, log = start(FULL_DISK + COMMAND)
    assert output == "status 1"
    assert re.fullmatch("relayd compile: .*RELAYD_CACHE_DIR.*File too large\n", log)


def test_the_command_knows_every_module_that_compiles():
    program = """
import gc, importlib, pkgutil, sys, relayd
from relayd.jit import cache, numba_internals
def count():
    return sum(type(item) is numba_internals.FunctionCache for item in gc.get_objects())
for name in cache.compiled_modules():
    importlib.import_module(name)
print(count())
for module in pkgutil.walk_packages(relayd.__path__, "relayd."):
    if module.name != "relayd.__main__":
        importlib.import_module(module.name)
print(count())
"""
    known, every = subprocess.check_output([sys.executable, "-c", program], cwd=ROOT).split()
    assert int(known) == int(every) > 0


def test_the_fingerprint_covers_every_module_that_kernels_import():
    program = """
import importlib, sys
from relayd.jit import cache
for name in cache.compiled_modules():
    importlib.import_module(name)
print(*{name for name in sys.modules if name.startswith("relayd.")} - set(cache.sources()))
"""
    assert subprocess.check_output([sys.executable, "-c", program], cwd=ROOT).split() == []


def test_a_damaged_entry_is_replaced_and_not_in_the_daemon(start, tmp_path):
    start()
    cut, flipped = tmp_path.glob("cache/*/*")
    cut.write_bytes(cut.read_bytes()[:40])
    content = bytearray(flipped.read_bytes())
    content[len(content) // 2] ^= 1
    flipped.write_bytes(content)
    output, log = start(DAEMON)
    assert output == "1 loaded"
    assert "discarding the kernel cache" in log
    assert start() == ("1 loaded", "")


@pytest.mark.parametrize("fault", ["full disk", "no directory"])
def test_with_nowhere_to_write_one_child_compiles_for_the_daemon(start, tmp_path, fault):
    if fault == "no directory":
        (tmp_path / "cache").touch()
    output, log = start(FULL_DISK * (fault == "full disk") + DAEMON)
    assert output == "1 loaded"
    assert log.count("compiling for this CPU") == log.count("set RELAYD_CACHE_DIR") == 1
    assert not list(tmp_path.glob("cache/*/*"))


def test_the_daemon_compiles_if_it_can_start_no_child(start):
    output, log = start("import sys; sys.executable = '/nonexistent'" + DAEMON)
    assert output == "1 compiled"
    assert "its child could not" in log


@pytest.mark.parametrize("writer", ["anyone", "another user"])
def test_entries_that_others_can_write_are_not_loaded_and_cost_one_child(start, tmp_path, writer):
    start()
    [directory] = (tmp_path / "cache").iterdir()
    if writer == "anyone":
        directory.chmod(0o777)
    elif os.geteuid() == 0:
        os.chown(directory, 10001, -1)
    stranger = "import os; os.geteuid = lambda: 2**31" * (writer == "another user")
    output, log = start(stranger + DAEMON)
    assert output == "1 loaded"
    assert log.count("compiling for this CPU") == log.count("another user can write") == 1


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


@pytest.mark.skipif(not PORTABLE_CPU, reason="the image carries nothing for this CPU")
def test_carried_kernels_need_no_cache_and_serve_no_lesser_cpu(start, tmp_path):
    carried = str(tmp_path / "relayd/kernels")
    start(COMMAND, RELAYD_CACHE_DIR=carried, NUMBA_CPU_NAME=PORTABLE_CPU[0], NUMBA_CPU_FEATURES="")
    assert start(DAEMON) == ("1 loaded", "")
    assert not (tmp_path / "cache").exists()
    if platform.machine() == "x86_64":
        assert start(NUMBA_ENABLE_AVX="0") == ("1 compiled", NOTICE)


V3 = "+cx16,+sahf,+popcnt,+sse4.2,+avx,+avx2,+bmi,+bmi2,+f16c,+fma,+lzcnt,+movbe,+xsave"


@pytest.mark.skipif(platform.machine() != "x86_64", reason="names x86-64 features")
@pytest.mark.parametrize(
    ("name", "features", "expected"),
    [
        ("", f"{V3},+avx512f,+avx512bw,+avx512cd,+avx512dq,+avx512vl", "('x86-64-v4', '') 16"),
        ("", f"{V3},+avx512f,-avx512bw,+avx512cd,-avx512dq,-avx512vl", "('x86-64-v3', '') 8"),
        ("", V3.replace("+fma", "-fma"), "None 8"),
        ("x86-64-v4", "", "None 16"),
    ],
)
def test_a_cpu_gets_the_best_level_that_it_wholly_meets(start, name, features, expected):
    program = "from relayd.jit.llvm import *; print(PORTABLE_CPU, WIDTH)"
    assert start(program, NUMBA_CPU_NAME=name, NUMBA_CPU_FEATURES=features) == (expected, "")


@pytest.mark.parametrize("name", ["solve", "Lane"])
def test_the_library_names_the_variable_that_stops_compiling(start, name):
    _, log = start(f"import relayd; relayd.{name}", ROOT, NUMBA_DISABLE_JIT="1")
    assert log.endswith("ValueError: relayd cannot run uncompiled: unset NUMBA_DISABLE_JIT\n")
