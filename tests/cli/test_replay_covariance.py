"""Each row of a capture is solved with its own covariance, however the file orders them."""

import re

import numpy as np
import pytest

import relayd
from relayd import Status
from tests.captures.files import SAVERS, channels, save_mat, save_npz
from tests.cli.test_replay import scenario
from tests.support.commands import run_relayd
from tests.support.radios import interference

FLAGS = "--tx-power-watts=1 --noise-watts=0.01 --sinr-target-db=10 --relay-noise-covariance=r"
# f, y and s are frames, symbols and subcarriers; a and b are antennas.
ROLES = {"f": "frames", "y": "symbols", "s": "subcarriers", "a": "antennas"}


def covariances(*shape):
    rng = np.random.default_rng(2)
    return interference(rng, int(np.prod(shape)), 4, 20, 0.01).reshape(*shape, 4, 4)


def replay(path, *words):
    """The results, and what the command printed."""
    output = path.with_name("out.npz")
    printed = run_relayd("replay", path, *FLAGS.split(), "--output", output, *words)
    assert printed.code == 0, printed.err
    with np.load(output) as arrays:
        return dict(arrays), printed


def assert_solved_with(results, h, covariance):
    expected = relayd.solve(*scenario(*h)[:2], relay_noise_covariance=covariance)
    assert np.mean(expected.status == Status.OK) > 0.9
    np.testing.assert_array_equal(results["matrix"], expected.matrix.reshape(-1, 4, 4))


@pytest.mark.parametrize("save", SAVERS)
@pytest.mark.parametrize(
    ("sizes", "channel_axes", "covariance_axes"),
    [
        *(((6, 1, 6), "sfa", axes) for axes in ("sfab", "absf")),
        *(((6, 1, 6), "fsa", axes) for axes in ("fsab", "abfs")),
        *(((4, 1, 4), "asf", axes) for axes in ("absf", "sfab")),
        ((6, 1, 6), "fas", "fabs"),
        *(((5, 1, 6), "sfa", axes) for axes in ("sab", "fab", "abs", "abf", "fsab")),
        *(((4, 1, 6), "fsa", axes) for axes in ("fab", "abf", "absf")),
        *(((3, 3, 6), "syfa", axes) for axes in ("syfab", "yfab", "sab")),
        ((5, 3, 6), "syfa", "sfab"),
    ],
)
def test_covariances_follow_the_axes(tmp_path, save, sizes, channel_axes, covariance_axes):
    h = channels(*sizes, 4)
    r = covariances(*(n if a in covariance_axes else 1 for a, n in zip("fys", sizes, strict=True)))
    h1, h2 = np.einsum(f"tfysa->t{channel_axes}", h)
    path = save(tmp_path, h1=h1, h2=h2, r=np.einsum(f"fysab->{covariance_axes}", r))
    results, printed = replay(path, "--axes", ",".join(map(ROLES.get, channel_axes)))
    assert_solved_with(results, h, r)
    assert printed.err == ""


@pytest.mark.parametrize("shape", [(5, 6), (1, 6), (5, 1), (1, 1)])
@pytest.mark.parametrize("squeeze", [np.asarray, np.squeeze])
def test_rows_with_a_frame_length(tmp_path, shape, squeeze):
    h = channels(5, 6, 4)
    h1, h2 = h.reshape(2, 30, 4)
    path = save_npz(tmp_path, h1=h1, h2=h2, r=squeeze(covariances(*shape)), n_subcarriers=6)
    assert_solved_with(replay(path)[0], h, covariances(*shape))


def test_as_many_frames_as_subcarriers_need_an_axis_of_length_one(tmp_path):
    h = channels(6, 6, 4)
    path = save_npz(tmp_path, h1=h[0], h2=h[1], r=covariances(6))
    axes = "--axes=frames,subcarriers,antennas"
    code, _, err = run_relayd("replay", path, *FLAGS.split(), axes)
    assert (code, "for each subcarrier or for each frame" in err) == (2, True)
    for shape in ((6, 1), (1, 6)):
        path = save_npz(tmp_path, h1=h[0], h2=h[1], r=covariances(*shape))
        assert_solved_with(replay(path, axes)[0], h, covariances(*shape))


@pytest.mark.parametrize(("save", "warned"), [(save_npz, "sfa"), (save_mat, "fsa")])
@pytest.mark.parametrize("axes", ["sfa", "fsa"])
def test_a_flat_array_warns_where_the_file_would_flatten_otherwise(tmp_path, save, warned, axes):
    h = channels(5, 6, 4)
    h1, h2 = np.einsum(f"tfsa->t{axes}", h)
    path = save(tmp_path, h1=h1, h2=h2, r=covariances(30), occupied=np.ones(30))
    results, printed = replay(path, "--axes", ",".join(map(ROLES.get, axes)))
    assert_solved_with(results, h, covariances(5, 6))
    names = re.findall(r"(\w+) has one axis for all 30 rows", printed.err)
    assert names == (["occupied", "r"] if axes == warned else [])


@pytest.mark.parametrize("save", SAVERS)
@pytest.mark.parametrize("one_row_a_call", [False, True])
def test_the_summary_says_why_rows_are_invalid(tmp_path, daemon, save, one_row_a_call):
    h1, h2 = channels(70, 4)
    r = covariances(70).astype(np.complex64)
    snapshots = channels(10, 4, 3)[0].astype(np.complex64)
    r[:10] = snapshots @ snapshots.conj().swapaxes(1, 2)
    r[20:22, 0, 1] += 1
    h2[30] = np.nan
    path = save(tmp_path, h1=h1, h2=h2, r=r, occupied=np.arange(70) != 0)
    words = ["--daemon", daemon.address, "--n-subcarriers=1"] * one_row_a_call
    results, printed = replay(path, *words)
    assert np.flatnonzero(results["status"] == Status.INVALID).tolist() == [
        *range(1, 10),
        20,
        21,
        30,
    ]
    expected = (
        "invalid 9 of 12, such as row 1: relay_noise_covariance is singular at the precision of",
        "invalid 2 of 12, such as row 20: relay_noise_covariance is not Hermitian",
        "invalid 1 of 12, such as row 30: terminal2.channel holds a value that is not finite",
    )
    assert re.search(".*\n".join(expected), printed.out)


def test_one_singular_covariance_for_the_capture_is_refused(tmp_path):
    h1, h2 = channels(70, 4)
    snapshots = channels(4, 3)[0].astype(np.complex64)
    path = save_npz(tmp_path, h1=h1, h2=h2, r=snapshots @ snapshots.conj().T)
    code, _, err = run_relayd("replay", path, *FLAGS.split())
    assert (code, "singular at the precision of complex64" in err) == (2, True)


@pytest.mark.parametrize("shape", [(), (70,)])
def test_a_dead_antenna_is_left_out_unless_it_has_a_signal(tmp_path, shape):
    live = np.array([True, False, True, True])
    h = channels(70, 4) * live
    h[0, 5, 1] = 1
    r = covariances(*shape) * np.outer(live, live)
    results, printed = replay(save_npz(tmp_path, h1=h[0], h2=h[1], r=r), "--sinr-target-db=18")
    terminals = (relayd.Terminal(each[:, live], 1, 0.01, 18) for each in h)
    expected = relayd.solve(*terminals, relay_noise_covariance=r[..., live, :][..., live])
    expected.status[5] = Status.INVALID
    expected.power_watts[5] = 0
    np.testing.assert_array_equal(results["status"], expected.status)
    np.testing.assert_allclose(results["power_watts"], expected.power_watts, 1e-6)
    assert re.search(r"cause +\d+ INFEASIBLE.*its target must be below", printed.out)
    assert "such as row 5: relay_noise_covariance gives antenna 1 " in printed.out
