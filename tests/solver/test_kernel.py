"""How the kernel runs: its arithmetic, instructions, memory, threads, cache and statistics."""

import os
import platform
import re
import subprocess
import sys
import threading
from collections import Counter
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

import relayd
from relayd import Status
from relayd.model import solver_counters
from relayd.model.arguments import make_slot
from relayd.model.slot import FIGURE_ROWS, FIGURES, GAP, MARGIN, POWER, STATUS
from relayd.server.config.memory_budget import COMPILE_MEMORY_BYTES
from relayd.solver.library import solve_slot
from relayd.solver.reduced import descent
from relayd.solver.reduced.algebra import Vector
from relayd.solver.reduced.problem import Constraint, Geometry, Problem
from relayd.study.channels import family
from tests.support.fence import at_the_end_of_memory
from tests.support.needs import ROOT
from tests.support.scenarios import assert_same_solution, paper_scenario


def count_iteration():
    """Run the kernel's own source on numbers that count what is done to them."""
    counts = Counter()

    class Counting(np.ndarray):
        def __array_ufunc__(self, ufunc, method, *inputs, **keywords):
            counts[ufunc.__name__] += 1
            return getattr(ufunc, method)(*map(np.asarray, inputs), **keywords).view(Counting)

        def __array_function__(self, function, types, arguments, keywords):
            return function(*map(np.asarray, arguments), **keywords).view(Counting)

    def numbers(*values):
        return (np.array([value]).view(Counting) for value in values)

    problem = Problem(
        Geometry(*numbers(0.6, 0.8, 40, 30, 0.6, 0.8)),
        Constraint(*numbers(1, 0.5)),
        Constraint(*numbers(2, 0.3)),
    )
    point = Vector(*numbers(0.1, 0.2))
    axes = descent.metric_axes(problem)
    best = descent.Iterate(point.x, point, point)
    state = descent.State(point, point, point, point, point.x, best)
    counts.clear()
    descent.cg_iteration(problem, axes, state, False)
    return counts


def test_an_iteration_has_the_operations_that_the_docs_state():
    # Every operation counts as a whole one, even an addition that fuses with its multiplication.
    counts = count_iteration()
    page = " ".join((ROOT / "docs/algorithm.md").read_text().split())
    stated = re.search(r"(\d+) multiplications,? and (\d+) operations", page)
    assert stated, "docs/algorithm.md no longer states the counts in these words"
    assert (counts["multiply"], counts.total()) == (int(stated[1]), int(stated[2]))
    assert counts.total() <= 300  # the paper's figure


def run_python(code, **environment):
    return subprocess.run(
        [sys.executable, *code],
        env=os.environ | environment,
        cwd=ROOT,
        capture_output=True,
        text=True,
    )


ASSEMBLY = """
import re
from relayd.solver.slots.kernel import KERNEL
print(re.search(r"VmHWM:\\s*(\\d+) kB", open("/proc/self/status").read())[1])
text = KERNEL._library.get_asm_str()
# These work once for each plan or slot, so they have no rows to put side by side.
per_pass = "_ZN6relayd6solver(10allocation(10assessment|7weights|10load_model|9admission)|5slots)"
per_row = "".join(each for each in text.split(".type\\t") if not re.match(per_pass, each))
for kind in "ps":
    print(len(re.findall(rf"\\tv?(?:fn?m(?:add|sub)\\d+|mul|div|sqrt){kind}d\\t", per_row)))
# Numba's C wrapper has one NRT_Free, for an exception that the kernel never raises.
print("%zmm" in text, bool(re.search("NRT_(?!Free)", text)))
"""
on_x86 = pytest.mark.skipif(platform.machine() != "x86_64", reason="reads x86-64 assembly")


@on_x86
@pytest.mark.slow
@pytest.mark.parametrize("cpu", ["host", "x86-64-v3", "x86-64"])
def test_the_code_is_vectorised_and_right_on_each_cpu(cpu, tmp_path):
    environment = {"RELAYD_CACHE_DIR": str(tmp_path)}
    if cpu != "host":
        environment |= {"NUMBA_CPU_NAME": cpu, "NUMBA_CPU_FEATURES": ""}
    result = run_python(["-c", ASSEMBLY], **environment)
    peak_kib, packed, scalar, uses_avx512, allocates = result.stdout.split()
    # The daemon tells operators that this much is enough.
    assert 1024 * int(peak_kib) < COMPILE_MEMORY_BYTES
    assert int(packed) > 30 * int(scalar)
    assert allocates == "False"
    if cpu != "host":
        assert uses_avx512 == "False"
        tests = [
            f"tests/solver/test_{name}.py" for name in ("delivery", "invariance", "optimality")
        ]
        skipped = "not accuracy_on and not semidefinite and not arbitrary"
        result = run_python(["-m", "pytest", "-q", "-x", "-k", skipped, *tests], **environment)
        assert result.returncode == 0, result.stdout


def test_the_gil_is_released():
    """With a switch interval this long, the other thread runs only if the kernel lets it."""
    slot, _ = make_slot(*paper_scenario(100_000, csi_error=0.05))
    inside = False
    seen = []
    go = threading.Event()
    watcher = threading.Thread(target=lambda: (go.wait(), seen.append(inside)))
    interval = sys.getswitchinterval()
    watcher.start()
    sys.setswitchinterval(1000)
    try:
        go.set()
        inside = True
        solve_slot(slot)
        inside = False
    finally:
        sys.setswitchinterval(interval)
    watcher.join()
    assert seen == [True]


def test_threads_share_nothing():
    scenarios = [family("wide", 5000, seed) for seed in range(8)]
    with ThreadPoolExecutor(4) as pool:
        solutions = list(pool.map(lambda scenario: relayd.solve(*scenario), scenarios))
    for scenario, solution in zip(scenarios, solutions, strict=True):
        assert_same_solution(solution, relayd.solve(*scenario))


@pytest.mark.parametrize("matrix_format", ["complex64", "complex128", "q15"])
@pytest.mark.parametrize(("rows", "antennas"), [(1, 1), (3, 5), (17, 3), (15, 4)])
def test_nothing_past_the_last_row_is_touched(rows, antennas, matrix_format, monkeypatch):
    options = {"return_gains": True, "active": np.ones(rows), "max_slot_power_watts": 50}
    options |= {"max_power_watts": np.full(rows, 30.0), "matrix_format": matrix_format}
    slot, _ = make_slot(*family("paper", rows, antennas=antennas), **options)
    expected = solve_slot(slot)
    fenced = slot._replace(arrays={i: at_the_end_of_memory(a) for i, a in slot.arrays.items()})
    outputs = {i: at_the_end_of_memory(np.zeros_like(array)) for i, array in expected.items()}
    monkeypatch.setattr("relayd.solver.library.empty_answer", lambda _: outputs)
    actual = solve_slot(fenced, solver_counters=solver_counters.new_solver_counters())
    for index in expected.keys() - FIGURE_ROWS.keys():
        np.testing.assert_array_equal(actual[index], expected[index])


def test_the_counters_match_the_answer():
    options = {"max_power_watts": 300, "best_effort": True, "max_slot_power_watts": 1e5}
    slot, _ = make_slot(*family("wide", 1001), iterations=1, active=np.arange(1001) % 9, **options)
    counts = solver_counters.new_solver_counters()
    for _ in range(2):
        answer = solve_slot(slot, solver_counters=counts)
    np.testing.assert_array_equal(counts["rows"][0], 2 * np.bincount(answer[STATUS]))
    assert counts["solve_seconds"]["counts"].sum() == 2
    ok = answer[STATUS] == Status.OK
    served = ok | (answer[STATUS] == Status.BEST_EFFORT)
    for name, bounds, values in (
        ("power_watts", solver_counters.POWER_BOUNDS_WATTS, answer[FIGURES][POWER, served]),
        ("margin_db", solver_counters.MARGIN_BOUNDS_DB, answer[FIGURES][MARGIN, served]),
        ("gap_db", solver_counters.GAP_BOUNDS_DB, answer[FIGURES][GAP, ok]),
    ):
        expected = np.bincount(np.searchsorted(bounds, values), minlength=len(bounds) + 1)
        np.testing.assert_array_equal(counts[name]["counts"][0], 2 * expected)
        assert counts[name]["sum"][0] == pytest.approx(2 * values.sum())
