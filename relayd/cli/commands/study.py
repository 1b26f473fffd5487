"""`relayd study`: the experiments of Thron and Aziz, as tables and figures."""

import argparse
from functools import partial
from pathlib import Path

from relayd.cli.options.problem_flags import flag_type
from relayd.cli.options.quantities import parse_count
from relayd.cli.progress import progress
from relayd.common.atomic import check_destination, replacing
from relayd.common.extras import require
from relayd.study.imperfect import imperfect_csi
from relayd.study.perfect import perfect_csi
from relayd.study.tables import tabulate

_PAPER_SAMPLES = 5000
_MAX_SAMPLES = 1_000_000
_FIGURES = ("perfect-csi.png", "imperfect-csi.png")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--figures", type=Path, metavar="FOLDER", help=f"draw {' and '.join(_FIGURES)} there"
    )
    parser.add_argument(
        "--samples",
        type=flag_type(partial(parse_count, lowest=1)),
        default=_PAPER_SAMPLES,
        metavar="N",
        help="channel pairs for each point (default: %(default)s, as in the paper)",
    )
    parser.add_argument(
        "--seed",
        type=flag_type(parse_count),
        default=0,
        metavar="N",
        help="of the random channels and errors (default: %(default)s)",
    )


def run(arguments: argparse.Namespace) -> int:
    if arguments.samples > _MAX_SAMPLES:
        raise ValueError(f"--samples must be at most {_MAX_SAMPLES}, not {arguments.samples}")
    if arguments.figures:
        require("matplotlib", "plot", "--figures")
        arguments.figures.mkdir(parents=True, exist_ok=True)
        for name in _FIGURES:
            check_destination(arguments.figures / name, (".png",))

    with progress("perfect CSI") as report:
        perfect = perfect_csi(arguments.samples, arguments.seed, report)
    with progress("imperfect CSI") as report:
        imperfect = imperfect_csi(arguments.samples, arguments.seed, report)

    if arguments.figures:
        from relayd.study.figures import draw_imperfect, draw_perfect

        figures = draw_perfect(perfect), draw_imperfect(imperfect)
        for name, figure in zip(_FIGURES, figures, strict=True):
            with replacing(arguments.figures / name) as file:
                figure.savefig(file, format="png", dpi=100, metadata={"Software": None})
    print(tabulate(perfect, imperfect))
    return 0
