"""The slope that x and y share: against quadrature of its prior, and on frames whose axes disagree."""

import re
from dataclasses import replace

import numpy as np
import pytest
from scipy import stats

import stemcore
from stemcore.infer.axes import Accounts
from stemcore.infer.slope_prior import under_prior
from stemcore.simulate.scene import ALL_FAULTS
from tests.checks.results import codes_of, with_result
from tests.infer.frames import frame_with_slopes
from tests.seeds import seeded

pytestmark = pytest.mark.statistical

COVARIANCE = np.array([[0.04**2, 0.001], [0.001, 0.06**2]])
DRAWS = 40_000
SETTINGS = stemcore.FitSettings(models="hierarchical", draws=400, seed=seeded(0))
SCENE = replace(ALL_FAULTS, side=12)


def by_quadrature(means):
    """Give a grid over the prior's support: each point's posterior weight, and the shared slope's mean and sd there."""
    free = np.linspace(-1, 1, 400)
    step = free[1] - free[0]
    mean, difference = (values.ravel() for values in np.meshgrid(free, free))
    zero = np.zeros_like(free)
    x = np.concatenate([free, mean + difference / 2, free, zero])
    y = np.concatenate([free, mean - difference / 2, zero, free])
    priors = np.concatenate([zero + 1 / 2, stats.norm.pdf(difference, 0, 0.2) * step / 4, zero + 1 / 8, zero + 1 / 8])
    weights = priors * stats.multivariate_normal(means, COVARIANCE).pdf(np.column_stack([x, y]))
    return weights / weights.sum(), np.concatenate([free, mean, zero, zero]), np.abs(x - y) / 2


def drawn(means):
    rng = np.random.default_rng(seeded(0))
    slopes = rng.multivariate_normal(means, COVARIANCE, DRAWS)
    return Accounts(np.array(means), COVARIANCE).shared_slope(slopes, rng.standard_normal((DRAWS, 2)))


@pytest.mark.parametrize("means", [(-0.2, -0.22), (-0.06, -0.1), (-0.03, -0.3), (-0.35, -0.15), (0.1, -0.1)])
def test_the_shared_slope_agrees_with_quadrature(means):
    weights, centres, sds = by_quadrature(means)
    draws = drawn(means)
    for bound in np.linspace(-0.4, 0.2, 7):  # each lies midway between two points of the grid
        bound = np.round(bound * 399 / 2) * 2 / 399
        below = weights @ stats.norm.cdf(bound, centres, sds + 1e-12)
        assert np.mean(draws < bound) == pytest.approx(below, abs=4 * 0.5 / np.sqrt(DRAWS))


def test_the_bayes_factor_counts_the_chance_of_a_slope_along_one_axis():
    means = (-0.2, -0.21)
    weights, centres, sds = by_quadrature(means)
    least_density = Accounts(np.array(means), COVARIANCE).least_density_at_zero
    of_one_axis = centres == 0
    density = weights[of_one_axis] @ stats.norm.pdf(0, 0, sds[of_one_axis])
    assert 0.5 * density < least_density <= 1.5 * density
    draws = drawn(means).reshape(4, -1)
    normal, bounded = (
        under_prior(draws, 10.0, True, np.random.default_rng(seeded(0)), least).log_odds[0, 0]
        for least in (0.0, least_density)
    )
    assert bounded == pytest.approx(np.log(stats.norm.pdf(0, 0, 10) / least_density)) and bounded < normal


def fitted(slopes):
    image = frame_with_slopes(SCENE, slopes, seeded(0))
    return stemcore.fit(stemcore.place_windows(image, stemcore.locate_columns(image)), SETTINGS)


@pytest.fixture(scope="module")
def along_y():
    return fitted((0.0, -0.4))


def test_a_slope_along_one_axis_is_not_found_and_both_are_stated(along_y):
    assert along_y.verdict() == "not_found"
    stated = re.search(r"a slope of (\S+) \(.*\) along x but (\S+) \(.*\) along y", along_y.finding()).groups()
    sds = along_y.result.best.axis_slopes.std(axis=(1, 2))
    assert (np.abs(np.array(stated, float) - (0.0, -0.4)) < 4 * sds).all()


def test_unlike_slopes_of_one_sign_are_found_with_their_difference_in_the_interval():
    analysis = fitted((-0.8, -0.5))
    slope = analysis.result.best.slope
    assert analysis.verdict() == "found" and "along x but" in analysis.finding()
    assert slope.hpd_low < -0.8 and slope.hpd_high > -0.5


def test_both_slopes_are_saved(along_y, tmp_path):
    relation = stemcore.relate(along_y.maps, stemcore.Question("displacement", "offset"), draws=400, seed=seeded(0))
    for answer in (along_y, relation):
        answer.save(tmp_path / "saved.stemcore")
        reopened = stemcore.load_analysis(tmp_path / "saved.stemcore")
        assert np.array_equal(reopened.result.best.axis_slopes, along_y.result.best.axis_slopes)
        assert reopened.finding() == answer.finding()


def test_a_result_with_one_slope_for_both_axes_is_still_checked(along_y):
    best = along_y.result.best
    pooled = replace(best, draws=best.draws | {"alpha1": best.axis_slopes.mean(axis=0)}, axis_slopes=None)
    assert "one_axis" in codes_of(with_result(along_y, posteriors={"hierarchical": pooled}))
