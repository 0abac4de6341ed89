from dataclasses import replace

import numpy as np
import pytest

from stemcore import InputError, read_columns, simulate_image
from stemcore.runtime.files import csv_bytes
from stemcore.simulate.scene import CROWDED
from tests.seeds import seeded


@pytest.fixture(scope="module")
def clean(small_windows):
    return csv_bytes(small_windows.columns.table()[["site", "x", "y"]]).decode()


@pytest.mark.parametrize(
    "saved",
    [
        lambda text: text.encode("utf-8-sig"),
        lambda text: f"# from NumPy\n# {text}".encode(),
        lambda text: text.replace(",", "\t").replace("\n", "\r\n").encode("utf-16"),
        lambda text: text.replace(",", ";").replace(".", ",").encode(),
        lambda text: text.replace(",", "  ").replace(".", ",").encode(),
        lambda text: text.replace("site,x,y", '"Site", X (px) ,Y').replace("A,", "a,").encode(),
        lambda text: ("Säulen, März,\n\n" + text.replace("\n", "\n,,\n")).encode("cp1252"),
        lambda text: "".join(f",{line},\r" for line in text.splitlines()).encode(),
        lambda text: "\n".join(",".join(line.split(",")[::-1]) for line in text.splitlines()).encode(),
    ],
    ids=[
        "BOM",
        "comments",
        "UTF-16 tabs",
        "decimal commas",
        "spaces",
        "headings",
        "title and blanks",
        "padding",
        "order",
    ],
)
def test_other_spellings_give_the_same_columns(tmp_path, small, small_windows, clean, saved):
    (tmp_path / "columns.csv").write_bytes(saved(clean))
    table = read_columns(tmp_path / "columns.csv", small[0]).table()
    expected = small_windows.columns.table()
    assert list(table["site"]) == list(expected["site"])
    assert np.allclose(table[["x", "y"]], expected[["x", "y"]], rtol=1e-9)


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda text: text.replace("site,", "kind,"), "no row of headings"),
        (lambda text: text.replace(".", ","), "same mark"),
        (lambda text: text + "Pb,5,5\n", "line 147 .* give A, B"),
        (lambda text: text + "A,five,5\n", "'five' on line 147"),
        (lambda text: text + "A,,5\n", "Line 147 .* no position"),
        (lambda text: text + "A,5000,5\n", r"\(5000, 5\), lie outside"),
        (lambda text: text + text.splitlines()[3], "more than once"),
        (lambda text: "site,x,y\n", "no columns"),
        (lambda text: "site,x,y\nA,30,30\n", "at least 16"),
    ],
)
def test_faults_are_named(tmp_path, small, clean, spoil, message):
    (tmp_path / "columns.csv").write_text(spoil(clean))
    with pytest.raises(InputError, match=message):
        read_columns(tmp_path / "columns.csv", small[0])


def test_a_region_keeps_only_the_columns_inside(tmp_path, small, clean):
    (tmp_path / "columns.csv").write_text(clean)
    columns = read_columns(tmp_path / "columns.csv", small[0], roi=(0, 0, 170, 260))
    assert (columns.n_a, columns.n_b) == (40, 54)


@pytest.mark.statistical
def test_exchanged_axes_are_refused_though_a_square_lattice_lies_on_itself(tmp_path):
    image, truth = simulate_image(replace(CROWDED, side=9), seed=seeded(0))
    truth.table().rename(columns={"x": "y", "y": "x"}).to_csv(tmp_path / "columns.csv")
    with pytest.raises(InputError, match="x and y exchanged"):
        read_columns(tmp_path / "columns.csv", image)
