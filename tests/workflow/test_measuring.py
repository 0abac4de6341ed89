"""A measurement is of the image that it was asked of, and is handed on by the caller."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import stemcore
from stemcore.data.render import render_columns
from stemcore.workflow import measuring
from tests.conftest import QUICK, SMALL_SCENE
from tests.seeds import seeded

CELL = np.array([30.0, 42.0])
CORNERS = 20 + CELL * np.argwhere(np.ones((10, 8)))
SHAPE = (340, 320)


def recorded(sites, rng):
    """`sites` are pairs of a place in the cell, in pixels, and a height."""
    columns = np.vstack([np.column_stack([CORNERS + place, np.full(len(CORNERS), height)]) for place, height in sites])
    mean = 200 + render_columns(SHAPE, columns, np.full(len(columns), 3.5))
    return stemcore.Image(rng.poisson(mean).astype(float))


@pytest.mark.statistical
def test_another_second_detector_gives_its_own_measurement():
    rng = np.random.default_rng(seeded(0))
    heavy = [((0, 21), 3000), ((0, 0), 1400)]
    first = recorded(heavy, rng)
    seconds = [recorded([*heavy, ((15, shift), 900)], rng) for shift in (0.0, 1.0)]
    columns = stemcore.locate_columns(first.with_second(seconds[0]))
    tables = [stemcore.map_crystal(first.with_second(second), columns).table() for second in seconds]
    before, after = (table.query("site == 'C'") for table in tables)
    shifts = after["specimen_y"] - before["specimen_y"]
    assert len(shifts) > 50
    # A column's own sd also bounds what the columns share.
    assert shifts.mean() == pytest.approx(1.0, abs=4 * after["specimen_y_sd"].median())
    assert after["specimen_y_sd"].median() < 0.05


def test_maps_hand_their_measurement_on(small, monkeypatch):
    image = small[0]
    columns = stemcore.locate_columns(image)
    windows = stemcore.place_windows(image, columns)
    settings = stemcore.MapSettings(less="mean")
    maps = stemcore.map_crystal(image, columns)
    table = stemcore.map_crystal(image, columns, settings).table()
    summary = stemcore.fit(windows, QUICK).summary()
    monkeypatch.delattr(measuring, "measure")
    pd.testing.assert_frame_equal(maps.with_settings(settings).table(), table)
    pd.testing.assert_frame_equal(stemcore.fit(windows, QUICK, maps=maps.with_settings(settings)).summary(), summary)


def test_a_fit_that_left_columns_out_can_be_repeated_from_its_own_parts(small_analysis):
    result = small_analysis.result
    given = replace(result.given, poorly_measured=(int(result.given.placed.columns.rows[0][0]),))
    cut = stemcore.Analysis(replace(result, given=given))
    assert cut.windows.columns.n_a < given.placed.columns.n_a
    np.testing.assert_array_equal(stemcore.fit(cut.windows, QUICK, maps=cut.maps).draws(), small_analysis.draws())


def test_a_fit_takes_the_scale_of_calibrated_maps(small_analysis):
    maps = small_analysis.maps.with_settings(stemcore.MapSettings(lattice_constant=400))
    analysis = stemcore.fit(small_analysis.windows, replace(QUICK, models="simple"), maps=maps)
    assert analysis.result.pixel_size_nm == pytest.approx(0.4 / SMALL_SCENE.spacing, rel=0.01)


def test_maps_of_other_columns_are_refused(small, small_windows):
    maps = stemcore.map_crystal(small[0], stemcore.locate_columns(small[0], roi=(0, 0, 220, 220)))
    with pytest.raises(stemcore.InputError, match="not of these windows"):
        stemcore.fit(small_windows, QUICK, maps=maps)
