"""The methods paragraph says what was done, and nothing else."""

from dataclasses import replace

import pytest

from stemcore import fit, load_analysis, place_windows, read_columns
from stemcore.locate.edits import add_column, remove_columns, swap_sites
from stemcore.present.methods import methods_paragraph
from tests.conftest import FIXTURES, QUICK

PHRASES = ("cross-correlation", "list of positions", "exchanged", "removed by hand", "added by hand", "not recorded")


def listed(image, columns, folder):
    columns.table().to_csv(folder / "columns.csv")
    return read_columns(folder / "columns.csv", image)


def put_back(image, columns, _):
    row = columns.rows[1][40]
    return add_column(image, remove_columns(columns, [row]), *columns.positions[row])


@pytest.mark.parametrize(
    ("edit", "expected"),
    [
        (lambda image, columns, _: columns, ["cross-correlation"]),
        (listed, ["list of positions"]),
        (lambda image, columns, _: swap_sites(columns), ["cross-correlation", "exchanged"]),
        (lambda image, columns, _: swap_sites(swap_sites(columns)), ["cross-correlation"]),
        (put_back, ["cross-correlation", "removed by hand", "added by hand"]),
    ],
)
def test_it_follows_the_columns_also_through_a_saved_file(tmp_path, small_windows, edit, expected):
    image = small_windows.image
    windows = place_windows(image, edit(image, small_windows.columns, tmp_path))
    analysis = fit(windows, replace(QUICK, models="simple"))
    analysis.save(tmp_path / "a.stemcore")
    paragraph = methods_paragraph(analysis.result)
    assert [phrase for phrase in PHRASES if phrase in paragraph] == expected
    assert methods_paragraph(load_analysis(tmp_path / "a.stemcore").result) == paragraph
    assert "binned" not in paragraph
    assert "own noise" not in paragraph


def test_an_older_file_claims_only_what_it_records():
    assert "cross-correlation" in methods_paragraph(load_analysis(FIXTURES / "c09c372/analysis.stemcore").result)
    old = load_analysis(FIXTURES / "format1.stemcore").result
    placed = replace(old.windows, columns=replace(old.columns, history=()))
    unknown = replace(old, given=replace(old.given, placed=placed))
    assert [phrase for phrase in PHRASES if phrase in methods_paragraph(unknown)] == ["not recorded"]
