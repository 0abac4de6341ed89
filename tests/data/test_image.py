import numpy as np
import pytest

import stemcore
from stemcore import Image
from tests.seeds import seeded

pytestmark = pytest.mark.statistical


def noise(mean=50.0):
    return np.random.default_rng(seeded(0)).poisson(mean, (60, 80)).astype(float)


@pytest.mark.parametrize("turn", [np.asarray, np.transpose])
def test_one_dropped_line_is_filled_and_several_together_are_a_gap(turn):
    pixels = noise()
    pixels[[10, 30, 31, 32]] = 0
    image = Image(turn(pixels))
    assert np.array_equal(turn(image.masked), pixels == 0)
    assert np.flatnonzero(turn(image.gaps).any(axis=1)).tolist() == [30, 31, 32]
    assert turn(image.filled)[10] == pytest.approx((pixels[9] + pixels[11]) / 2, rel=0.01)


def test_an_empty_line_among_few_counts_is_a_measurement():
    pixels = noise(0.03)
    pixels[[0, -1]] = 1
    pixels[:, [0, -1]] = 1
    pixels[20] = 0
    assert not Image(pixels).masked.any()


def test_level_lines_between_columns_are_kept():
    y, x = np.indices((60, 80))
    pixels = np.maximum(np.cos(x / 2) + np.cos(y / 2) - 0.5, 0) + 10
    assert (pixels[1:-1] == 10).all(axis=1).any() and not Image(pixels).masked.any()


def test_reading_says_that_a_line_was_dropped(tmp_path):
    pixels = noise()
    pixels[10] = 0
    np.save(tmp_path / "dropped.npy", pixels)
    assert any("80 pixels are missing" in note for note in stemcore.read_image(tmp_path / "dropped.npy").notes)
