"""What was written against a release, or stored by it, works with the working tree.

Each release is taken from git history, and runs in processes of its own.
"""

import json
import os
import re
import subprocess
import sys
import tempfile
from pathlib import Path

import grpc
import numpy as np
import pytest
import scipy.io

import relayd
from relayd.server.process.spawn import spawn_daemon
from tests.lane.test_c_client import REAL_RADIO, build, offer, output
from tests.lane.test_time_limit import MAXIMIZING_CLIENT
from tests.support.commands import run_relayd
from tests.support.needs import ROOT, missing, need_tool
from tests.support.scenarios import paper_scenario

RELEASES = {"1.0.0": "a365c92", "1.1.0": "3f951ef", "1.2.0": "9abbe9f"}
FIRST = "1.0.0"
LATER_FIELDS = (
    *("downlink", "relay_noise_covariance", "max_antenna_power_watts"),
    *("slot_policy", "robust_method"),
)
VALUES = ["--tx-power-watts=10", "--noise-watts=1", "--relay-noise-watts=1", "--sinr-target-db=10"]
# The working directory comes first in a child's path, unless this is set.
ISOLATED = {"PYTHONSAFEPATH": "1"}


@pytest.fixture(scope="module", params=RELEASES)
def release(request, tmp_path_factory):
    folder = tmp_path_factory.mktemp("release") / request.param
    folder.mkdir()
    commit = RELEASES[request.param]
    archive = subprocess.run([need_tool("git"), "archive", commit], cwd=ROOT, capture_output=True)
    if archive.returncode:
        missing(f"git history does not hold the release {commit}")
    subprocess.run(["tar", "-x", "-C", folder], input=archive.stdout, check=True)
    assert python(folder, "-c", "import relayd; print(relayd.__file__)").startswith(str(folder))
    return folder


def environment(release):
    # Later releases share the user's cache, where each has a directory, and so compile only once.
    cache = {"RELAYD_CACHE_DIR": str(release / "cache")} if release.name == FIRST else {}
    return ISOLATED | cache | {"PYTHONPATH": str(release)}


def python(release, *words):
    command, variables = [sys.executable, *map(str, words)], os.environ | environment(release)
    done = subprocess.run(command, env=variables, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return done.stdout


def daemon_with_lane(**keywords):
    with (
        tempfile.TemporaryDirectory() as directory,
        spawn_daemon("--lane-directory", directory, **keywords) as running,
    ):
        yield running


@pytest.fixture(scope="module")
def today():
    yield from daemon_with_lane()


@pytest.fixture(scope="module")
def released(release):
    yield from daemon_with_lane(environment=environment(release))


def test_the_proto(release):
    buf = Path(sys.executable).with_name("buf")
    subprocess.run([buf, "breaking", ROOT / "proto", "--against", release / "proto"], check=True)


def test_the_c_example_with_either_header(release, today, released, tmp_path):
    example = release / "examples" / "lane" / "controller.c"
    for include, daemon in ((release, today), (ROOT, today), (ROOT, released)):
        program = build(tmp_path, example, "cc", f"-iquote{include}/include")
        assert output(program, offer(daemon)).endswith(" 0 wrong\n")


EVERY_TRANSPORT = """
import sys, numpy as np, relayd
pairs = np.random.default_rng(0).integers(-999, 999, (2, 50, 4, 2))
terminals = [relayd.Terminal(h, 10, np.linspace(1, 2, 50), 10, 0.01, 0.002) for h in pairs]
options = dict(method="exact", iterations=9, active=np.arange(50) % 7, max_power_watts=3.0,
    max_slot_power_watts=30, robust_method="scale", ignore_echo=True, matrix_format="q15",
    return_gains=True)
with relayd.Client(sys.argv[1], timeout_seconds=60) as client:
    for caller in (client, client.stream(), client.lane(max_rows=50, max_antennas=4)):
        s = caller.solve(*terminals, 1, **options)
        gain = np.einsum("ri,rij,rj->r", pairs[0] @ [1, 1j], s.complex_matrix(), pairs[1] @ [1, 1j])
        np.testing.assert_allclose(s.gains[:, 0, 1], gain * 0.002**2, 1e-9)
        print(*s.status, *s.power_watts, *s.sinr1_db)
"""


def test_clients_and_daemons_of_either_age(release, today, released):
    def answers(client, daemon):
        lines = python(client, "-c", EVERY_TRANSPORT, daemon.address)
        return np.loadtxt(lines.splitlines())

    expected = answers(release, released)
    assert len(set(expected[0, :50])) >= 4
    np.testing.assert_allclose(answers(release, today), expected, 2e-3)
    np.testing.assert_array_equal(answers(ROOT, released), expected)
    python(release, release / "examples" / "python" / "controller.py", today.address)


def solve_with(caller, name):
    """A slot that uses one of the fields that came after the first release."""
    first, second, _ = paper_scenario(3)
    options = {
        "downlink": {},
        "relay_noise_covariance": {"relay_noise_watts": None, name: np.diag([1, 2, 1, 0.5])},
        "max_antenna_power_watts": {name: 1e4},
        "slot_policy": {name: "share", "max_slot_power_watts": 1e4},
        "robust_method": {name: "free_sign"},
    }[name]
    if name == "downlink":
        first.downlink = first.channel * [1, 1j, 0.8, -1.1]
    return caller.solve(first, second, **{"relay_noise_watts": 1} | options)


@pytest.mark.parametrize("name", LATER_FIELDS)
def test_a_released_daemon_answers_todays_client_rightly_or_not_at_all(release, released, name):
    expected = solve_with(relayd, name)
    assert (expected.status == relayd.Status.OK).all()
    with (
        relayd.Client(released.address, timeout_seconds=60) as client,
        client.stream() as stream,
        client.lane(max_rows=3, max_antennas=4) as lane,
    ):
        for caller in (client, stream, lane):
            if release.name == FIRST:
                with pytest.raises(relayd.DaemonError, match=name):
                    solve_with(caller, name)
            else:
                solution = solve_with(caller, name)
                np.testing.assert_array_equal(solution.status, expected.status)
                np.testing.assert_allclose(solution.power_watts, expected.power_watts, 1e-5)


@pytest.mark.parametrize("option", [{"slot_policy": "maximize"}, {"time_limit_seconds": 60}])
def test_no_release_answers_maximize_or_a_time_limit_as_something_else(released, option):
    (name,) = option
    with (
        relayd.Client(released.address, timeout_seconds=60) as client,
        client.stream() as stream,
        client.lane(max_rows=3, max_antennas=4) as lane,
    ):
        for caller in (client, stream, lane):
            with pytest.raises(relayd.DaemonError, match=name) as caught:
                caller.solve(*paper_scenario(3), max_slot_power_watts=1e4, **option)
            assert caught.value.code == grpc.StatusCode.UNIMPLEMENTED
            assert (caller.solve(*paper_scenario(3)).status == relayd.Status.OK).all()


def test_nor_from_c(released, tmp_path):
    program = build(tmp_path, MAXIMIZING_CLIENT)
    for words in (("maximize", 9, 0), ("default", 9, 60)):
        assert "the daemon is too old" in output(program, offer(released), *map(str, words))


def test_bench_measures_a_release_but_for_its_floor(released):
    words = "bench", "--daemon", released.address, "--slots", 4, "--rows", 3, "--json"
    outcome = run_relayd(*words, "--timeout-seconds", 60)
    results = json.loads(outcome.out)["results"]
    assert outcome.code == 0, outcome.out
    assert [(each["time_limited"], each["floor_seconds"]) for each in results] == [(0, None)] * 4
    assert "skipping the floor" in outcome.err
    for flag in ("--time-limit-seconds=60", "--slot-policy=maximize"):
        outcome = run_relayd(*words, "--timeout-seconds", 60, "--max-power-watts", 9, flag)
        assert outcome.code == 1
        assert not any(each["statuses"] for each in json.loads(outcome.out)["results"])


def test_and_so_for_todays_c_header(release, released, today, tmp_path):
    program = build(tmp_path, REAL_RADIO)
    printed = output(program, offer(released))
    if release.name == FIRST:
        assert "the daemon is too old" in printed
    else:
        # The last slot has no antenna limit, under which releases may allocate differently.
        old, new = (
            np.loadtxt(text.splitlines()) for text in (printed, output(program, offer(today)))
        )
        np.testing.assert_allclose(old[-1], new[-1], 1e-5)
        assert old[0, 1] <= 0.5


def test_the_metric_names(today, released):
    old, new = (
        {re.sub(r',version="[^"]+"', ",version", name) for name in daemon.scrape()}
        for daemon in (released, today)
    )
    assert old <= new


def test_the_library_and_the_flags(release):
    names = python(release, "-c", "import relayd; print(*relayd.__all__)").split()
    assert set(names) <= set(relayd.__all__)
    for command in re.findall(r"^    (\w+)  ", python(release, "-m", "relayd", "--help"), re.M):
        texts = (
            python(release, "-m", "relayd", command, "--help"),
            run_relayd(command, "--help").out,
        )
        old, new = (set(re.findall(r"^  (?:-\w, )?(--[\w-]+)", text, re.M)) for text in texts)
        assert "--help" in old
        assert old <= new


def test_the_configuration(release, tmp_path):
    shipped, printed = release / "deploy" / "systemd" / "relayd.toml", tmp_path / "printed.toml"
    flags = "--max-power-watts=25", "--method=exact", "--lane-directory=/run/x", "--lane-cpus=0"
    printed.write_text(python(release, "-m", "relayd", "serve", "--check", *flags))
    for path in (shipped, printed):
        old = python(release, "-m", "relayd", "serve", "--check", "--config", path)
        new = run_relayd("serve", "--check", "--config", path).out
        assert len(old.splitlines()) > 10
        assert set(old.splitlines()) <= set(new.splitlines())


def test_json_problems_and_results(release, released, tmp_path):
    manual, problem = (release / "docs" / "commands.md").read_text(), tmp_path / "problem.json"
    problem.write_text(re.search(r"problem.json -->\n```json\n(.*?)```", manual, re.S)[1])
    words = "solve", problem, "--json", "--return-gains"
    old = json.loads(python(release, "-m", "relayd", *words, "--daemon", released.address))
    new = json.loads(run_relayd(*words).out)
    assert (old.pop("status"), old.pop("detail")) == (new["status"], new["detail"])
    for name, value in old.items():
        np.testing.assert_allclose(new[name], value, 1e-5, 1e-6)


def read_results(path):
    if path.suffix == ".csv":
        table = np.genfromtxt(path, dtype=None, delimiter=",", names=True, encoding="utf-8")
        return {name: table[name] for name in table.dtype.names}
    arrays = scipy.io.loadmat(path) if path.suffix == ".mat" else np.load(path)
    return {name: arrays[name] for name in arrays if not name.startswith("__")}


def test_replay_explains_an_outage_on_a_released_daemon(released, tmp_path):
    first, second, _ = paper_scenario(30)
    np.savez(tmp_path / "capture.npz", h1=first.channel, h2=second.channel)
    words = "replay", tmp_path / "capture.npz", *VALUES, "--max-power-watts=5"
    outcome = run_relayd(*words, "--daemon", released.address)
    assert outcome.code == 0, outcome.err
    assert "OVER_POWER_LIMIT, such as row" in outcome.out
    assert "of rows could reach" in outcome.out


@pytest.mark.parametrize("suffix", [".npz", ".mat", ".csv"])
def test_result_files(release, released, tmp_path, suffix):
    first, second, _ = paper_scenario(30)
    np.savez(tmp_path / "capture.npz", h1=first.channel, h2=second.channel)
    paths = tmp_path / f"old{suffix}", tmp_path / f"new{suffix}"
    words = "replay", tmp_path / "capture.npz", *VALUES, "--return-gains", "--output"
    python(release, "-m", "relayd", *words, paths[0], "--daemon", released.address)
    assert run_relayd(*words, paths[1]).code == 0
    old, new = map(read_results, paths)
    assert list(old) == list(new)
    for name, array in old.items():
        assert (array.dtype, array.shape) == (new[name].dtype, new[name].shape)
        if name == "status":
            np.testing.assert_array_equal(new[name], array)
        else:
            np.testing.assert_allclose(new[name], array, 1e-5, 1e-5)
