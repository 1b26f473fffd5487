"""Captures in CSV files."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from tests.captures.files import read

HEADER = "h1_0_re,h1_0_im,h1_1_re,h1_1_im,h2_0_re,h2_0_im,h2_1_re,h2_1_im,occupied\n"
ROWS = [
    "1.125,-0.25,1234.5,2,0.5,-3,1e-05,4,1\n",
    "-1.25,0.75,3,7,0.5,3.5,0.002,15,0\n",
    "2.5,0.5,17.125,-4,-0.625,1.75,0.25,-2,1\n",
]
CLEAN = HEADER + "".join(ROWS)
NUMBERED = "".join(f"{number},{row}" for number, row in enumerate(ROWS))
SWAPPED = HEADER.replace("h1", "h").replace("h2", "h1").replace("h_", "h2_")
GERMAN = CLEAN.replace(",", ";").replace(".", ",")
H1 = np.array([[1.125 - 0.25j, 1234.5 + 2j], [-1.25 + 0.75j, 3 + 7j], [2.5 + 0.5j, 17.125 - 4j]])
H2 = np.array([[0.5 - 3j, 1e-5 + 4j], [0.5 + 3.5j, 0.002 + 15j], [-0.625 + 1.75j, 0.25 - 2j]])


def complex_cells(style):
    rows = zip(H1.tolist(), H2.tolist(), ("TRUE", "false", "yes"), strict=True)
    lines = [",".join([*map(style, a + b), used]) for a, b, used in rows]
    return "\n".join(["h1_1,h1_2,h2_1,h2_2,occupied", *lines])


SAME = {
    "clean": CLEAN,
    "byte-order mark": CLEAN.encode("utf-8-sig"),
    "UTF-16 with tabs": CLEAN.replace(",", "\t").encode("utf-16"),
    "UTF-16 without a mark": CLEAN.encode("utf-16-be"),
    "code page": ("Messung im Büro\n" + CLEAN).encode("cp1252"),
    "Windows lines": CLEAN.replace("\n", "\r\n"),
    "old Mac lines": CLEAN.replace("\n", "\r"),
    "semicolons": CLEAN.replace(",", ";"),
    "decimal commas": GERMAN,
    "quoted decimal commas": "".join(f'"{line}"\n' for line in GERMAN.replace(";", '","').split()),
    "thousands": GERMAN.replace("1234,5", "1.234,5"),
    "spaced thousands": GERMAN.replace("1234,5", "1\u202f234,5"),
    "header case and spaces": HEADER.upper().replace("_", " ").replace(",", " , ") + "".join(ROWS),
    "part before antenna": CLEAN.replace("0_re", "real0").replace("1_im", "imag_1"),
    "title": "Channels h1 and h2, 3 May\nsep=,\n\n" + CLEAN,
    "title that names columns": "Captured h1_0 and h2_0 in lab 3\n" + CLEAN,
    "comment that names columns": "# columns: h1_0 and h2_0\n" + CLEAN,
    "the same below the header": HEADER + "# columns: h1_0 and h2_0\n" + "".join(ROWS),
    "merged group cells": "h1,,,,h2,,,,\n" + CLEAN,
    "comment with a stray quote": HEADER + '# a 19" rack,"\n' + "".join(ROWS),
    "German truth": GERMAN.replace(";1\n", ";WAHR\n").replace(";0\n", ";FALSCH\n"),
    "summaries": "n," + HEADER + NUMBERED + "Max," + ROWS[0] + "Mittelwert," + ROWS[0],
    "named rows": "name," + HEADER + "".join(f"point,{row}" for row in ROWS),
    "joined numbered files": f"row,{HEADER}0,{ROWS[0]}row,{HEADER}0,{ROWS[1]}1,{ROWS[2]}",
    "derived columns": "h1_1_abs,h1_p95," + HEADER + "".join(f"1,2,{row}" for row in ROWS),
    "empty rows": HEADER + "\n,,,,,,,,\n".join(ROWS) + "\n\n",
    "numpy.savetxt": "# " + CLEAN.replace(",", " "),
    "comment": HEADER + "# by hand\n" + "".join(ROWS),
    "units and remark": HEADER + "V,V,V,V,V,V,V,V,-\n" + "".join(ROWS) + "end of run 3\n",
    "total": CLEAN + "Total,1,1,1,1,1,1,1,1\n",
    "joined files": HEADER + ROWS[0] + HEADER + ROWS[1] + ROWS[2],
    "other columns": "t," + HEADER + "".join(f'"a, b",{row}' for row in ROWS),
    "trailing commas": CLEAN.replace("\n", ",\n"),
    "typeset minus": CLEAN.replace("-", "\u2212"),
    "Python's complex": complex_cells(str),
    "C++'s complex": complex_cells(lambda z: f"({z.real},{z.imag})"),
    "the same in quotes": complex_cells(lambda z: f'"({z.real},{z.imag})"'),
    "the same in whole numbers": complex_cells(lambda z: f"({z.real:g},{z.imag:g})"),
    "the same between spaces": complex_cells("({0.real}|{0.imag})".format)
    .replace(",", " ")
    .replace("|", ","),
    "Fortran's complex": complex_cells("( {0.real} | {0.imag} )".format)
    .replace(",", "  ")
    .replace("|", ","),
    "Julia's complex": complex_cells(lambda z: f"{z.real} {'+-'[z.imag < 0]} {abs(z.imag)}im"),
    "Julia's single precision": complex_cells(
        lambda z: f"{z.real:e} {'+-'[z.imag < 0]} {abs(z.imag):e}im".replace("e+", "e").replace(
            "e", "f"
        )
    ),
    "imaginary in full": CLEAN.replace("_re", "_real").replace("_im", "_imaginary"),
    "MATLAB's complex": complex_cells(lambda z: f"{z.real} {'+-'[z.imag < 0]} {abs(z.imag)}i"),
}


def read_text(folder, text, **options):
    path = folder / "capture.CSV"
    path.write_bytes(text if isinstance(text, bytes) else text.encode())
    return read(path, **options)


@pytest.mark.parametrize("text", SAME.values(), ids=SAME)
def test_files_as_people_save_them(tmp_path, text):
    capture = read_text(tmp_path, text)
    np.testing.assert_array_equal(capture.h1, H1)
    np.testing.assert_array_equal(capture.h2, H2)
    assert capture.occupied.tolist() == [True, False, True]


def test_columns_are_found_by_name_in_any_order(tmp_path):
    text = "Down 0 Q,x,down 0 i,n subcarriers,up_im,up_re\n" + "1,2,3,2,4,5\n" * 2
    capture = read_text(tmp_path, text, h1="up", h2="down")
    assert (capture.h1[0, 0], capture.h2[0, 0], capture.n_subcarriers) == (5 + 4j, 3 + 1j, 2)
    names = [f"h{t}_{m}" for t in (1, 2) for m in range(12)]
    text = ",".join(sorted(names)) + "\n" + ",".join(f"{n[3:]}j" for n in sorted(names))
    np.testing.assert_array_equal(read_text(tmp_path, text).h2, [1j * np.arange(12)])


@pytest.mark.parametrize(
    ("row", "cause"),
    [
        ("1,2,oops,4,5,6,7,8,1\n", "in h1_1_re, 'oops' is not a number"),
        ("#VALUE!,2,3,4,5,6,7,8,1\n", "in h1_0_re, '#VALUE!'"),
        ("1,(2),3,4,5,6,7,8,1\n", "in h1_0_im, '(2)'"),
        ("1,2,3,4,5,6,7,8,2\n", "in occupied, '2' is not 0, 1"),
        ("1,2,3\n", "it has 3 cells"),
        ("1,5,2,3,4,5,6,7,8,1\n", "it has 10 cells"),
    ],
)
def test_a_bad_line_keeps_its_place_and_costs_no_other(tmp_path, row, cause):
    capture = read_text(tmp_path, HEADER + ROWS[0] + row + ROWS[2])
    np.testing.assert_array_equal(capture.h1[::2], H1[::2])
    assert np.isnan(capture.h1[1]).all()
    assert capture.occupied[1]
    (warning,) = capture.warnings
    assert warning.startswith(f"line 3 is INVALID: {cause}")


@pytest.mark.parametrize("cell", ["(1,5)", "1,5 V", "1,5+2,5k", "(1.5,x)", "1\u2212", "2 dim"])
@pytest.mark.parametrize("header", ["h1_0;h2_0_re;h2_0_im", "h1_0_re;h1_0_im;h2_0"])
def test_a_bad_cell_is_quoted_as_it_was_written(tmp_path, header, cell):
    capture = read_text(tmp_path, f"{header}\n0,5;1;2\n{cell};1;2\n")
    assert f"{cell!r} is not a number" in capture.warnings[0]


@pytest.mark.parametrize("cell", ["", "NaN", "n/a", "#N/A"])
def test_a_missing_value_is_nan(tmp_path, cell):
    capture = read_text(tmp_path, CLEAN.replace("-1.25", cell))
    assert np.isnan(capture.h1).tolist() == [[False, False], [True, False], [False, False]]


def test_a_line_for_each_antenna_is_not_taken_for_a_relay_with_one(tmp_path):
    text = "subcarrier,antenna,h1_re,h1_im,h2_re,h2_im\n0,0,1,2,3,4\n0,1,5,6,7,8\n"
    with pytest.raises(ValueError, match=r"no antenna numbers.*--axes rows,antennas"):
        read_text(tmp_path, text)
    assert read_text(tmp_path, text, axes=("rows", "antennas")).h1.tolist() == [[1 + 2j], [5 + 6j]]


@pytest.mark.parametrize(("label", "cause"), [("#3", "with #"), ("Moyenne", "'Moyenne'")])
def test_a_line_that_could_be_a_row_is_not_left_out_in_silence(tmp_path, label, cause):
    capture = read_text(tmp_path, f"n,{HEADER}{NUMBERED}# a remark\n{label},{ROWS[0]}")
    assert len(capture.h1) == 3
    assert capture.warnings == (f"line 6 is left out: it begins {cause}",)


def test_a_bad_first_row_does_not_make_named_rows_look_like_summaries(tmp_path):
    capture = read_text(tmp_path, f"name,{HEADER}north,1,2\nsouth,{ROWS[1]}east,{ROWS[2]}")
    np.testing.assert_array_equal(capture.h1[1:], H1[1:])


def test_one_name_for_both_channels_gets_a_warning(tmp_path):
    (warning,) = read_text(tmp_path, CLEAN, h1="h2").warnings
    assert "both name h2" in warning


def test_lines_that_are_left_out_are_named_but_not_without_end(tmp_path):
    warnings = read_text(tmp_path, CLEAN + ",,,,,,,,\n" * 25).warnings
    assert warnings[0] == "line 5 is left out: all its cells are empty"
    assert warnings[10:] == ("and 15 more such lines",)


@pytest.mark.parametrize(
    ("cells", "point", "comma"),
    [("1,234;2", 1234, 1.234), ("1.234;2", 1.234, 1234), ("1.234;2,5", np.nan, 1234)],
)
def test_a_fraction_or_thousands_is_never_guessed(tmp_path, cells, point, comma):
    text = f"h1_re;h1_im;h2_re;h2_im\n{cells};3;4\n1;2;3;4\n"
    with pytest.raises(ValueError, match=r"line 2: .*1.234 may be .*--decimal"):
        read_text(tmp_path, text)
    for decimal, expected in (("point", point), ("comma", comma)):
        np.testing.assert_equal(read_text(tmp_path, text, decimal=decimal).h1[0, 0].real, expected)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("".join(ROWS), "no header names columns such as h1_0_re"),
        (HEADER, "it has no rows"),
        (HEADER + "1,2\n", "no row can be read; line 2"),
        (CLEAN.replace("h1_1_re", "h1_0_re"), "two columns are both 'h1_0_re'"),
        (CLEAN.replace("h1_1_im", "h1_1_phase"), "antenna 1 of h1 needs"),
        (CLEAN.replace("_1_re", "_1_re (V)").replace("_1_im", "_1_im (V)"), "like antenna 1 of h1"),
        (CLEAN.replace("_0_", "_0_x"), r"'h1_0_xre' looks like antenna 0 of h1"),
        (CLEAN + SWAPPED + ROWS[0], "line 5 is a second header, with other columns than line 1"),
        ("# " + CLEAN + "# " + SWAPPED + ROWS[0], "line 5 is a second header"),
        (f"row,{HEADER}{NUMBERED}row,{SWAPPED}0,{ROWS[0]}", "line 5 is a second header"),
        (CLEAN.replace("h1_1", "h1_2"), r"antennas \[0, 2\]"),
        (CLEAN.replace("h2_1", "x_1"), r"h1 has shape \(3, 2\) but h2 has \(3, 1\)"),
        (CLEAN.replace("-1.25", '"-1.25'), "line 3: .*stray quote"),
        ("h1_0,h1_1,h2_0,h2_1\n1,2,3,4\n", "not complex.*--axes"),
        (CLEAN.encode("utf-16")[:-1], "damaged UTF-16"),
        (b"PK\3\4\0\0", "not text"),
    ],
)
def test_a_file_that_cannot_be_read_says_why(tmp_path, text, message):
    with pytest.raises(ValueError, match=message):
        read_text(tmp_path, text)


@settings(derandomize=True, deadline=None, max_examples=100)
@given(
    st.lists(st.floats(allow_nan=False), min_size=4, max_size=4),
    st.sampled_from([",.", ";,", "\t,", "\t.", ";."]),
)
def test_any_number_reads_back_exactly(tmp_path_factory, numbers, marks):
    delimiter, decimal = marks
    rows = [["h1_re", "h1_im", "h2_re", "h2_im"], map(repr, numbers), ["0.5"] * 4]
    text = "\n".join(map(delimiter.join, rows)).replace(".", decimal)
    capture = read_text(tmp_path_factory.getbasetemp(), text)
    assert [*capture.h1[0].view(float), *capture.h2[0].view(float)] == numbers
