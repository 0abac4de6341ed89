"""Columns that the frame's edge cuts are hardly measured, and must not decide a fit."""

import io
import json
import zipfile
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy.spatial.distance import cdist

import stemcore
from stemcore.checks.reliability import scatter_of
from stemcore.data.columns import A, B
from stemcore.infer import variables
from stemcore.infer.question import PAPERS_QUESTION
from stemcore.measure.measurement import Measurement
from stemcore.store.exports import REPORT, exports
from tests.measure.frames import coarse, filled_frame
from tests.seeds import known_fault, seeded

pytestmark = pytest.mark.statistical

SCENE = coarse(side=20, blur=0.6)
SETTINGS = stemcore.FitSettings(models=("hierarchical", "simple"), chains=2, draws=300, seed=seeded(0))


@pytest.fixture(scope="module")
def windows():
    image = filled_frame(SCENE, seed=seeded(0))
    return stemcore.place_windows(image, stemcore.locate_columns(image))


@pytest.fixture(scope="module")
def analysis(windows):
    return stemcore.fit(windows, SETTINGS)


def test_cut_columns_are_left_out_and_the_slope_is_the_better_for_it(windows, analysis, monkeypatch):
    points = windows.columns.positions[list(analysis.result.given.poorly_measured)]
    from_the_edge = np.minimum(points, np.array(windows.image.shape[::-1]) - points).min(axis=1)
    is_cut = from_the_edge < 1.5 * SCENE.spacing
    assert is_cut.mean() > 0.5
    # Now and then a column is flagged by chance, and takes its neighbours with it.
    measurement = analysis.result.survey.measurement
    flagged = measurement.columns[~measurement.is_unflagged, :2]
    assert (cdist(points[~is_cut], flagged).min(axis=1) < SCENE.spacing).all()
    assert abs(analysis.draws().mean() - SCENE.alpha1) < 3 * analysis.draws().std()
    assert analysis.finding().startswith("Found")
    assert analysis.maps.table()["width"].isna().any()  # asked now, since the maps keep what the patch would give

    monkeypatch.setattr(variables, "_POORLY_MEASURED", np.inf)
    monkeypatch.setattr(Measurement, "is_unflagged", property(lambda self: np.ones(len(self.site), bool)))
    with_them = stemcore.fit(windows, SETTINGS)
    assert with_them.windows is windows
    assert with_them.finding().startswith("Not measurable")
    assert scatter_of(analysis.result).reliability.share > scatter_of(with_them.result).reliability.share


def test_each_kept_column_keeps_its_own_values(analysis):
    table = analysis.column_table()
    assert len(table) == analysis.windows.columns.n_a + analysis.windows.columns.n_b
    assert np.abs(table[["x", "y"]].to_numpy() - table[["x_mean", "y_mean"]].to_numpy()).max() < SCENE.spacing / 4
    assert np.abs(np.vstack(analysis.windows.fits)[:, :2] - table[["x", "y"]].to_numpy()).max() < SCENE.spacing / 4


def test_the_maps_keep_them_and_the_report_says_so(windows, analysis):
    pd.testing.assert_frame_equal(analysis.maps.table(), stemcore.map_crystal(windows.image, windows.columns).table())
    assert (
        f"left out of the fit ({len(analysis.result.given.poorly_measured)})"
        in exports(analysis.result)[REPORT]().decode()
    )


def test_a_saved_fit_reopens_with_the_same_columns_left_out(analysis, tmp_path):
    analysis.save(tmp_path / "cut.stemcore")
    opened = stemcore.load_analysis(tmp_path / "cut.stemcore")
    pd.testing.assert_frame_equal(opened.column_table(), analysis.column_table())
    pd.testing.assert_frame_equal(opened.maps.table(), analysis.maps.table())
    assert (opened.finding(), opened.checklist()) == (analysis.finding(), analysis.checklist())


@pytest.mark.parametrize("listed", [[], "some", list(range(10_000))])
def test_a_saved_list_that_does_not_match_the_posterior_is_refused(analysis, tmp_path, listed):
    saved = zipfile.ZipFile(io.BytesIO(exports(analysis.result)["analysis.stemcore"]()))
    header = json.dumps(json.loads(saved.read("analysis.json")) | {"poorly_measured": listed})
    with zipfile.ZipFile(tmp_path / "edited.stemcore", "w") as edited:
        for name in saved.namelist():
            edited.writestr(name, header if name == "analysis.json" else saved.read(name))
    with pytest.raises(stemcore.InputError, match="damaged"):
        stemcore.load_analysis(tmp_path / "edited.stemcore")


def test_a_crystal_within_its_frame_loses_only_what_a_flag_touches(small_windows, small_analysis):
    columns = small_windows.columns
    a_flagged, b_flagged = columns.of_used(~small_analysis.result.survey.measurement.is_unflagged)
    a_lost = a_flagged | b_flagged[columns.neighbours].any(axis=1)
    expected = {*columns.rows[A][a_lost], *columns.rows[B][b_flagged]}
    assert set(small_analysis.result.given.poorly_measured) == expected
    assert len(expected) < 0.1 * len(columns.site)
    known_fault(not expected, "under correlated noise, one column in 250 is flagged by chance")


def test_none_are_left_out_for_large_errors_if_too_few_would_remain(small_windows, small_analysis, monkeypatch):
    monkeypatch.setattr(variables, "_POORLY_MEASURED", 0.5)
    strict = stemcore.fit(small_windows, replace(SETTINGS, models="simple", draws=10))
    assert strict.result.given.poorly_measured == small_analysis.result.given.poorly_measured


def test_columns_without_a_window_still_count_and_are_saved(small, tmp_path):
    columns = stemcore.locate_columns(small[0])
    pixels = small[0].pixels.copy()
    x, y = columns.positions[columns.rows[0][20]].astype(int)
    pixels[y + 4 : y + 7, x + 4 : x + 7] = np.nan
    image = stemcore.Image(pixels)
    windows = stemcore.place_windows(image, columns)
    analysis = stemcore.fit(windows, replace(SETTINGS, models="simple", draws=30))
    relation = stemcore.relate(
        stemcore.map_crystal(image, columns), PAPERS_QUESTION, chains=2, draws=30, seed=SETTINGS.seed
    )
    assert windows.columns.n_a < columns.n_a and np.array_equal(analysis.draws(), relation.draws(model="simple"))
    analysis.save(tmp_path / "a.stemcore")
    opened = stemcore.load_analysis(tmp_path / "a.stemcore")
    assert np.array_equal(stemcore.fit(opened.result.given.placed, opened.settings).draws(), analysis.draws())
