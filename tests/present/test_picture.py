import numpy as np

from stemcore import Image
from stemcore.present.plots.picture import region_around


def test_a_point_beyond_the_image_shows_its_nearest_part():
    image = Image(np.random.default_rng(0).random((60, 80)))
    assert tuple(region_around(image, np.array([[500.0, -300.0]]), 10)) == (69, 0, 80, 11)
