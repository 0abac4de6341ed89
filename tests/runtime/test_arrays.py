import numpy as np
import pytest
from scipy import stats

from stemcore.runtime.arrays import binned_by, robust_sd, sampled_quantile
from tests.seeds import seeded

VALUES = np.random.default_rng(seeded(0)).standard_normal((31, 20))


@pytest.mark.parametrize("axis", [None, 0, 1])
def test_the_robust_sd_is_scipys(axis):
    assert robust_sd(VALUES, axis) == pytest.approx(stats.median_abs_deviation(VALUES, axis, scale="normal"), rel=1e-4)
    assert np.isnan(robust_sd(np.append(VALUES, np.nan)))


def test_bins_are_the_means_of_whole_squares():
    assert binned_by(VALUES, 3) == pytest.approx(VALUES[:30, :18].reshape(10, 3, 6, 3).mean(axis=(1, 3)))


def test_a_sampled_quantile_sees_every_column_of_a_large_image_and_any_small_usable_part():
    stripes = np.tile(np.arange(4.0), (300, 100))
    assert [sampled_quantile(stripes, stripes >= 0, share) for share in (0.1, 0.4, 0.6, 0.9)] == [0, 1, 2, 3]
    usable = np.zeros(stripes.shape, bool)
    usable[7, 2] = True
    assert sampled_quantile(stripes, usable, 0.5) == 2
