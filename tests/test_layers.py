"""Imports go one way, as docs/contributing.md says."""

import ast
import re

from tests.support.needs import ROOT

ROWS = re.findall(r"^\| (`.*?) \|", (ROOT / "docs" / "contributing.md").read_text(), re.M)
LEVELS = {
    "relayd." + name.replace("/", "."): level
    for level, row in enumerate(ROWS)
    for name in re.findall("`(.*?)`", row)
}


def layer_of(module):
    return max((name for name in LEVELS if f"{module}.".startswith(f"{name}.")), key=len)


def imports_of(path):
    for node in ast.walk(ast.parse(path.read_text())):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            assert not node.level, f"{path} has a relative import"
            yield from (f"{node.module}.{alias.name}" for alias in node.names)


def test_a_folder_imports_only_from_earlier_layers():
    crossings = {
        (layer_of(".".join(path.relative_to(ROOT).with_suffix("").parts)), layer_of(module))
        for path in ROOT.glob("relayd/*/**/*.py")
        for module in imports_of(path)
        if module.startswith("relayd.") and module != "relayd.__version__"
    }
    assert ("relayd.cli", "relayd.client") in crossings
    assert not [(a, b) for a, b in crossings if a != b and LEVELS[b] >= LEVELS[a]]


def test_no_module_lies_loose_at_the_top():
    assert {path.stem for path in ROOT.glob("relayd/*.py")} == {"__init__", "__main__"}
