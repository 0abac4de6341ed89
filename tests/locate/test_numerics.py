import numpy as np
import pytest
from scipy import ndimage, optimize

from stemcore.locate import sites
from stemcore.locate.kernels.bilinear import sampled
from stemcore.locate.matching import MeanCell


def test_samples_agree_with_scipy_within_the_image_and_beyond_it():
    rng = np.random.default_rng(1)
    values, points, steps = rng.standard_normal((57, 40)), rng.uniform(-5, 65, (20, 30, 2)), rng.normal(0, 3, (4, 2))

    def expected(places):
        return ndimage.map_coordinates(values, np.moveaxis(places, -1, 0)[::-1], order=1, mode="nearest")

    assert sampled(values, points) == pytest.approx(expected(points), abs=1e-5)
    assert sampled(values, points, steps) == pytest.approx(expected(points[..., None, :] + steps), abs=1e-5)
    assert sampled(values, np.full((1, 2), np.nan)) == pytest.approx(values[0, 0])


def test_the_slopes_of_a_cells_sites_are_those_of_finite_differences():
    rng = np.random.default_rng(0)
    fit = sites._Fit(MeanCell(np.array([[20.0, 3], [-2, 25]]), rng.random((24, 24)), rng.random((30, 24, 24))))
    values = np.array([1.0, 0.1, -0.2, 0.15, 1, 0.1, 0.2, 0.05, 0.6, 0.55, 0.6, -0.1])
    for part in (np.real, np.imag):
        expected = optimize.approx_fprime(values, lambda at, part=part: part(fit.model(at, fit.used)))
        assert part(fit.slopes(values)) == pytest.approx(expected, abs=1e-6)
