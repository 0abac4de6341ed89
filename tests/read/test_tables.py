"""Tables of a user's own values, as the usual programs write them."""

import io

import numpy as np
import pandas as pd
import pytest

from stemcore import InputError
from stemcore.read.columns_csv import parse_values, value_names, values_table
from stemcore.runtime.limits import Limits

FRAME = pd.DataFrame({"x": [30.412, 55.25, 79.0], "y": [18.2, 18.5, 19.125], "Ti": [0.125, 1, 0.375]})
ROWS = list(FRAME.itertuples(index=False))


def read(text, heading="Ti"):
    return parse_values(values_table(text.encode(), "a.csv", Limits()), (heading,))


def savetxt(**options):
    np.savetxt(buffer := io.StringIO(), FRAME, **options)
    return buffer.getvalue()


def lines(heading, row):
    return "\n".join([heading, *(row.format(*values, n=number) for number, values in enumerate(ROWS, 1))])


WRITTEN = {
    "NumPy": savetxt(header="x,y,Ti"),
    "NumPy with commas": savetxt(header="x,y,Ti", delimiter=","),
    "NumPy with a title": savetxt(header="x and y in px\nx y Ti", footer="the end"),
    "pandas": FRAME.to_csv(),
    "pandas, printed": FRAME.to_string(),
    "pandas in German": FRAME.to_csv(sep=";", decimal=","),
    "R write.table": lines('"x" "y" "Ti"', '"{n}" {} {} {}'),
    "R write.table with tabs": lines('"x"\t"y"\t"Ti"', '"row {n}"\t{}\t{}\t{}'),
    "R write.csv": lines('"","x","y","Ti"', '"{n}",{},{},{}'),
    "ImageJ": lines(" \tX\tY\tTi", "{n}\t{:g}\t{:g}\t{:g}"),
    "a heading #": lines("#,x,y,Ti", "{n},{},{},{}"),
    "a heading # and spaces": lines("# x y Ti", "{n} {} {} {}"),
    "labels with #": lines("label,x,y,Ti", "#{n} wall,{},{},{}"),
    "a timestamp": lines("when,x,y,Ti", "2024-03-01 12:0{n}:00,{},{},{}"),
    "a quoted semicolon": lines("x,y,lines,Ti", '{},{},"Ka; Kb",{}'),
    "a quoted line break": lines('x,y,"the\nremark",Ti', '{},{},"one\ntwo",{}'),
    "units after spaces": lines("x (px) y (px) Sr (at%) Ti O", "{} {} 7 {} 9"),
    "joined files": FRAME[:2].to_csv(index=False) + FRAME[2:].to_csv(index=False),
    "a row that is commented out": lines("x,y,Ti", "{},{},{}") + "\n#5,5,5",
}


@pytest.mark.parametrize("name", WRITTEN)
def test_ordinary_tables_give_their_values(name):
    found = read(WRITTEN[name])
    assert np.allclose(found.points, FRAME[["x", "y"]]) and np.allclose(found.values[:, 0], FRAME["Ti"])
    assert "3 rows" in found.reading


def test_the_reading_says_what_was_taken_and_passed_over():
    assert read("title\nx;y;Ti\n30,4;18;3,227\n# none\n").reading == (
        "a.csv is read as 1 row with semicolons between the values, under the headings on line 2; the first has "
        "x = 30,4, y = 18, Ti = 3,227. Lines that start with # are passed over (1, from line 4)."
    )
    table = values_table(WRITTEN["units after spaces"].encode(), "a.csv", Limits())
    assert value_names(table) == ("Sr (at%)", "Ti", "O") and table.preview()["O"] == ["9"] * 3


@pytest.mark.parametrize("missing", ["", "NA", "N/A", "#N/A", "nan"])
def test_a_missing_value_is_none(missing):
    assert np.array_equal(read(f"Ti,x,y\n{missing},1,2\n4,3,4").values[:, 0], [np.nan, 4], equal_nan=True)


@pytest.mark.parametrize(
    ("text", "value"),
    [
        ("x;y;Ti\n30,4;18;3,227", 3.227),
        ("x;y;Ti\n30;18;3,227\n31;18;0,5", 3.227),
        ("x,y,Ti\n30,18,3.227\n31,18,950", 3.227),
        ("x\ty\tTi\n30.412\t18\t3.227\n31\t18\t950", 3.227),
    ],
)
def test_other_numbers_show_what_a_mark_means(text, value):
    assert read(text).values[0, 0] == value


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ('x,y,Ti\n30,18,"3,227"\n31,18,"4,100"', "'3,227' on line 2 .* thousands"),
        ('x,y,Ti\n30.5,18,"3,227"\n31,18,"4,100"', "'3,227' on line 2 .* thousands"),
        ("x;y;Ti\n30;18;3.227\n31;18;950", "'3.227' on line 2 .* thousands"),
        ("x;y;Ti\n30,5;18;3.227", "'3.227' on line 2 .* thousands"),
        ("x y Sr Ti O\n1 2 3 4 5\n2 2  4 5", "Line 3 .* 4 values under 5 headings; with spaces"),
        ("x y Sr content Ti O\n1 2 3 4 5", "Line 2 .* 5 values under 6 headings"),
        ("label x y Ti\none 1 2 3\n#2 wall 2 2 4", "Line 3 .* 5 values under 4 headings"),
        ("x y Ti\n1.5 2 3 4\n2.5 2 3 4", "Line 2 .* 4 values under 3 headings"),
        ('x,y,Ti,note\n1,2,3,"\n2,2,4,\n3,2,5,"', "Line 2 .* stray quotation"),
    ],
)
def test_what_could_be_misread_is_refused(text, message):
    with pytest.raises(InputError, match=message):
        read(text)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "cp1252", "utf-16"])
def test_headings_keep_their_letters(encoding):
    content = "x;y;Größe (Å) – µ\r\n30,4;18;3\r\n".encode(encoding)
    assert value_names(values_table(content, "a.csv", Limits())) == ("Größe (Å) – µ",)
