"""Tables that --columns describes, with the index and the column numbers that pandas adds."""

import numpy as np
import pytest

from tests.captures.test_arrays import assert_channels
from tests.captures.test_table import H1, H2, read_text

NESTED = ("terminals", "antennas")
ROWS = [",".join(map(str, row)) for row in np.hstack([H1, H2]).tolist()]


def table(header, *index):
    return header + "".join(f"{label}{row}\n" for label, row in zip(index, ROWS, strict=True))


DEFAULT = table(",0,1,2,3\n", "0,", "1,", "2,")
LABELLED = {
    "default": DEFAULT,
    "tabs": DEFAULT.replace(",", "\t"),
    "spaces": DEFAULT.replace(",", " "),
    "title": "Run 3\n\n" + DEFAULT,
    "title from a spreadsheet": "Run three,,,,\nDay,7,,,\n,,,,\n" + DEFAULT,
    "formatted labels": table(",0.00,1.00,2.00,3.00\n", "0.00,", "1.00,", "2.00,"),
    "side by side": table(",0,1,0,1\n", "7,", "3,", "12,"),
    "two levels": table(",a,a,b,b\n,0,1,0,1\n", "0,", "1,", "2,"),
    "chosen columns": table(",2,3,6,7\n", "0,", "1,", "2,"),
    "filtered rows": table(",0,1,2,3\n", "7,", "3,", "12,"),
    "named index": table("time,0,1,2,3\n", "0.5,", "1.0,", "1.5,"),
    "two indices": table("frame,tone,0,1,2,3\n", "0,0,", "0,1,", "1,0,"),
    "saved twice": table(",Unnamed: 0,0,1,2,3\n", "0,0,", "1,1,", "2,2,"),
    "named columns": table('"","V1","V2","V3","V4"\n', '"5",', '"6",', '"9",'),
    "appended": table(",0,1,2,3\n", "0,", "1,", ",0,1,2,3\n0,"),
}


@pytest.mark.parametrize("columns", [NESTED, ("h1_0", "h1_1", "h2_0", "h2_1")])
@pytest.mark.parametrize("text", LABELLED.values(), ids=LABELLED)
def test_an_index_is_no_antenna_and_a_header_no_row(tmp_path, text, columns):
    assert_channels(read_text(tmp_path, text, columns=columns), H1, H2)


@pytest.mark.parametrize(
    ("text", "warning"),
    [
        (table("0,1,2,3\n", "", "", ""), "line 1 is left out: it numbers the columns"),
        (table("0,1,0,1\n", "", "", ""), "line 1 is left out: it numbers the columns"),
        (table("0e0,1e0,2e0,3e0\n", "", "", ""), "line 1 is left out: it numbers the columns"),
        (table("", "0.0,", "1.0,", "2.0,"), "column 1 is left out: it numbers the rows"),
        (table("", "0,", "1,", "2,"), "column 1 is left out: it numbers the rows"),
        (table("", "1,", "2,", "3,"), "column 1 is left out: it numbers the rows"),
    ],
)
def test_labels_that_could_be_gains_are_left_out_with_a_warning(tmp_path, text, warning):
    capture = read_text(tmp_path, text, columns=NESTED)
    assert_channels(capture, H1, H2)
    assert [each[: len(warning)] for each in capture.warnings] == [warning]


def test_naming_every_column_keeps_one_that_counts(tmp_path):
    capture = read_text(tmp_path, "0,1j\n1,2j\n2,3j\n", columns=("h1_0", "h2_0"))
    assert capture.h1.tolist() == [[0], [1], [2]]
    assert not any("left out" in warning for warning in capture.warnings)


@pytest.mark.parametrize(
    "first", [",nan,nan,nan", "nan,nan,0,1", ",,,0", ",1j,2j,3j", "0,1,2,4", "0,0,0,0"]
)
def test_an_odd_first_row_is_no_header(tmp_path, first):
    capture = read_text(tmp_path, table(f"{first}\n", "", "", ""), columns=NESTED)
    np.testing.assert_array_equal(capture.h1[1:], H1)


def test_a_header_beside_an_index_may_not_contradict_the_flag(tmp_path):
    with pytest.raises(ValueError, match="contradicts --columns"):
        read_text(tmp_path, table(",h2_0,h2_1,h1_0,h1_1\n", "0,", "1,", "2,"), columns=NESTED)


@pytest.mark.parametrize("text", [DEFAULT, "(1,2) (3,4) (5,6) (7,8)\n", "1 + 2im,3im,4im,5im\n"])
def test_the_offer_counts_only_the_gains(tmp_path, text):
    with pytest.raises(ValueError, match=r"(?s)4 complex columns.*--columns terminals,antennas\n"):
        read_text(tmp_path, text)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("0,1,2,3\n1,2,3,4-\n", "no row can be read; line 2 is INVALID"),
        ("1j,2j,3j,\n", "3 columns do not divide.*an empty column at the end is not counted"),
    ],
)
def test_an_error_names_its_real_cause(tmp_path, text, cause):
    with pytest.raises(ValueError, match=cause):
        read_text(tmp_path, text, columns=NESTED)
