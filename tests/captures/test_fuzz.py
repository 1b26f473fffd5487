"""Our own parsers give a result or a ValueError for any text, in linear time."""

import math
import random

import pytest

from relayd.captures.axes.layout import parse_axes
from relayd.captures.csv.cells import is_number
from relayd.captures.csv.columns import is_header
from relayd.captures.csv.headerless import parse_columns
from relayd.cli.options import quantities
from relayd.cli.options.problem_json import read_problem
from relayd.common.text import parse_complex, parse_real
from tests.captures.files import read, save_npz
from tests.captures.test_arrays import H1, H2
from tests.captures.test_table import CLEAN
from tests.support.needs import FUZZ_ROUNDS


def is_two_terminal_header(text):
    return is_header(text.split(","), ("h1", "h2"))


PARSERS = [parse_real, parse_complex, is_number, parse_axes, parse_columns, is_two_terminal_header]
PARSERS += [
    parse
    for name, parse in vars(quantities).items()
    if name.startswith("parse_") and parse not in PARSERS
]
PIECES = [
    *"0123456789.,;+-eEij*()[]{}:= \t_\"'#\n\0\x1b²٣µ−１",
    "inf",
    "nan",
    "1e999",
    "dBm",
    "mW",
    "dB",
]
PIECES += [
    "h1",
    "h2",
    "_re",
    "_im",
    "frames",
    "rows",
    "antennas",
    "terminals",
    "iq",
    "0,1",
    "9" * 5000,
]
# A second at most if the time is linear, and hours if it is quadratic: the suite's timeout decides.
LONG = 400_000


def texts(seed, count):
    rng = random.Random(seed)
    return ("".join(rng.choices(PIECES, k=rng.randrange(9))) for _ in range(count * FUZZ_ROUNDS))


def outcome(parse, *arguments, **keywords):
    try:
        parse(*arguments, **keywords)
    except ValueError as error:
        message = str(error)
    else:
        return "read"
    assert 5 < len(message) < 2000
    assert "set_int_max_str_digits" not in message
    return "refused"


@pytest.mark.parametrize("parse", PARSERS, ids=lambda parse: parse.__name__)
def test_fuzz_short_texts(parse):
    assert "read" in {outcome(parse, text) for text in texts(0, 4000)}


@pytest.mark.parametrize("parse", PARSERS, ids=lambda parse: parse.__name__)
def test_fuzz_long_runs(parse):
    rng = random.Random(1)
    runs = [*"1 .,e+(", "1 ", "1,", "h1_", "1+"] + [
        rng.choice(PIECES[:-1]) + rng.choice(PIECES[:-1]) for _ in range(3 * FUZZ_ROUNDS)
    ]
    for run in runs:
        text = rng.choice(["", "1", "h1"]) + run * (LONG // 4 // len(run)) + "!"
        if parse in (is_number, is_two_terminal_header):
            assert parse(text) is False
        elif parse is parse_columns:
            # Any word may be a column's name.
            assert len(parse(text)) == text.count(",") + 1
        else:
            assert outcome(parse, text) == "refused"


def test_fuzz_tables(tmp_path):
    rng = random.Random(2)
    path = tmp_path / "a.csv"
    outcomes = set()
    for text in texts(3, 500):
        start = rng.randrange(len(CLEAN))
        path.write_text(CLEAN[:start] + text + CLEAN[start + rng.randrange(4) :], "utf-8")
        outcomes.add(outcome(read, path))
        outcomes.add(outcome(read, path, columns=("terminals", "antennas", "iq")))
    assert outcomes == {"read", "refused"}


def test_a_very_long_number_or_name_is_not_repeated_whole(tmp_path):
    assert outcome(quantities.parse_watts, "-" + "9" * 5000) == "refused"
    path = tmp_path / "a.csv"
    path.write_text(f"a{'9' * 5000}_0,b_0\n1j,2j\n")
    assert outcome(read, path) == "refused"


def test_fuzz_names(tmp_path):
    path = save_npz(tmp_path, h1=H1, h2=H2)
    assert {outcome(read, path, h1=f"h1{text}"[:99]) for text in texts(4, 500)} == {
        "read",
        "refused",
    }


def test_long_cells_and_wide_headers(tmp_path):
    path = tmp_path / "a.csv"
    wide = "".join(f",x{i}" for i in range(LONG // 4))
    for cell in ("1" * 100_000 + "x", "1" * 100_000 + "+1", " " * 100_000 + "x"):
        path.write_text(f"h1_0,h2_0\n1,2\n{cell},3\n")
        assert read(path).h2[0] == 2

    def with_columns(header):
        path.write_text(f"h1_0,h2_0{header}\n1j,2{',0' * (LONG // 4)}\n")
        return path

    assert read(with_columns(wide)).h2.tolist() == [[2]]
    with pytest.raises(ValueError, match="100000 antennas, and the most is 64"):
        read(with_columns(wide.replace(",x0,", ",note,").replace("x", "h1_")))
    with pytest.raises(ValueError, match="two columns are both 'h1_0'"):
        read(with_columns(",h1_0" * (LONG // 4)))


def test_long_gains_in_json(tmp_path):
    def problem(gain):
        (tmp_path / "a.json").write_text(f'{{"terminal1": {{"channel": [{gain}]}}}}')
        return str(tmp_path / "a.json")

    assert outcome(read_problem, problem('"' + "1" * LONG + 'x"')) == "refused"
    assert read_problem(problem("1" * LONG)) == {"terminal1.channel": [math.inf]}
