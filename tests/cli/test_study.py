import matplotlib.image
import pytest

from tests.support.commands import run_relayd


def test_the_seed_decides_the_tables():
    first, again, other = (run_relayd("study", "--samples", 40, "--seed", s) for s in (1, 1, 2))
    assert first.code == 0
    assert first.out == again.out != other.out


def test_figures_are_drawn_even_where_no_row_passes_the_cut(tmp_path):
    code, out, _ = run_relayd("study", "--samples", 2, "--figures", tmp_path / "new" / "folder")
    assert (code, "nan" in out) == (0, False)
    for name in ("perfect-csi.png", "imperfect-csi.png"):
        assert matplotlib.image.imread(tmp_path / "new" / "folder" / name).std() > 0


@pytest.mark.parametrize("words", [("--samples", 0), ("--samples", 10**9), ("--seed", -1)])
def test_bad_flags(words):
    code, out, err = run_relayd("study", *words)
    assert (code, out, words[0] in err.splitlines()[-1]) == (2, "", True)
