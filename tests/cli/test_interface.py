from pathlib import Path

from tests.support.commands import run_relayd
from tests.support.needs import ROOT


def test_it_writes_the_repositorys_files_and_replaces_older_ones(tmp_path):
    folder = tmp_path / "new" / "folder"
    for _ in range(2):
        code, out, _ = run_relayd("interface", folder)
        written = [Path(line) for line in out.splitlines()]
        assert (code, [path.suffix for path in written]) == (0, [".proto", ".h"])
        for path in written:
            assert path.read_bytes() == (ROOT / path.relative_to(folder)).read_bytes()
            path.write_text("an older release's")


def test_a_file_in_the_way_is_named_and_left_alone(tmp_path):
    (tmp_path / "notes").write_text("keep me")
    code, out, err = run_relayd("interface", tmp_path / "notes")
    assert (code, out) == (1, "")
    assert err == f"relayd interface: {tmp_path}/notes/proto/relayd/v1: Not a directory\n"
    assert (tmp_path / "notes").read_text() == "keep me"
