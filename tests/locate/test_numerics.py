import numpy as np
import pytest
from scipy import ndimage, optimize

from stemcore.locate.cell_model import CellModel, CellSpectrum, Probe
from stemcore.locate.kernels.bilinear import sampled
from stemcore.locate.matching import MeanCell
from tests.seeds import seeded


def test_samples_agree_with_scipy_within_the_image_and_beyond_it():
    rng = np.random.default_rng(seeded(1))
    values = rng.standard_normal((57, 40))
    points = rng.uniform(-5, 65, (20, 30, 2))
    steps = rng.normal(0, 3, (4, 2))

    def expected(places):
        return ndimage.map_coordinates(values, np.moveaxis(places, -1, 0)[::-1], order=1, mode="nearest")

    assert sampled(values, points) == pytest.approx(expected(points), abs=1e-5)
    assert sampled(values, points, steps) == pytest.approx(expected(points[..., None, :] + steps), abs=1e-5)
    assert sampled(values, np.full((1, 2), np.nan)) == pytest.approx(values[0, 0])


def test_the_jacobian_of_a_cells_model_is_that_of_finite_differences():
    rng = np.random.default_rng(seeded(0))
    spectrum = CellSpectrum(MeanCell(np.array([[20.0, 3], [-2, 25]]), rng.random((24, 24)), rng.random((30, 24, 24))))
    model = CellModel(
        Probe(log_width=1.0, stretch=0.1, shear=-0.2, skirt=0.15),
        heights=np.array([1, 0.6]),
        fractions=np.array([[0.1, 0.2], [0.55, 0.6]]),
        log_width_ratios=np.array([0.05, -0.1]),
    )

    def predicted(vector, part):
        return part(spectrum.predicted(CellModel.from_vector(vector), spectrum.used))

    step = 1e-8
    for part in (np.real, np.imag):
        expected = optimize.approx_fprime(model.vector(), predicted, step, part)
        assert part(spectrum.jacobian(model)) == pytest.approx(expected, abs=1e-6)
