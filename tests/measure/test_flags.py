"""Spoiled columns and pixels."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.spatial import KDTree

import stemcore
from stemcore.measure.flags import Flag, flag_names, left_out
from stemcore.present.maps.notes import map_notes
from stemcore.simulate.scene import ALL_FAULTS
from tests.maps.truths import displacement_scores
from tests.measure import scans
from tests.measure.frames import assert_calibrated, frame, measured, rms
from tests.seeds import seeded

pytestmark = pytest.mark.statistical


def maps_of(pixels):
    image = stemcore.Image(pixels)
    return stemcore.map_crystal(image, stemcore.locate_columns(image), jobs=1)


def row_at(table, place):
    return table.iloc[KDTree(table[["x", "y"]]).query(place)[1]]


@pytest.fixture(scope="module")
def spoiled():
    """One A column with a blob beside it, and one with a saturated patch."""
    image, truth, _, _ = frame()
    pixels = image.pixels.astype(float)
    y, x = np.indices(image.shape)
    beside, under = truth.columns[truth.site == 0][[40, 80]]
    pixels += beside[2] / 3 * np.exp(-((x - beside[0] - 6) ** 2 + (y - beside[1]) ** 2) / (2 * 3.0**2))
    pixels[(abs(x - round(under[0]) - 3) <= 2) & (abs(y - round(under[1])) <= 2)] = 2 * pixels.max()
    return maps_of(pixels), truth, beside[:2], under[:2]


def test_a_blob_and_a_saturated_patch_are_named_and_no_other_column_is_wrong(spoiled):
    maps, truth, beside, under = spoiled
    table = maps.table()
    assert "poor_fit" in row_at(table, beside)["flags"] and "saturated" in row_at(table, under)["flags"]
    far = KDTree([beside, under]).query(table[["x", "y"]])[0] > 20
    assert np.mean(table["flags"][far] != "") <= 0.02
    assert np.nanmax(np.abs(displacement_scores(maps, truth))) < 4.5  # chance gives this to one frame in 300
    assert (
        f"{np.sum(table['flags'] != '')} of the {len(table)} columns are flagged"
        in dict(map_notes(maps.crystal))["flagged_columns"]
    )


def test_flagged_columns_are_left_out_of_means_and_regressions(spoiled):
    maps, _, beside, under = spoiled
    table = maps.table().query("site == 'A'")
    unflagged = table[table["flags"] == ""]
    assert maps.mean("height").columns == len(unflagged) < len(table)
    assert maps.mean("height").value == pytest.approx(unflagged["height"].mean())
    settings = stemcore.FitSettings(models="simple", chains=1, draws=20)
    analysis = stemcore.fit(stemcore.place_windows(maps.image, maps.crystal.survey.columns), settings)
    assert KDTree(analysis.column_table()[["x", "y"]]).query([beside, under])[0].min() > 10


def test_a_flag_that_most_of_a_site_has_leaves_none_out_and_is_warned_of():
    site = np.repeat([0, 1], 4)
    flags = np.array([1, 1, 3, 0, 1, 0, 0, 0])
    assert np.flatnonzero(left_out(flags, site)).tolist() == [2, 4]
    assert flag_names(int(Flag.SATURATED | Flag.EDGE)) == "saturated edge"
    pixels = frame()[0].pixels
    maps = maps_of(np.minimum(pixels, 0.75 * pixels.max()))
    assert any("Most A columns are saturated" in check.text for check in maps.checklist())


def test_partly_dropped_lines_hardly_move_the_columns():
    image, truth, _, _ = frame()
    pixels = image.pixels.copy()
    first, second = np.rint(truth.columns[[30, 100], 1]).astype(int)
    pixels[first, 40:200] = 0
    pixels[second] = 0
    pixels[second, 77] = np.nan
    dropped = stemcore.Image(pixels)
    assert np.array_equal(dropped.masked, pixels != image.pixels)
    assert_calibrated(*measured(dropped), truth.columns, 0.06)


def test_columns_that_the_vacuum_cuts_do_not_spoil_the_rest():
    image, truth = scans.half_vacuum(replace(ALL_FAULTS, side=16), seed=seeded(0))
    scores = displacement_scores(maps_of(image.pixels), truth)
    # Columns share their rows' errors, so they are far from independent: over 25 frames, this logarithm's sd was 0.11.
    assert np.log(rms(scores[np.isfinite(scores)])) < 3 * 0.11
