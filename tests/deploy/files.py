"""The deployment files, and the tools that check them."""

import re
import subprocess
import sys
from pathlib import Path

import yaml

from tests.support.needs import ROOT, need_tool

DEPLOY = ROOT / "deploy"
DOCKERFILE = (ROOT / "Dockerfile").read_text(encoding="utf-8")


def read_yaml(name):
    return yaml.safe_load((DEPLOY / name).read_text(encoding="utf-8"))


def instruction(pattern):
    """What `pattern`'s group matches in the Dockerfile, at the start of a line."""
    return re.search(f"^{pattern}", DOCKERFILE, re.MULTILINE)[1]


def check(tool, *words):
    """Run a tool of this Python environment or of the system. Return all that it printed."""
    own = Path(sys.executable).with_name(tool)
    command = [own if own.exists() else need_tool(tool), *words]
    done = subprocess.run(command, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout + done.stderr
