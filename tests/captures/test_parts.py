"""Real and imaginary parts that were saved apart, and channels that have lost one."""

import json

import h5py
import numpy as np
import pytest

from relayd.captures import channel
from relayd.cli.options.problem_json import read_problem
from tests.captures.files import read, save_mat, save_mat73, save_npz
from tests.captures.test_arrays import H1, H2, any_format, assert_channels
from tests.captures.test_layouts import GUESS, offered_flags
from tests.cli.test_replay import FLAGS
from tests.support.commands import run_relayd


def apart(real, imaginary, **arrays):
    return {
        pattern.format(name): part
        for name, array in arrays.items()
        for pattern, part in ((real, array.real), (imaginary, array.imag))
    }


@any_format
@pytest.mark.parametrize(
    "names", ["{}_re {}_im", "{}_r {}_i", "{}_I {}_Q", "{}Real {}Imag", "real_{} imaginary_{}"]
)
def test_two_arrays_are_joined(tmp_path, save, names):
    capture = read(save(tmp_path, **apart(*names.split(), h1=H1, h2=H2)))
    assert_channels(capture)
    assert capture.warnings == ()


def test_parts_in_the_middle_of_a_name_and_in_single_precision(tmp_path):
    h1, h2 = H1.astype(np.complex64), H2.astype(np.complex64)
    path = save_npz(tmp_path, **apart("h_re_{}", "h_im_{}", a=h1, b=h2))
    assert offered_flags(path)[0][:4] == ["--h1", "h_a", "--h2", "h_b"]
    capture = read(path, h1="h_a", h2="h_b")
    assert_channels(capture, h1, h2)
    assert capture.h1.dtype == np.complex64


@pytest.mark.parametrize("save", [save_mat, save_mat73])
def test_a_struct_of_two_parts_is_one_array(tmp_path, save):
    run = {name: {"real": h.real, "imag": h.imag} for name, h in (("h1", H1), ("h2", H2))}
    path = save(tmp_path, run=run)
    assert offered_flags(path)[0][:4] == ["--h1", "run.h1", "--h2", "run.h2"]
    assert_channels(read(path, h1="run/h1", h2="run.h2"))


def test_parts_in_each_element_of_a_cell(tmp_path):
    path = save_mat(tmp_path, users=[apart("{}_re", "{}_im", csi=h) for h in (H1, H2)])
    assert_channels(read(path, h1="users{1}.csi", h2="users{2}.csi"))
    assert offered_flags(path)[0][:2] == ["--channels", "users.csi"]


@pytest.mark.parametrize(("names", "joined"), [("H_r H_i", "H"), ("real imag", "array")])
def test_the_parts_are_not_offered_as_terminals(tmp_path, names, joined):
    path = save_npz(tmp_path, **apart(*names.split(), H=np.stack([H1, H2], axis=-1)))
    flags, err = offered_flags(path)
    assert flags[:4] == ["--channels", joined, "--axes", "rows,antennas,terminals"]
    assert "--h1" not in err
    assert_channels(read(path, axes=("rows", "antennas", "terminals")))


def test_only_real_arrays_of_one_shape_are_parts(tmp_path):
    for real, imaginary in ((H1.real, H1.imag[1:]), (H1, H1.imag), (H1.real, "text")):
        path = save_npz(tmp_path, h1_r=real, h1_i=imaginary, h2=H2)
        with pytest.raises(ValueError, match=r"(?s)h1 cannot be joined.* h1_r \(210, 4\)"):
            read(path)


def test_an_array_keeps_its_name_beside_parts(tmp_path):
    assert_channels(read(save_npz(tmp_path, H1=H1, h2=H2, **apart("{}_re", "{}_im", h1=H2))))


@pytest.mark.parametrize("names", ["real,imaginary", "Re,Im", "I,Q"])
def test_records_of_two_parts(tmp_path, names):
    h1, h2 = (np.rec.fromarrays([h.real, h.imag], names=names) for h in (H1, H2))
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file.update(h1=h1, h2=h2)
    assert_channels(read(tmp_path / "a.h5"))
    assert_channels(read(save_npz(tmp_path, h1=h1, h2=np.asfortranarray(h2))))


def test_records_in_a_problem(tmp_path):
    gains = [{"real": 1.5, "imaginary": -2}, {"imag": 4, "real": 3}]
    (tmp_path / "a.json").write_text(json.dumps({"terminal1": {"channel": gains}}))
    assert read_problem(tmp_path / "a.json") == {"terminal1.channel": [1.5 - 2j, 3 + 4j]}


def test_one_part_alone_gets_a_warning(tmp_path):
    path = save_npz(tmp_path, **apart("{}_re", "{}_im", h1=H1, h2=H2))
    capture = read(path, h2="h2_re", axes=("rows", "antennas"))
    assert_channels(capture, H1, H2.real)
    (warning,) = capture.warnings
    assert warning.startswith("terminal 2's channel has no imaginary part")
    code, _, err = run_relayd("replay", path, *FLAGS, "--g1", "h1_re", "--g2", "h2")
    assert (code, err.count("no imaginary part")) == (0, 1)
    assert "terminal 1's downlink" in err


def test_the_warning_goes_by_every_value_and_not_by_the_type(tmp_path, monkeypatch):
    monkeypatch.setattr(channel, "BLOCK_ENTRIES", 400)
    h1, h2 = H1.real + 0j, H2.real + 0j
    h1[0] = complex(np.nan, np.nan)
    h2[-1, -1] = 1j
    (warning,) = read(save_npz(tmp_path, h1=h1, h2=h2)).warnings
    assert warning.startswith("terminal 1's channel has no imaginary part")


def test_real_gains_are_never_likely(tmp_path):
    path = save_npz(tmp_path, h1=abs(H1), h2=abs(H2))
    assert offered_flags(path, label=GUESS)[0] == ["--axes", "rows,antennas"]
