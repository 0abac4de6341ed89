"""Images saved as text, as the usual programs write them."""

import tracemalloc

import numpy as np
import pandas as pd
import pytest

from stemcore import InputError, read_image

VALUES = (np.arange(12 * 10).reshape(12, 10) * 37 % 101 - 20) / 4
HOLED = VALUES.copy()
HOLED[3, [0, 4, 5, 6, 9]] = np.nan


def written(values=VALUES, **options):
    return pd.DataFrame(values).to_csv(**{"header": False, "index": False, "lineterminator": "\n"} | options)


def read(tmp_path, text, encoding="utf-8"):
    (tmp_path / "image.csv").write_bytes(text.encode(encoding))
    return read_image(tmp_path / "image.csv").pixels


SPELLINGS = {
    "commas and spaces": written().replace(",", ", "),
    "semicolons and decimal commas": written(sep=";", decimal=","),
    "quoted decimal commas": written(decimal=","),
    "spaces and decimal commas": written(sep=" ", decimal=","),
    "aligned": pd.DataFrame(VALUES).to_string(header=False, index=False),
    "a title and blank rows": 'Säule "3", 200 kV;;\n\n' + written(sep=";").replace("\n", "\n;;;\n"),
    "comments": "# 1 2 3 4 5 6 7 8 9\n" + written(sep="\t") + "# the end",
    "empty columns at the sides": "".join(f",,{line},,\r\n" for line in written().splitlines()),
    "numbered rows and columns": written(header=True, index=True),
    "ImageJ's headings": written(header=[f"X{number}" for number in range(10)], sep="\t"),
    "R's row names": "".join(f'"{n}" {line}\n' for n, line in enumerate(written(sep=" ").splitlines(), 1)),
    "the minus sign": written().replace("-", "−"),
}


@pytest.mark.parametrize("name", SPELLINGS)
def test_each_spelling_gives_the_same_pixels(tmp_path, name):
    assert np.array_equal(read(tmp_path, SPELLINGS[name]), VALUES)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "cp1252", "utf-16", "cp932"])
def test_each_encoding_gives_the_same_pixels(tmp_path, encoding):
    title = "原子、位置\n" if encoding == "cp932" else "Größe in Å\n"
    assert np.array_equal(read(tmp_path, title + written(), encoding), VALUES)


@pytest.mark.parametrize("missing", ["", "NA", "#N/A", "NaN"])
def test_missing_pixels_keep_their_places(tmp_path, missing):
    assert np.array_equal(read(tmp_path, written(HOLED, na_rep=missing)), HOLED, equal_nan=True)


@pytest.mark.parametrize(
    ("text", "encoding", "message"),
    [
        ("title\n\n" + written(HOLED, na_rep="dead"), "utf-8", "'dead' on line 6"),
        ("title\n\n" + written(HOLED, sep=" "), "utf-8", "Line 6 .* 5 values where others have 10"),
        (written() + "1,2,3,4,5,6,7,8,9,10,11\n", "utf-8", "Line 13 .* 11 values where others have 10"),
        (written(sep=";") + written(sep=";", decimal=","), "utf-8", "on line 13 .* one decimal mark"),
        (written(), "utf-16-le", "without a byte-order mark"),
        ("\n", "utf-8-sig", "not a matrix"),
    ],
    ids=["a word", "blanks between spaces", "a long row", "two marks", "no mark", "nothing"],
)
def test_what_could_be_misread_is_refused(tmp_path, text, encoding, message):
    with pytest.raises(InputError, match=message):
        read(tmp_path, text, encoding)


def test_a_matrix_far_past_the_limit_is_refused_before_it_is_loaded(tmp_path, monkeypatch):
    monkeypatch.setenv("STEMCORE_MAX_PIXELS", "10000")
    size = (tmp_path / "image.txt").write_bytes((b"1.2345678e+03 " * 1000 + b"\n") * 2000)
    tracemalloc.start()
    with pytest.raises(InputError, match="the limit is 10,000"):
        read_image(tmp_path / "image.txt")
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < size / 2
