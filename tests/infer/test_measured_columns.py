"""A default fit has the parameters of its own model, and takes its columns from the measurement."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import stats

import stemcore
from stemcore.data.columns import A, B
from stemcore.simulate.scene import ALL_FAULTS, CROWDED
from tests.seeds import seeded

FRAMES = 12
FALSE_ALARM = 1e-4  # of each comparison


def test_a_default_fit_has_no_imitated_parameters(small_analysis):
    names = {model: list(posterior.draws) for model, posterior in small_analysis.posteriors.items()}
    simple = ["alpha0_x", "alpha0_y", "alpha1", "sigma_A"]
    assert names == {"hierarchical": [*simple, "r", "rho"], "spatial": [*simple, "r", "rho"], "simple": simple}
    assert small_analysis.posteriors["hierarchical"].columns is None
    with pytest.raises(stemcore.InputError, match="no parameter psi_A"):
        small_analysis.draws("psi_A")


def test_its_columns_are_those_of_the_maps(small_analysis):
    both = small_analysis.column_table().merge(small_analysis.maps.table(), on=["site", "cell_i", "cell_j"])
    assert len(both) == len(small_analysis.column_table())
    assert both["amplitude_mean"].to_numpy() == pytest.approx(both["height"].to_numpy())


def squared_distances(errors, covariances):
    return np.einsum("np,npq,nq->n", errors, np.linalg.inv(covariances), errors)


def shares_covered(scene, seed):
    """Give the shares of one frame's 95% ellipses and intervals that hold the truth."""
    image, truth = stemcore.simulate_image(scene, seed=seed)
    windows = stemcore.place_windows(image, stemcore.locate_columns(image))
    result = stemcore.fit(windows, stemcore.FitSettings(models="hierarchical", chains=1, draws=10, seed=seed)).result
    estimates = result.column_estimates
    true = [truth.nearest(site.mean[:, :2]) for site in estimates.sites]
    errors = np.vstack([site.mean for site in estimates.sites]) - np.vstack(true)
    covariances = np.vstack([site.covariance for site in estimates.sites])
    true_displacements = true[A][:, :2] - true[B][result.columns.neighbours, :2].mean(axis=1)
    displacement_errors = estimates.regressors[:, 2:] - true_displacements
    of_displacements = squared_distances(displacement_errors, estimates.regressor_covariance[:, 2:, 2:])
    # The heights' level is one number a frame, whose interval is tested apart.
    heights = result.survey.field("height", A, stemcore.MapSettings()).unshared
    true_heights = truth.nearest(heights.points)[:, 2]
    height_errors = heights.values - true_heights * heights.values.mean() / true_heights.mean()
    return {
        "positions": np.mean(squared_distances(errors[:, :2], covariances[:, :2, :2]) < stats.chi2.ppf(0.95, 2)),
        "heights": np.mean((height_errors / heights.sds) ** 2 < stats.chi2.ppf(0.95, 1)),
        "displacements": np.mean(of_displacements < stats.chi2.ppf(0.95, 2)),
    }


@pytest.mark.statistical
@pytest.mark.parametrize("scene", [CROWDED, ALL_FAULTS], ids=["shot noise", "all faults"])
def test_the_columns_ellipses_cover_the_truth(scene):
    frames = [shares_covered(replace(scene, side=10), seeded(number)) for number in range(FRAMES)]
    for quantity in frames[0]:
        # A frame's columns share errors, so the standard error comes from the scatter between frames.
        shares = [frame[quantity] for frame in frames]
        assert stats.ttest_1samp(shares, 0.95).pvalue > FALSE_ALARM, (quantity, shares)
