"""Captures in .npz and .mat files."""

import os
import pickle
import zipfile
from pathlib import Path

import h5py
import numpy as np
import pytest
import scipy.io

from relayd.captures.axes.layout import parse_axes
from relayd.captures.source import MAX_CSV_BYTES
from relayd.captures.tree import MAX_BYTES
from relayd.cli.options.problem_json import read_problem
from tests.captures.files import SAVERS, channels, read, save_mat, save_mat73, save_npz
from tests.support.needs import missing

H1, H2 = channels(210, 4)
MASK = np.arange(210) % 7 != 0
any_format = pytest.mark.parametrize("save", SAVERS)


def assert_channels(capture, h1=H1, h2=H2):
    np.testing.assert_array_equal(capture.h1, h1)
    np.testing.assert_array_equal(capture.h2, h2)


@any_format
@pytest.mark.parametrize("dtype", [np.complex64, np.complex128])
@pytest.mark.parametrize("turn", [np.asarray, np.transpose])
def test_rows_or_antennas_first(tmp_path, save, dtype, turn):
    h1, h2 = H1.astype(dtype), H2.astype(dtype)
    capture = read(save(tmp_path, h1=turn(h1), h2=turn(h2), occupied=MASK, n_subcarriers=70.0))
    assert_channels(capture, h1, h2)
    assert (capture.h1.dtype, capture.n_subcarriers) == (dtype, 70)
    np.testing.assert_array_equal(capture.occupied, MASK)


@any_format
@pytest.mark.parametrize("order", [(0, 1, 2), (2, 1, 0), (1, 0, 2), (0, 2, 1), (2, 0, 1)])
def test_a_grid_shaped_mask_and_the_frame_length_settle_three_axes(tmp_path, save, order):
    h1, h2 = (h.reshape(3, 70, 4).transpose(order) for h in (H1, H2))
    mask = np.arange(210).reshape(3, 70) % 11 != 0
    stored = mask if order.index(0) < order.index(1) else mask.T
    capture = read(save(tmp_path, h1=h1, h2=h2, occupied=stored, n_subcarriers=70))
    assert_channels(capture)
    np.testing.assert_array_equal(capture.occupied, mask.ravel())


@pytest.mark.parametrize(("save", "turn"), [(save_npz, np.asarray), (save_mat73, np.transpose)])
def test_three_axes_in_each_languages_usual_order(tmp_path, save, turn):
    h1, h2 = channels(66, 70, 2)
    capture = read(save(tmp_path, h1=turn(h1), h2=turn(h2), occupied=MASK[:70]))
    assert_channels(capture, h1.reshape(-1, 2), h2.reshape(-1, 2))
    assert capture.n_subcarriers == 70
    np.testing.assert_array_equal(capture.occupied, np.tile(MASK[:70], 66))


@any_format
def test_a_small_shape_is_refused_until_something_settles_it(tmp_path, save):
    h1, h2 = H1[:30], H2[:30]
    path = save(tmp_path, h1=h1.T, h2=h2.T)
    with pytest.raises(
        ValueError, match=r"likely: --axes antennas,rows\n  or: --axes rows,antennas"
    ):
        read(path)
    assert_channels(read(path, axes=("antennas", "rows")), h1, h2)
    assert_channels(read(path, axes=("rows", "antennas")), h1.T, h2.T)
    assert_channels(read(path, n_subcarriers=15), h1, h2)
    assert_channels(read(save(tmp_path, h1=h1.T, h2=h2.T, occupied=MASK[:30])), h1, h2)


@any_format
def test_a_wrong_frame_length_does_not_swap_the_axes(tmp_path, save):
    with pytest.raises(ValueError, match=r"not whole frames|--axes"):
        read(save(tmp_path, h1=H1[:30], h2=H2[:30]), n_subcarriers=4)


def test_antennas_in_the_middle_are_not_taken_for_subcarriers(tmp_path):
    h1, h2 = channels(100, 4, 56)
    with pytest.raises(ValueError, match="--axes frames,antennas,subcarriers"):
        read(save_npz(tmp_path, h1=h1, h2=h2))


@any_format
def test_real_arrays_need_their_axes_named(tmp_path, save):
    h1, h2 = np.round(H1 * 1000), np.round(H2 * 1000)
    pairs = [np.stack([h.real, h.imag], axis=-1).astype(np.int16) for h in (h1, h2)]
    path = save(tmp_path, h1=pairs[0], h2=pairs[1])
    with pytest.raises(ValueError, match=r"not complex.*--axes"):
        read(path)
    assert_channels(read(path, axes=parse_axes("Rows, antennas, iq")), h1, h2)
    with pytest.raises(ValueError, match="iq axis"):
        read(path, axes=parse_axes("rows,iq,antennas"))


@any_format
def test_variables_are_chosen_by_name(tmp_path, save):
    path = save(tmp_path, Up=H1, down=H2, used=MASK, remark="text")
    with pytest.raises(ValueError, match=r"(?s)no variable 'h1'.*down \(210, 4\) complex"):
        read(path)
    capture = read(path, h1="up", h2="down", occupied="used")
    assert_channels(capture)
    np.testing.assert_array_equal(capture.occupied, MASK)
    with pytest.raises(ValueError, match="remark is not an array of numbers"):
        read(path, h1="remark", h2="down")


@pytest.mark.parametrize("save", [save_mat, save_mat73])
def test_fields_of_a_struct(tmp_path, save):
    path = save(tmp_path, run={"h1": H1.T, "h2": H2.T, "occupied": MASK, "n_subcarriers": 30})
    with pytest.raises(ValueError, match=r"--h1 run\.h1 --h2 run\.h2"):
        read(path)
    capture = read(path, h1="run.h1", h2="run.h2")
    assert_channels(capture)
    assert (capture.n_subcarriers, capture.occupied.sum()) == (30, 180)


@pytest.mark.parametrize(
    ("name", "variable", "expected"),
    [
        ("testhdf5_7.4_GLNX86.mat", "testdouble", np.arange(9) * np.pi / 4),
        ("testcomplex_7.4_GLNX86.mat", "testcomplex", np.exp(1j * np.arange(9) * np.pi / 4)),
        ("testcomplex_4.2c_SOL2.mat", "testcomplex", np.exp(1j * np.arange(9) * np.pi / 4)),
    ],
)
def test_files_that_matlab_itself_wrote(name, variable, expected):
    path = Path(scipy.io.matlab.__file__).parent / "tests" / "data" / name
    if not path.exists():
        missing("this SciPy comes without its test files")
    found = read(path, h1=variable, h2=variable, axes=("rows", "antennas")).h1
    assert (found.shape, found.dtype) == (expected[None].shape, np.complex128)
    np.testing.assert_allclose(found, expected[None], atol=1e-15)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"h2": H2[:, :3]}, r"h1 has shape \(210, 4\) but h2 has \(210, 3\)"),
        ({"h1": H1[:0], "h2": H2[:0]}, "h1 is empty"),
        ({"n_subcarriers": 64}, "210 rows are not whole frames of 64"),
        ({"n_subcarriers": 2.5}, "one positive whole number"),
        ({"n_subcarriers": np.nan}, "one positive whole number"),
        ({"occupied": np.flatnonzero(MASK)}, "not indices"),
        ({"occupied": MASK[:70]}, r"occupied has shape \(70,\).*--n-subcarriers"),
        ({"h1": np.ones((70, 70), complex), "h2": np.ones((70, 70))}, "1 to 64 antennas"),
    ],
)
def test_a_capture_that_does_not_add_up(tmp_path, change, message):
    with pytest.raises(ValueError, match=rf"capture\.npz: .*{message}"):
        read(save_npz(tmp_path, **{"h1": H1, "h2": H2, **change}))


class MakesAFolder:
    def __init__(self, path):
        self.path = path

    def __reduce__(self):
        return os.mkdir, (self.path,)


def test_nothing_is_unpickled(tmp_path):
    trap = np.array([MakesAFolder(str(tmp_path / "unpickled"))])
    assert_channels(read(save_npz(tmp_path, h1=H1, h2=H2, notes=trap)))
    with pytest.raises(ValueError, match="h1 holds pickled"):
        read(save_npz(tmp_path, h1=trap, h2=H2))
    (tmp_path / "bare.npz").write_bytes(pickle.dumps(trap))
    with pytest.raises(ValueError, match=r"not from numpy\.savez"):
        read(tmp_path / "bare.npz")
    assert not (tmp_path / "unpickled").exists()


@pytest.mark.parametrize(
    ("name", "limit"), [("a.npz", MAX_BYTES), ("a.mat", MAX_BYTES), ("a.csv", MAX_CSV_BYTES)]
)
def test_a_file_past_the_limit_is_refused_unread(tmp_path, name, limit):
    with (tmp_path / name).open("wb") as file:
        file.truncate(limit + 1)
    with pytest.raises(ValueError, match=f"the limit is {limit >> 20} MiB"):
        read(tmp_path / name)


def test_a_small_file_that_unpacks_past_the_limit(tmp_path):
    with zipfile.ZipFile(tmp_path / "a.npz", "w") as archive:
        archive.writestr("h1.npy", b"")
        archive.getinfo("h1.npy").file_size = 2 * MAX_BYTES
    path = save_mat73(tmp_path, h2=H2)
    with h5py.File(path, "r+") as file:
        file.create_dataset("h1", shape=(4, 2**30), dtype=float, chunks=True)
    for oversized in (tmp_path / "a.npz", path):
        with pytest.raises(ValueError, match=r"h1, unpacked, takes \d+ MiB"):
            read(oversized)
    wide = np.ones((20_000, 64), np.complex64)
    with pytest.raises(ValueError, match="its result takes 1250 MiB"):
        read(save_npz(tmp_path, h1=wide, h2=wide))


@any_format
def test_a_cut_file_is_named_as_bad_input(tmp_path, save):
    path = save(tmp_path, h1=H1, h2=H2)
    whole = path.read_bytes()
    for size in (0, 3, 100, 130, 600, len(whole) // 2, len(whole) - 30):
        path.write_bytes(whole[:size])
        with pytest.raises(ValueError, match=path.name):
            read(path)


@pytest.mark.parametrize("calls", [1, 2, 6])
def test_several_saves_to_one_file_are_not_dropped_in_silence(tmp_path, calls):
    with (tmp_path / "a.npy").open("wb") as plain, (tmp_path / "a.npz").open("wb") as archive:
        for _ in range(calls):
            np.save(plain, [H1, H2])
            np.savez(archive, h1=H1, h2=H2)
    for capture, cause in (
        (read(tmp_path / "a.npy", axes=("terminals", "rows", "antennas")), "numpy.save on"),
        (read(tmp_path / "a.npz"), "numpy.savez on"),
    ):
        assert_channels(capture)
        assert [cause in warning for warning in capture.warnings] == [True] * (calls > 1)


@pytest.mark.parametrize(
    ("compression", "cause"),
    [(32015, "/h1 is compressed with HDF5 filter 32015.*plugin"), ("gzip", "damaged HDF5")],
)
def test_a_missing_plugin_is_told_from_damage(tmp_path, compression, cause):
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file["h2"] = H2
        h1 = file.create_dataset(
            "h1",
            H1.shape,
            complex,
            chunks=H1.shape,
            compression=compression,
            allow_unknown_filter=True,
        )
        h1.id.write_direct_chunk((0, 0), b"not unpacked by anything")
    with pytest.raises(ValueError, match=cause):
        read(tmp_path / "a.h5")


@pytest.mark.parametrize("name", ["a.mat", "a.npz", "a.npy", "a.h5", "a.csv", "a.json"])
@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (
            "version https://git-lfs.github.com/spec/v1\noid sha256:ab\nsize 9\n",
            "a Git LFS pointer",
        ),
        ("/annex/objects/SHA256E-s9--ab.mat\n", "a git-annex pointer"),
        ("\n\n<!DOCTYPE html>\n<html>", "a web page"),
        ("", "empty"),
    ],
)
def test_a_file_without_its_data_says_what_it_is(tmp_path, name, text, cause):
    (tmp_path / name).write_text(text)
    with pytest.raises(ValueError, match=f"{name}: it is {cause}"):
        (read_problem if name == "a.json" else read)(tmp_path / name)


def test_a_problem_of_blank_lines_is_empty(tmp_path):
    (tmp_path / "a.json").write_text(" \r\n", "utf-8-sig")
    with pytest.raises(ValueError, match="it is empty"):
        read_problem(tmp_path / "a.json")


def test_other_kinds_of_file(tmp_path):
    for name, message in (("a.mat", "not a MATLAB file"), ("a.xlsx", r"ends in \.npz")):
        (tmp_path / name).write_text("1 2 3")
        with pytest.raises(ValueError, match=message):
            read(tmp_path / name)
    with pytest.raises(ValueError, match="not a regular file"):
        read(tmp_path)
