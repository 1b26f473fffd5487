"""What can be told without a build. scripts/test-image builds the image and runs it."""

import re
import tomllib

import pytest
from packaging.requirements import Requirement

from tests.deploy.files import DEPLOY, check
from tests.support.needs import ROOT

PROJECT = tomllib.loads((ROOT / "pyproject.toml").read_text(encoding="utf-8"))


def test_hadolint_accepts_the_dockerfile():
    check("hadolint", ROOT / "Dockerfile")


def test_shellcheck_accepts_the_scripts():
    scripts = [
        path for path in (ROOT / "scripts").iterdir() if re.match(r"#!.*sh\n", path.read_text())
    ]
    check("shellcheck", *scripts)


@pytest.mark.parametrize(
    ("name", "needed"),
    [
        ("requirements.txt", PROJECT["project"]["dependencies"]),
        ("build-requirements.txt", PROJECT["build-system"]["requires"]),
    ],
)
def test_the_pins_have_hashes_and_satisfy_the_project(name, needed):
    pins = {}
    for line in (DEPLOY / "image" / name).read_text().replace("\\\n", "").splitlines():
        if not line.startswith("#"):
            pin = re.fullmatch(r"([\w-]+)==(\S+)( +--hash=sha256:[0-9a-f]{64})+", line)
            assert pin, line
            pins[pin[1]] = pin[2]
    for requirement in map(Requirement, needed):
        assert requirement.name in pins, "run scripts/pin-image-dependencies"
        assert pins[requirement.name] in requirement.specifier, "run scripts/pin-image-dependencies"
