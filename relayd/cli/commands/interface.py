"""`relayd interface`: write out the files that a controller in another language is built from."""

import argparse
from pathlib import Path

import relayd
from relayd.common.atomic import replacing

# Where each goes, as in the repository.
_PATHS = (Path("proto/relayd/v1/beamforming.proto"), Path("include/relayd_lane.h"))


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.epilog = f"It writes {' and '.join(map(str, _PATHS))}, replacing any that are there."
    parser.add_argument("directory", type=Path, metavar="DIRECTORY", help="made if it is absent")


def run(arguments: argparse.Namespace) -> int:
    for relative in _PATHS:
        content = _source(relative).read_bytes()
        target = arguments.directory / relative
        target.parent.mkdir(parents=True, exist_ok=True)
        with replacing(target) as file:
            file.write(content)
        print(target)
    return 0


def _source(relative: Path) -> Path:
    """A wheel has copies inside the package. A checkout has the originals beside it."""
    package = Path(relayd.__file__).parent
    original = package.parent / relative
    is_checkout = original.exists() and not (package / "interface").exists()
    return original if is_checkout else package / "interface" / relative.name
