"""What columns do beyond their site's shape comes out as that, or as error, and never as other structure."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.spatial import KDTree

import stemcore
from stemcore.data.render import render_columns
from stemcore.measure import strips
from stemcore.measure.scan import StartingColumns
from stemcore.measure.whole_frame import measure_from
from stemcore.simulate.scene import ALL_FAULTS, CROWDED
from tests.measure.frames import (
    WIDTH_PATTERNS,
    assert_calibrated,
    displacements,
    frame,
    measured,
    rms,
    with_varying_widths,
)
from tests.seeds import seeded

pytestmark = pytest.mark.statistical
SCENE = replace(ALL_FAULTS, side=14, alpha1=0.0)


@pytest.mark.parametrize("pattern", WIDTH_PATTERNS)
def test_widths_that_vary_are_measured_and_move_no_column(pattern):
    image, truth, widths = with_varying_widths(SCENE, seeded(0), pattern, 0.1)
    maps = stemcore.map_crystal(image, columns := stemcore.locate_columns(image))
    assert_calibrated(maps.crystal.survey.measurement, columns, truth.columns, 0.12)
    table = maps.table().query("site == 'A'").dropna(subset="width")
    true = widths[KDTree(truth.columns[:, :2]).query(table[["x", "y"]])[1]]
    assert np.std(np.log(table["width"] / true)) < np.std(np.log(true)) / 2


def test_a_frame_in_strips_has_one_shape_and_no_seam(monkeypatch):
    # With heights that hardly differ, nothing tells a strip of its own how much of the background is skirt.
    scene = replace(ALL_FAULTS, side=24, sigma_beta_A=0.0, sigma_beta_B=0.0)
    pixels = stemcore.simulate_image(scene, seed=seeded(0))[0].pixels[40:260, 40:-40]
    monkeypatch.setattr(strips, "_WIDEST", 10.0)
    monkeypatch.setattr(strips, "_STRIP", 10.0)
    measurement, _ = measured(stemcore.Image(pixels))
    assert len(measurement.strips) > 2
    assert all(np.allclose(strip.model.shapes, measurement.strips[0].model.shapes) for strip in measurement.strips)
    x, _, heights = measurement.columns[(measurement.site == 0) & measurement.is_unflagged].T
    thirds = [heights[rows] for rows in np.array_split(np.argsort(x), 3)]
    assert np.ptp([third.mean() for third in thirds]) < 5 * heights.std() * np.sqrt(2 / len(thirds[0]))


@pytest.mark.parametrize("turn", [np.transpose, np.fliplr])
def test_turning_the_file_moves_nothing(turn):
    image, _, usual, _ = frame(jitter=0.5, skirt=0.3)
    turned, _ = measured(stemcore.Image(np.ascontiguousarray(turn(image.pixels))))
    x, y, heights = turned.columns.T
    back = np.column_stack([y, x, heights] if turn is np.transpose else [image.shape[1] - 1 - x, y, heights])
    nearest = KDTree(back[:, :2]).query(usual.columns[:, :2])[1]
    assert rms((back[nearest] - usual.columns) / usual.errors.std(axis=0)) < 0.2


def test_the_errors_hold_after_a_filter():
    """With the noise that is left between the columns, they would be half of what they should."""
    scores = []
    for number in range(4):
        image, truth = stemcore.simulate_image(replace(CROWDED, side=12, gain=200.0, blur=3.0), seed=seeded(number))
        found, expected, sds = displacements(*measured(image), truth.columns)
        scores.append(rms((found - expected) / sds))
    assert np.mean(scores) == pytest.approx(1, abs=0.3)


def square_lattice(spacing, side):
    cells = np.argwhere(np.ones((side, side)))
    return cells, np.column_stack([spacing * (1.0 + cells), np.full(len(cells), 1000.0)])


def test_a_superlattice_that_the_shapes_lack_is_in_the_errors():
    rng = np.random.default_rng(seeded(0))
    cells, true = square_lattice(20, 16)
    signs = (-1.0) ** cells[:, 0]
    shoulders = true * (1, 1, 0.12) + np.outer(signs, (6.0, 0, 0))  # light atoms, to the left and the right in turn
    pixels = render_columns((340, 340), np.vstack([true, shoulders]), np.full(2 * len(true), 3.0))
    start = StartingColumns(np.zeros(len(true), int), true, len(true), np.array([3.0]), 20.0)
    measurement = measure_from(stemcore.Image(rng.normal(100 + pixels, 10)), start)
    swing = np.mean(signs * (measurement.columns - true)[:, 0])
    sd = np.mean(signs * measurement.errors[..., 0], axis=1).std()
    by_noise_alone = np.sqrt(measurement.own_variances[:, 0].mean() / len(true))
    assert abs(swing) > 10 * by_noise_alone
    assert abs(swing) < 3 * sd


def test_columns_that_too_few_pixels_lie_between_are_refused():
    _, true = square_lattice(3.5, 30)
    image = stemcore.Image(render_columns((110, 110), true, np.ones(len(true))))
    with pytest.raises(stemcore.InputError, match=r"only 3\.5 pixels apart"):
        measure_from(image, StartingColumns(np.zeros(len(true), int), true, len(true), np.ones(1), 3.5))
