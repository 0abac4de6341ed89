import numpy as np
import pytest
from scipy import ndimage

from stemcore.runtime import filters

VALUES = np.random.default_rng(0).standard_normal((57, 40)).astype(np.float32)


@pytest.mark.parametrize("side", [1, 3, 7, 13, 45])
@pytest.mark.parametrize("values", [VALUES, VALUES.T], ids=["rows", "turned"])
def test_squares_agree_with_scipy(monkeypatch, values, side):
    monkeypatch.setattr(filters, "_BLOCK", 500)
    assert np.array_equal(filters.over_squares(np.maximum, values, side), ndimage.maximum_filter(values, side))
    flags = values > -2.5
    assert np.array_equal(filters.over_squares(np.logical_and, flags, side), ndimage.minimum_filter(flags, side))
    assert filters.local_means(values, side) == pytest.approx(ndimage.uniform_filter(values, side), abs=1e-6)
    profile = np.hanning(side + 2)[1:-1] / side
    expected = ndimage.correlate(values, np.outer(profile, profile))
    assert filters.correlated(values, profile) == pytest.approx(expected, abs=1e-6)


@pytest.mark.parametrize("sd", [0.7, 9.0, 30.0])
def test_a_blur_agrees_with_scipy(monkeypatch, sd):
    monkeypatch.setattr(filters, "_RUN", 16)
    assert filters.blurred(VALUES, sd) == pytest.approx(ndimage.gaussian_filter(VALUES, sd, mode="nearest"), abs=1e-6)
