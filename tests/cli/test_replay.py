import csv
import re

import matplotlib.image
import numpy as np
import pytest
import scipy.io

import relayd
from relayd import Status, Terminal
from relayd.cli.replay.plot import draw_power
from relayd.server.process.spawn import spawn_daemon
from tests.captures.files import channels, save_mat, save_npz
from tests.support import physics
from tests.support.commands import run_relayd
from tests.support.needs import CAPTURES, need_capture
from tests.support.radios import real_radio, solve
from tests.support.scenarios import select

FLAGS = ["--tx-power-watts", 1, "--noise-watts", 0.01, "--relay-noise-watts", 0.01]
FLAGS += ["--sinr-target-db", 10]
H1, H2 = channels(120, 4)
H1[1] = 0
H1[2] = np.nan
OCCUPIED = np.arange(120) % 30 != 0


@pytest.fixture
def capture(tmp_path):
    return save_npz(tmp_path, h1=H1, h2=H2, occupied=OCCUPIED, n_subcarriers=30)


def scenario(h1=H1, h2=H2, **extra):
    return Terminal(h1, 1, 0.01, 10, **extra), Terminal(h2, 1, 0.01, 10, **extra), 0.01


def replay(path, folder, *words):
    code, out, err = run_relayd("replay", path, *FLAGS, "--output", folder / "out.npz", *words)
    assert code == 0, err
    with np.load(folder / "out.npz") as arrays:
        return dict(arrays), out


UNEVEN_LIMITS = "--max-antenna-power-watts", "0.01,0.1,0.1,1", "--slot-policy", "maximize"


def cut_short_with_no_time():
    """For each row, whether the library cuts its frame short under UNEVEN_LIMITS."""
    options = {"max_antenna_power_watts": [0.01, 0.1, 0.1, 1], "slot_policy": "maximize"}
    frames = (
        relayd.solve(*scenario(h1, h2), active=active, time_limit_seconds=1e-9, **options)
        for h1, h2, active in zip(*(np.split(each, 4) for each in (H1, H2, OCCUPIED)), strict=True)
    )
    flags = np.repeat([frame.is_time_limited for frame in frames], 30)
    assert flags.any()
    return flags.tolist()


def test_results_say_which_frames_were_cut_short_only_under_a_time_limit(capture, tmp_path, daemon):
    for place in ((), ("--daemon", daemon.address)):
        free, ample, hurried = (
            replay(capture, tmp_path, *UNEVEN_LIMITS, *place, *words)[0]
            for words in ((), ("--time-limit-seconds", 60), ("--time-limit-seconds", 1e-9))
        )
        assert ample.pop("is_time_limited").tolist() == [False] * 120
        np.testing.assert_equal(ample, free)
        assert hurried["is_time_limited"].tolist() == cut_short_with_no_time()


def test_a_time_limit_is_for_one_frame(capture, tmp_path, monkeypatch):
    timed_rows, solve_untraced = [], relayd.solve

    def traced(first, *rest, **options):
        if options.get("time_limit_seconds"):
            timed_rows.append(len(first.channel))
        return solve_untraced(first, *rest, **options)

    monkeypatch.setattr(relayd, "solve", traced)
    replay(capture, tmp_path, "--time-limit-seconds", 60)
    assert timed_rows == [30] * 4


def test_the_reachable_targets_do_not_depend_on_who_chose_maximize(capture, tmp_path):
    def targets(*words):
        return re.search(r"^target .* dB", replay(capture, tmp_path, *words)[1], re.M)[0]

    limits = "--max-slot-power-watts", 0.1, "--slot-policy", "maximize"
    with spawn_daemon(*limits) as daemon:
        assert targets("--daemon", daemon.address) == targets(*limits) == targets()


def test_every_format_of_results_holds_the_time_limits_flag(capture, tmp_path):
    expected = cut_short_with_no_time()
    words = *FLAGS, *UNEVEN_LIMITS, "--time-limit-seconds", 1e-9, "--output"
    for name in ("out.csv", "out.mat"):
        assert run_relayd("replay", capture, *words, tmp_path / name).code == 0
    with (tmp_path / "out.csv").open() as file:
        assert [int(row["is_time_limited"]) for row in csv.DictReader(file)] == expected
    assert scipy.io.loadmat(tmp_path / "out.mat")["is_time_limited"].ravel().tolist() == expected


@pytest.mark.parametrize("name", CAPTURES)
def test_measured_captures_locally_and_on_a_daemon(tmp_path, daemon, name):
    path = need_capture(name)
    with np.load(path) as data:
        h1, h2 = data["h1"], data["h2"]
        occupied = data["occupied"]
    local, _ = replay(path, tmp_path)
    assert " ".join(local) == "status matrix power_watts gap_db sinr1_db sinr2_db"
    np.testing.assert_array_equal(local["status"], np.where(occupied, Status.OK, Status.SKIPPED))
    assert not local["matrix"][~occupied].any()
    served = local["matrix"][occupied], *scenario(h1[occupied], h2[occupied])
    assert physics.sinrs_db(*served).min() >= 10 - 0.001
    np.testing.assert_allclose(physics.power_watts(*served), local["power_watts"][occupied], 1e-4)
    remote, _ = replay(path, tmp_path, "--daemon", daemon.address)
    for key, array in local.items():
        assert (remote[key].shape, remote[key].dtype) == (array.shape, array.dtype)
        np.testing.assert_allclose(remote[key], array, rtol=1e-6, atol=1e-30)


def test_the_summary_agrees_with_the_results(tmp_path, capture):
    results, out = replay(capture, tmp_path)
    assert "120 rows of 4 antennas: 4 frames of 30 subcarriers" in out
    assert "114 OK, 1 INFEASIBLE, 1 INVALID, 4 SKIPPED" in out
    assert "outage  0.87% (1 of 115 " in out
    powers = results["power_watts"][results["status"] == Status.OK]
    printed = [float(watts) for watts in re.findall(r"(\S+) W", out)]
    assert printed == pytest.approx(np.percentile(powers, [5, 50, 95, 99, 100]), rel=1e-5)


def test_each_terminal_has_its_own_values(tmp_path, capture):
    flags = "--terminal1-tx-power-watts", "33dBm", "--terminal2-sinr-target-db", 6
    results, _ = replay(capture, tmp_path, *flags, "--terminal2-noise-watts", 0.03)
    own = Terminal(H1[3], 10**0.3, 0.01, 10), Terminal(H2[3], 1, 0.03, 6), 0.01
    assert physics.sinrs_db(results["matrix"][3], *own) == pytest.approx([10, 6], abs=1e-6)


@pytest.mark.parametrize(
    ("words", "options"),
    [
        ("--method mrr_mrt", {"method": "mrr_mrt"}),
        ("--iterations 1", {"iterations": 1}),
        ("--robust-method scale", {"robust_method": "scale"}),
        ("--ignore-echo", {"ignore_echo": True}),
        ("--max-power-watts 70mW", {"max_power_watts": 0.07}),
        ("--max-power-watts 70mW --best-effort", {"max_power_watts": 0.07, "best_effort": True}),
        ("--matrix-format q15 --return-gains", {"matrix_format": "q15", "return_gains": True}),
    ],
)
def test_options_reach_the_solver(tmp_path, capture, words, options):
    error = 0 if {"method", "iterations"} & options.keys() else 0.05
    results, _ = replay(capture, tmp_path, "--csi-error", error, *words.split())
    problem = scenario(csi_error=error)
    expected = relayd.solve(*problem, active=OCCUPIED, **options)
    assert not np.array_equal(expected.matrix, relayd.solve(*problem, active=OCCUPIED).matrix)
    for name, array in results.items():
        np.testing.assert_allclose(array, getattr(expected, name), rtol=1e-12, atol=1e-12)


def test_sixteen_bit_channels_with_junk_in_unoccupied_rows(tmp_path):
    h1, h2 = np.round(channels(120, 4) * 4096)
    h1[~OCCUPIED] = np.nan
    path = save_npz(tmp_path, h1=h1, h2=h2, occupied=OCCUPIED)
    matrix = replay(path, tmp_path, "--channel-scale", 1 / 4096)[0]["matrix"][OCCUPIED]
    true = scenario(h1[OCCUPIED] / 4096, h2[OCCUPIED] / 4096)
    np.testing.assert_allclose(physics.sinrs_db(matrix, *true).min(axis=0), 10, atol=1e-6)


def test_a_slot_is_a_frame_for_the_flag_and_for_a_daemons_own_limit(tmp_path, capture):
    results, _ = replay(capture, tmp_path, "--max-slot-power-watts", 1)
    sent = np.where(results["status"] == Status.OK, results["power_watts"], 0).reshape(4, 30)
    assert all(0.85 < watts <= 1 for watts in sent.sum(axis=1))
    with spawn_daemon("--max-slot-power-watts", 1) as limited:
        remote, _ = replay(capture, tmp_path, "--daemon", limited.address)
        unframed = save_npz(tmp_path, h1=H1, h2=H2)
        whole = "replay", unframed, *FLAGS, "--daemon", limited.address
        assert "120 rows at a time, not to frames" in run_relayd(*whole).err
        assert "not to frames" not in run_relayd(*whole, "--n-subcarriers", 30).err
    np.testing.assert_array_equal(remote["status"], results["status"])
    code, _, err = run_relayd("replay", unframed, *FLAGS, "--max-slot-power-watts", 1)
    assert (code, "--n-subcarriers" in err) == (2, True)


@pytest.mark.parametrize("shape", [(70_001, 4), (4001, 16), (301, 64)])
def test_more_rows_than_one_request_holds(tmp_path, daemon, shape):
    h1, h2 = channels(*shape)
    results, _ = replay(save_npz(tmp_path, h1=h1, h2=h2), tmp_path, "--daemon", daemon.address)
    np.testing.assert_allclose(
        results["matrix"], relayd.solve(*scenario(h1, h2)).matrix, atol=1e-12
    )


@pytest.mark.parametrize("matrix_format", ["complex64", "complex128", "q15"])
def test_every_output_format_holds_the_same_numbers(tmp_path, capture, matrix_format):
    words = "--matrix-format", matrix_format, "--return-gains"
    results, _ = replay(capture, tmp_path, *words)
    for name in ("out.MAT", "out.csv"):
        assert run_relayd("replay", capture, *FLAGS, *words, "--output", tmp_path / name).code == 0
    matlab = scipy.io.loadmat(tmp_path / "out.MAT", squeeze_me=True)
    with (tmp_path / "out.csv").open() as file:
        table = list(csv.DictReader(file))
    assert [Status[row["status"]] for row in table] == results["status"].tolist()
    for name, array in results.items():
        np.testing.assert_array_equal(matlab[name], array, strict=True)
        if array.ndim > 1:
            entries = array[:, 1, 0] @ [1, 1j] if array.ndim == 4 else array[:, 1, 0]
            parts = [[float(row[f"{name}_1_0_{part}"]) for part in ("re", "im")] for row in table]
            np.testing.assert_array_equal(np.array(parts) @ [1, 1j], entries)
        elif name != "status":
            np.testing.assert_array_equal([float(row[name]) for row in table], array)


def test_a_bad_csv_line_is_reported_and_the_others_are_solved(tmp_path):
    (tmp_path / "a.csv").write_text("h1_0;h2_0\n1+0,5i;2\n1;?\n2i;1\n")
    code, out, err = run_relayd("replay", tmp_path / "a.csv", *FLAGS)
    assert (code, "2 OK, 1 INVALID" in out, "line 3 is INVALID: in h2_0" in err) == (0, True, True)


@pytest.mark.parametrize(
    ("flag", "name", "code", "message"),
    [
        ("--output", "capture.npz", 2, "the capture itself"),
        ("--output", "link.npz", 2, "the capture itself"),
        ("--output", "out.xlsx", 2, "must end in"),
        ("--output", "nowhere/out.npz", 1, "no folder"),
        ("--plot", "out.npz", 2, "must end in"),
    ],
)
def test_a_bad_destination_changes_no_file(tmp_path, capture, flag, name, code, message):
    (tmp_path / "link.npz").symlink_to(capture)
    before = {path: path.read_bytes() for path in tmp_path.iterdir()}
    outcome = run_relayd("replay", capture, *FLAGS, flag, tmp_path / name)
    assert (outcome.code, outcome.out, message in outcome.err) == (code, "", True)
    assert {path: path.read_bytes() for path in tmp_path.iterdir()} == before


def test_progress_goes_to_standard_error_only_on_long_runs(capture, monkeypatch):
    monkeypatch.setattr("relayd.cli.progress.QUIET_SECONDS", 1e6)
    quick = run_relayd("replay", capture, *FLAGS)
    monkeypatch.setattr("relayd.cli.progress.QUIET_SECONDS", 0)
    slow = run_relayd("replay", capture, *FLAGS)
    assert (quick.err, slow.err, slow.out) == ("", "solving   0%\n", quick.out)


def test_the_map_shows_each_frames_power_and_outage():
    solution = relayd.solve(*scenario(), active=OCCUPIED)
    power, outage = (image.get_array() for image in draw_power(solution, 30).axes[0].images)
    assert power[2, 5] == pytest.approx(10 * np.log10(solution.power_watts[65] * 1000))
    assert power.mask.sum() == 6
    assert np.argwhere(~outage.mask).tolist() == [[0, 1]]


@pytest.mark.parametrize("frame", [30, 120])
@pytest.mark.parametrize("target", [10, 99])
def test_a_plot_is_written_even_if_nothing_transmits(tmp_path, capture, frame, target):
    words = "--n-subcarriers", frame, "--sinr-target-db", target, "--plot", tmp_path / "p.png"
    _, out = replay(capture, tmp_path, *words)
    assert ("no row transmits" in out) == (target == 99)
    assert matplotlib.image.imread(tmp_path / "p.png").std() > 0


@pytest.mark.parametrize("matlab", [False, True])
@pytest.mark.parametrize("remote", [False, True])
def test_a_real_radio(tmp_path, daemon, matlab, remote):
    first, second, covariance = radio = real_radio(60)
    arrays = {
        "h1": first.channel,
        "h2": second.channel,
        "d1": first.downlink,
        "d2": second.downlink,
    }
    arrays = {name: array.reshape(2, 30, 4) for name, array in arrays.items()}
    arrays["r"] = covariance.reshape(2, 30, 4, 4)
    if matlab:
        arrays = {name: array.T for name, array in arrays.items()} | {
            "r": arrays["r"].T.swapaxes(0, 1)
        }
    path = (save_mat if matlab else save_npz)(tmp_path, **arrays)
    axes = "antennas,subcarriers,frames" if matlab else "frames,subcarriers,antennas"
    flags = f"""--tx-power-watts 10 --noise-watts 1 --sinr-target-db 10 --axes {axes}
        --g1 d1 --g2 d2 --relay-noise-covariance r
        --max-antenna-power-watts 90,100W,80,50dBm --slot-policy share"""
    words = *flags.split(), *["--daemon", daemon.address] * remote, "--output"
    for name in ("out.npz", "out.csv"):
        code, out, err = run_relayd("replay", path, *words, tmp_path / name)
        assert (code, "BEST_EFFORT, such as row" in out) == (0, True), err
    results, table = (
        np.load(tmp_path / "out.npz"),
        np.genfromtxt(tmp_path / "out.csv", delimiter=",", names=True),
    )
    first.noise_watts = second.noise_watts = 1
    for rows in (slice(30), slice(30, 60)):
        expected = solve(
            select(radio, rows), max_antenna_power_watts=[90, 100, 80, 100], slot_policy="share"
        )
        np.testing.assert_allclose(results["matrix"][rows], expected.matrix, 1e-9)
        np.testing.assert_allclose(
            results["antenna_power_watts"][rows], [expected.antenna_power_watts] * 30
        )
    np.testing.assert_array_equal(
        table["antenna_power_watts_3"], results["antenna_power_watts"][:, 3]
    )
    assert "has no variable 'd3'" in run_relayd("replay", path, *flags.split(), "--g2=d3").err
    assert (
        "a covariance needs (4, 4)"
        in run_relayd("replay", path, *flags.split(), "--relay-noise-covariance=d1").err
    )
