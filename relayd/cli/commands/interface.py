"""`relayd interface`: write out the files that a controller in another language is built from."""

import argparse
from importlib.resources import files
from pathlib import Path

from relayd.common.atomic import replacing

# Where each goes, as in the repository. There, relayd/interface/ holds links, and a wheel copies.
_PATHS = (Path("proto/relayd/v1/beamforming.proto"), Path("include/relayd_lane.h"))


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.epilog = f"It writes {' and '.join(map(str, _PATHS))}, replacing any that are there."
    parser.add_argument("directory", type=Path, metavar="DIRECTORY", help="made if it is absent")


def run(arguments: argparse.Namespace) -> int:
    for relative in _PATHS:
        content = (files("relayd") / "interface" / relative.name).read_bytes()
        target = arguments.directory / relative
        target.parent.mkdir(parents=True, exist_ok=True)
        with replacing(target) as file:
            file.write(content)
        print(target)
    return 0
