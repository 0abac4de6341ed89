"""The model image and the residual, and maps over a second detector's image."""

import base64
import io
from dataclasses import replace

import numpy as np
import pytest
from matplotlib.figure import Figure
from PIL import Image as Picture
from scipy.spatial import KDTree

from stemcore import Image, InputError, Maps, load_analysis, locate_columns, map_crystal, simulate_image
from stemcore.simulate.scene import CROWDED
from tests.maps.specimens import tilted_pair
from tests.seeds import seeded

SCENE = replace(CROWDED, side=10, jitter=0.4)


@pytest.fixture(scope="module")
def maps():
    image, _ = simulate_image(SCENE, seed=seeded(0))
    return map_crystal(image, locate_columns(image))


def assert_shot_noise_is_left(residual, counts):
    is_fitted = np.isfinite(residual)
    scores = residual[is_fitted] / np.sqrt(SCENE.gain * counts[is_fitted])
    # The fit takes up 2% of the noise, and leaves a little of the jitter.
    assert abs(scores.mean()) < 0.05 and scores.std() == pytest.approx(1, abs=0.05)


@pytest.mark.statistical
def test_the_model_and_the_noise_add_up_to_the_image_after_reopening(maps, tmp_path):
    model, residual = maps.model_image(), maps.residual()
    is_fitted = np.isfinite(residual)
    assert is_fitted[20:-20, 20:-20].mean() > 0.999
    assert np.allclose((model + residual)[is_fitted], maps.image.pixels[is_fitted], atol=0.01)
    assert_shot_noise_is_left(residual, model)
    maps.save(tmp_path / "a.stemcore")
    assert np.array_equal(load_analysis(tmp_path / "a.stemcore").residual(), residual, equal_nan=True)


@pytest.mark.statistical
def test_a_region_of_a_transposed_and_inverted_scan_is_drawn_in_its_place(maps):
    pixels = maps.image.pixels.T[:, :-20].astype(float)
    pixels[100:112, 100:112] = np.nan
    image = Image(5 - pixels / 1000).inverted()
    part = map_crystal(image, locate_columns(image, roi=(50, 0, 235, 200)))
    assert part.crystal.survey.measurement.transposed
    model, residual = part.model_image(), part.residual()
    assert model.shape == residual.shape == image.shape
    for unfitted in (np.s_[:, :35], np.s_[215:], np.s_[101:111, 101:111]):
        assert np.isnan(model[unfitted]).all() and np.isnan(residual[unfitted]).all()
    assert_shot_noise_is_left(1000 * residual, pixels - 1000 * residual)


def test_nothing_is_drawn_beyond_a_turned_crystal():
    image, _ = simulate_image(replace(SCENE, side=8, rotation=40.0), seed=seeded(0))
    model = map_crystal(image, locate_columns(image)).model_image()
    assert np.isnan(model[:50, :50]).all() and np.isfinite(model[100:180, 100:180]).all()


def test_only_the_first_detectors_own_columns_mark_what_was_fitted_in_it():
    image = tilted_pair(seeded(0)).image
    columns = locate_columns(image)
    pair = map_crystal(image, columns)
    heavy = columns.positions[columns.measured & (columns.site < 2)]
    distances, _ = KDTree(heavy).query(np.argwhere(np.isfinite(pair.residual()))[::7, ::-1])
    area_of_a_column = abs(np.linalg.det(columns.lattice_vectors_px)) / 2
    assert 0.6 < distances.max() / np.sqrt(area_of_a_column) < 1  # which is as far as a vacancy would be


@pytest.mark.statistical
def test_the_residual_ends_where_the_fit_of_filtered_noise_does():
    image, _ = simulate_image(replace(SCENE, side=12, blur=1.0, jitter=0.0), seed=seeded(0))
    cut = Image(image.pixels[21:-21, 21:-21])  # through the outermost columns
    residual = map_crystal(cut, locate_columns(cut)).residual()
    assert np.nanmax(np.abs(residual)) < 1.5 * np.nanmax(np.abs(residual[30:-30, 30:-30]))


def shown_picture(figure):
    _, encoded = figure.data[0].source.split(",")
    return np.array(Picture.open(io.BytesIO(base64.b64decode(encoded))).convert("RGBA")).astype(float)


def test_the_residual_is_drawn_red_above_zero_and_alike_in_print(maps):
    figure = maps.figure("residual")
    shown = shown_picture(figure)
    x0, y0 = int(figure.data[0].x0), int(figure.data[0].y0)
    residual = maps.residual()[y0:, x0:][: shown.shape[0], : shown.shape[1]]
    red, _, blue, opacity = np.moveaxis(shown, -1, 0)
    is_fitted = np.isfinite(residual)
    assert np.array_equal(opacity > 0, is_fitted)
    assert np.corrcoef((red - blue)[is_fitted], residual[is_fitted])[0, 1] > 0.9
    axes = Figure().add_subplot()
    maps.save_figure(axes, "residual")
    assert np.array_equal(axes.images[0].get_array(), shown)


def test_a_map_is_drawn_over_the_second_image(maps):
    with pytest.raises(InputError, match="no second detector"):
        maps.figure(over_image="second")
    pair = Maps(replace(maps.crystal, image=replace(maps.image, second=Image(-maps.image.pixels))))
    for quantity in ("displacement", "height"):
        first, second = (shown_picture(pair.figure(quantity, over_image=which))[..., 0] for which in (True, "second"))
        assert np.corrcoef(first.ravel(), second.ravel())[0, 1] < -0.99
