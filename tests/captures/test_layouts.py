"""Captures as tools save them: all terminals in one array, a file for each, cells and tables."""

import shlex

import h5py
import numpy as np
import pytest
import scipy.io

from relayd.captures.axes.layout import parse_axes
from relayd.captures.csv.headerless import parse_columns
from tests.captures.files import SAVERS, channels, read, save_mat, save_npz
from tests.captures.test_arrays import H1, H2, assert_channels
from tests.cli.test_replay import FLAGS, replay
from tests.support.commands import run_relayd
from tests.support.needs import ROOT, need_capture

OCTAVE = ROOT / "tests" / "data" / "octave"
GUESS = "it could be"
K = np.arange(1, 211).reshape(70, 3)
OCTAVE_CHANNELS = K + 1j * (K / 8 - 5), 0.5 ** (K % 4) - 1j * K


def saved_npy(folder, name, array):
    np.save(folder / name, array)
    return folder / f"{name}.npy"


def offered_flags(*paths, label="most likely"):
    code, _, err = run_relayd("replay", *paths, *FLAGS)
    assert code == 2
    assert ("most likely" in err) == (label == "most likely")
    return shlex.split(err.partition(f"{label}: ")[2].splitlines()[0]), err


def test_ubilocate_gives_the_results_of_its_converted_copy(tmp_path):
    converted = need_capture("ubilocate_ac86u_m4_calibrated_nan.npz")
    original = need_capture("../captures/ubilocate_streams.mat")
    flags, err = offered_flags(original)
    assert "csi_data (10, 256, 4, 4) complex" in err
    assert flags[2:] == ["--axes", "frames,subcarriers,antennas,terminals", "--terminals", "0,1"]
    (expected, _), (results, _) = (
        replay(converted, tmp_path),
        replay(original, tmp_path, *flags[2:]),
    )
    occupied = np.load(converted)["occupied"]
    np.testing.assert_array_equal(results["status"][occupied], expected["status"][occupied])
    for name in ("power_watts", "sinr1_db"):
        np.testing.assert_allclose(results[name][occupied], expected[name][occupied], 1e-4)
    error = np.abs(results["matrix"] - expected["matrix"]).max(axis=(1, 2))
    assert np.all((error <= 1e-4 * np.abs(expected["matrix"]).max(axis=(1, 2)))[occupied])


@pytest.mark.parametrize("name", ["workspace_with_string.mat", "workspace_with_datetime.mat"])
def test_matlabs_own_classes_are_ignored(name):
    path = need_capture(f"../captures/{name}")
    expected = scipy.io.loadmat(path, variable_names=["h1", "h2"])
    assert_channels(read(path), expected["h1"], expected["h2"])


@pytest.mark.parametrize("save", SAVERS)
def test_two_of_more_terminals_among_further_axes(tmp_path, save):
    """Sionna's order: batch, receiver, its antennas, transmitters, theirs, symbols, subcarriers."""
    h = channels(5, 1, 4, 3, 1, 2, 12)[0]
    path = save(tmp_path, h_freq=h, other=h[:2])
    axes = parse_axes("frames,antennas,terminals,symbols,subcarriers")
    capture = read(path, channels="h_freq", axes=axes, terminals=(2, 0))
    rows = h[:, 0, :, :, 0].transpose(2, 0, 3, 4, 1).reshape(3, -1, 4)
    assert_channels(capture, rows[2], rows[0])
    assert capture.n_subcarriers == 12
    with pytest.raises(ValueError, match="--channels"):
        read(path, axes=axes, terminals=(2, 0))
    with pytest.raises(ValueError, match="length 3; choose with --terminals"):
        read(path, channels="h_freq", axes=axes)
    with pytest.raises(ValueError, match="counts from 0 to 2"):
        read(path, channels="h_freq", axes=axes, terminals=(0, 3))


@pytest.mark.parametrize("order", "CF")
def test_a_file_for_each_terminal(tmp_path, order):
    paths = [
        saved_npy(tmp_path, name, np.array(h, order=order))
        for name, h in (("a", H1), ("b", H2[:200]))
    ]
    with pytest.raises(
        ValueError, match="210 rows and terminal 2 has 200; --trim keeps the first 200"
    ):
        read(*paths)
    assert_channels(read(*paths, trim=True), H1[:200], H2[:200])
    assert_channels(read(*paths, trim=True, n_subcarriers=70), H1[:140], H2[:140])


def test_plain_hdf5(tmp_path):
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file["run/h1"] = H1
        file["run/h2"] = H2
        file["run/note"] = "text"
    assert_channels(read(tmp_path / "a.h5", h1="run/h1", h2="run.h2"))
    assert offered_flags(tmp_path / "a.h5")[0][:4] == ["--h1", "run.h1", "--h2", "run.h2"]


@pytest.mark.parametrize("name", ["hdf5.mat", "v7.mat"])
@pytest.mark.parametrize(
    "options",
    [
        {"h1": "users{1}", "h2": "users{2}"},
        {"h1": "packets(1).csi", "h2": "packets(2).csi"},
        {"channels": "packets.csi", "axes": ("terminals", "rows", "antennas")},
        {"channels": "users", "axes": ("terminals", "rows", "antennas")},
    ],
    ids=str,
)
def test_octaves_cells_and_struct_arrays(name, options):
    assert_channels(read(OCTAVE / name, **options), *OCTAVE_CHANNELS)


@pytest.mark.parametrize(("name", "label"), [("v7.mat", "most likely"), ("csvwrite.csv", GUESS)])
def test_the_offered_flags_read_the_file(tmp_path, name, label):
    results, _ = replay(OCTAVE / name, tmp_path, *offered_flags(OCTAVE / name, label=label)[0])
    np.testing.assert_array_equal(
        results["matrix"], replay(OCTAVE / "hdf5.mat", tmp_path)[0]["matrix"]
    )


@pytest.mark.parametrize(
    ("name", "cause"), [("binary.mat", "binary"), ("zip.mat", "packed by -zip")]
)
def test_octaves_own_formats_come_with_their_cure(name, cause):
    with pytest.raises(ValueError, match=rf"(?s){cause}.*octave --eval .*save\('-v7'"):
        read(OCTAVE / name)


def test_tables_with_no_header(tmp_path):
    path = tmp_path / "a.csv"
    both = np.hstack([H1, H2])
    np.savetxt(path, both, delimiter=",")
    assert_channels(read(path, columns=parse_columns("terminals,antennas")))
    path.write_text(path.read_text().replace("-", "+-").replace("e+-", "e-").replace("(+-", "(-"))
    assert_channels(read(path, columns=parse_columns("terminals,antennas")))
    np.savetxt(path, both.view(float))
    assert_channels(read(path, columns=parse_columns("terminals,antennas,iq")))
    np.savetxt(path, np.hstack([both.real, both.imag]), delimiter=";")
    assert_channels(read(path, columns=parse_columns("iq,terminals,antennas")))
    np.savetxt(path, np.c_[np.arange(210), H2[:, 0], H1[:, 0]], delimiter=",")
    assert_channels(read(path, columns=parse_columns("time,h2_0,h1_0")), H1[:, :1], H2[:, :1])


def test_empty_last_columns_never_turn_an_antenna_into_a_terminal(tmp_path):
    path = tmp_path / "a.csv"
    nested = parse_columns("terminals,antennas")
    path.write_text("1j,2j,,\n3j,4j,,\n5j,6j,7j,8j\n")
    with pytest.raises(ValueError, match="its last 2 columns are empty"):
        read(path, columns=nested)
    capture = read(path, columns=parse_columns("h1_0,h1_1,h2_0,h2_1"))
    np.testing.assert_array_equal(capture.h1, [[1j, 2j], [3j, 4j], [5j, 6j]])
    np.testing.assert_array_equal(capture.h2[2], [7j, 8j])
    assert np.isnan(capture.h2[:2]).all()

    path.write_text("1j,2j,\n3j,4j,\n")
    assert_channels(read(path, columns=nested), [[1j], [3j]], [[2j], [4j]])


@pytest.mark.parametrize("save", [save_npz, save_mat])
@pytest.mark.parametrize("shape", [(30, 3, 1), (200, 8, 1)])
def test_a_leftover_axis_is_not_one_antenna(tmp_path, save, shape):
    h1, h2 = channels(*shape)
    path = save(tmp_path, h1=h1, h2=h2)
    assert offered_flags(path)[0] == ["--axes", "rows,antennas"]
    assert_channels(read(path, axes=("rows", "antennas")), h1[..., 0], h2[..., 0])


@pytest.mark.parametrize("shape", [(64, 56), (52, 128)])
def test_another_plausible_reading_is_never_passed_over_in_silence(tmp_path, shape):
    h1, h2 = channels(*shape)
    err = run_relayd("replay", save_npz(tmp_path, h1=h1, h2=h2), *FLAGS).err
    assert "--axes antennas,rows" in err
    assert err.count("--axes") >= 2


@pytest.mark.parametrize("shape", [(1000, 4), (4, 1000), (100, 256, 4)])
def test_a_clear_shape_gets_no_warning(tmp_path, shape):
    h1, h2 = channels(*shape)
    assert read(save_npz(tmp_path, h1=h1, h2=h2)).warnings == ()


@pytest.mark.parametrize("name", ["appended-v4.mat", "appended-v7.mat"])
def test_the_last_copy_of_an_appended_variable_counts(name):
    assert_channels(read(OCTAVE / name), *OCTAVE_CHANNELS)


@pytest.mark.filterwarnings("ignore:Duplicate variable name")
@pytest.mark.parametrize("name", ["appended.mat", "grown.mat"])
def test_what_a_later_octave_appends(name):
    path = need_capture(f"../captures/octave/{name}")
    last = scipy.io.loadmat(path)
    assert_channels(read(path), last["h1"], last["h2"])


@pytest.mark.parametrize("name", ["fields-v6.mat", "fields-v7.mat"])
def test_short_texts_and_sparse_fields_hide_nothing_else(name):
    capture = read(OCTAVE / name, h1="run.h1", h2="run.h2")
    assert_channels(capture, *OCTAVE_CHANNELS)
    assert capture.n_subcarriers == 35
    for sparse in ("used", "run.used", "run.weights"):
        with pytest.raises(ValueError, match=rf"{sparse} is a sparse matrix; save it as full"):
            read(OCTAVE / name, h1="run.h1", h2="run.h2", occupied=sparse)


@pytest.mark.parametrize("name", ["struct-v6.mat", "structsp-v7.mat"])
def test_a_later_octaves_text_and_sparse_fields(name):
    run = scipy.io.loadmat(need_capture("../captures/octave/struct-v6.mat"))["run"][0, 0]
    path = need_capture(f"../captures/octave/{name}")
    assert_channels(read(path, h1="run.h1", h2="run.h2"), run["h1"], run["h2"])


def test_a_cut_struct_is_still_damaged(tmp_path):
    whole = (OCTAVE / "fields-v6.mat").read_bytes()
    for size in range(len(whole) // 2, whole.index(b"used", -1200) - 60, 100):
        (tmp_path / "a.mat").write_bytes(whole[:size])
        with pytest.raises(ValueError, match="damaged MATLAB file"):
            read(tmp_path / "a.mat", h1="run.h1", h2="run.h2")


@pytest.mark.parametrize(
    ("save", "shape", "axes"),
    [
        (save_npz, (8, 1, 16, 2, 1, 14, 76), "frames,antennas,terminals,symbols,subcarriers"),
        (save_npz, (1, 1, 32, 4, 1, 14, 48), "antennas,terminals,symbols,subcarriers"),
        (save_npz, (3, 1, 16, 1, 2, 14, 48), "frames,antennas,terminals,symbols,subcarriers"),
        (save_npz, (3, 2, 1, 1, 16, 14, 48), "frames,terminals,antennas,symbols,subcarriers"),
        (save_mat, (72, 14, 16, 2), "subcarriers,symbols,antennas,terminals"),
        (save_npz, (2, 56, 2, 3), "frames,subcarriers,antennas,terminals"),
        (save_mat, (9, 3, 2, 30), "frames,terminals,antennas,subcarriers"),
    ],
)
def test_a_known_tools_order_comes_first(tmp_path, save, shape, axes):
    flags, _ = offered_flags(save(tmp_path, h=channels(*shape)[0]))
    assert flags == ["--channels", "h", "--axes", axes, "--terminals", "0,1"]


def test_sionnas_order_for_one_terminal_in_each_array(tmp_path):
    h1, h2 = channels(3, 1, 16, 1, 1, 14, 48)
    flags, _ = offered_flags(save_npz(tmp_path, h1=h1, h2=h2))
    assert flags == ["--axes", "frames,antennas,symbols,subcarriers"]


def test_a_matrix_of_antennas_by_users(tmp_path):
    h = channels(16, 4)[0]
    path = save_npz(tmp_path, H=h)
    flags, err = offered_flags(path, label=GUESS)
    assert flags == ["--channels", "H", "--axes", "antennas,terminals", "--terminals", "0,1"]
    assert "name the other's file too" in err
    capture = read(path, channels="H", axes=("antennas", "terminals"), terminals=(0, 3))
    assert_channels(capture, [h[:, 0]], [h[:, 3]])


def test_a_precoder_is_not_offered_as_a_terminal(tmp_path):
    precoder, h = channels(100, 4, 2)
    flags, err = offered_flags(save_npz(tmp_path, W=precoder, H=h))
    assert flags[:4] == ["--channels", "H", "--axes", "rows,antennas,terminals"]
    assert "--h2" not in err
    path = save_npz(tmp_path, W=precoder[..., 0], H=h[..., 0])
    advice = run_relayd("replay", path, *FLAGS).err.splitlines()[-1]
    assert "name the other's file too" in advice


def test_covariances_are_not_offered_as_channels(tmp_path):
    first, second = channels(100, 4)
    path = save_npz(tmp_path, r=channels(100, 4, 4)[0], ue1=first, ue2=second)
    assert offered_flags(path)[0][:4] == ["--h1", "ue1", "--h2", "ue2"]


@pytest.mark.parametrize(
    ("names", "label"),
    [(("ue1", "ue2"), "most likely"), (("h_a", "h_b"), "most likely"), (("x", "y"), GUESS)],
)
def test_only_names_make_two_arrays_a_likely_pair(tmp_path, names, label):
    path = save_npz(tmp_path, **dict(zip((*names, "w"), (H1, H2, H1), strict=True)))
    assert offered_flags(path, label=label)[0][:4] == ["--h1", names[0], "--h2", names[1]]


@pytest.mark.parametrize(
    ("shape", "axes"),
    [
        ((2, 1, 4, 2, 1, 1, 96), "iq,antennas,terminals,rows"),
        ((2, 96, 4, 2), "iq,rows,antennas,terminals"),
        ((2, 96, 4, 2), "terminals,rows,antennas,iq"),
        ((2, 2, 96, 4), "iq,terminals,rows,antennas"),
        ((2, 96, 2, 2), "iq,rows,antennas,terminals"),
        ((96, 2, 2, 2), "rows,antennas,terminals,iq"),
    ],
)
def test_the_parts_may_be_on_any_axis_of_two_and_a_tie_is_not_likely(tmp_path, shape, axes):
    _, err = offered_flags(saved_npy(tmp_path, "a", channels(*shape)[0].real), label=GUESS)
    assert f"--axes {axes} --terminals 0,1" in err


def test_parts_on_the_first_axis(tmp_path):
    path = save_npz(tmp_path, h1=[H1.real, H1.imag], h2=[H2.real, H2.imag])
    assert offered_flags(path)[0] == ["--axes", "iq,rows,antennas"]
    assert_channels(read(path, axes=("iq", "rows", "antennas")))


def test_lengths_that_fit_several_orders_make_none_likely(tmp_path):
    flags, _ = offered_flags(save_npz(tmp_path, h=channels(10, 14, 4, 3)[0]), label=GUESS)
    assert flags[:2] == ["--channels", "h"]
