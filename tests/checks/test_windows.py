"""The warnings about windows that do not look as their model says."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import ndimage

from stemcore import FitSettings, Scene, fit, simulate_image
from stemcore.checks.predictive import predictive_checks
from stemcore.checks.records import warning_texts
from stemcore.data.columns import B
from stemcore.data.render import render_columns
from tests.paper.fitting import fit_on_windows, windows_of
from tests.seeds import seeded

pytestmark = pytest.mark.statistical

CROWDED = Scene(generator="realistic", side=13, spacing=24.6, gain=9.0)
SHORT = FitSettings(models="hierarchical", chains=2, draws=120, warmup=100, seed=seeded(0))
EITHER_FIT = pytest.mark.parametrize("fit_with", [fit_on_windows, fit], ids=["windows", "whole frame"])


@pytest.fixture(scope="module")
def crowded():
    return simulate_image(CROWDED, seed=seeded(0))


def doubts(analysis):
    """List the warnings, but for short chains and for `one_axis`, which one true slope in fifty raises."""
    checks = [check for check in analysis.checklist() if check.code not in ("unconverged", "one_axis")]
    return warning_texts(checks)


def blurred(image, truth):
    return ndimage.gaussian_filter(image.pixels, 0.8)


def interpolated(image, truth):
    return ndimage.shift(image.pixels, 0.5, order=1, mode="nearest")


def astigmatic(image, truth):
    """Stretch the columns until their misfit, about 5.5%, is clear of the 4.6% at which it is warned of."""
    return ndimage.gaussian_filter1d(image.pixels, 4.5) + np.random.default_rng(seeded(0)).normal(0, 90, image.shape)


def with_even_b_heights(image, truth):
    return simulate_image(Scene(side=13, sigma=250.0, sigma_beta_B=60.0), seed=seeded(0))[0].pixels


def with_two_materials(image, truth):
    columns = truth.columns.copy()
    columns[(truth.site == B) & (columns[:, 0] > CROWDED.size / 2), 2] *= 1.5
    mean = CROWDED.beta0 + render_columns(image.shape, columns, np.array([CROWDED.psi_A, CROWDED.psi_B])[truth.site])
    return CROWDED.gain * np.random.default_rng(seeded(0)).poisson(mean / CROWDED.gain)


def with_blemishes(image, truth):
    pixels = image.pixels.copy()
    for x, y in np.rint(truth.columns[:144:12, :2]).astype(int):
        pixels[y + 1 : y + 3, x - 4 : x + 1] += 1200
    return pixels


@EITHER_FIT
def test_a_faultless_image_raises_no_doubt(crowded, fit_with):
    analysis = fit_with(windows_of(crowded[0].pixels, (5, 4)), SHORT)
    assert doubts(analysis) == []
    assert predictive_checks(analysis.result).reliability > 0.9


@pytest.mark.parametrize(
    ("make", "words"),
    [(blurred, "filtered, interpolated"), (interpolated, "filtered, interpolated"), (astigmatic, "round Gaussian")],
)
def test_a_fault_that_the_whole_frames_fit_learns_is_warned_of_only_on_the_windows(crowded, make, words):
    windows = windows_of(make(*crowded))
    assert doubts(fit(windows, SHORT)) == []
    assert words in " ".join(doubts(fit_on_windows(windows, SHORT)))


@EITHER_FIT
@pytest.mark.parametrize(
    ("make", "words"), [(with_two_materials, "two materials"), (with_blemishes, "far worse than the rest")]
)
def test_a_fault_that_no_fit_learns_is_warned_of(crowded, fit_with, make, words):
    assert words in " ".join(doubts(fit_with(windows_of(make(*crowded)), SHORT)))


def test_noisy_boxes_with_even_b_heights_are_called_unreliable(crowded):
    assert "The reliability is" in " ".join(doubts(fit(windows_of(with_even_b_heights(*crowded)), SHORT)))


def test_the_dense_covariance_is_said_to_have_no_effect_on_a_measurement(small_windows):
    settings = replace(SHORT, models="spatial", covariance="dense", draws=20)
    assert "unused_settings" in [check.code for check in fit(small_windows, settings).checklist()]
    assert "unused_settings" not in [check.code for check in fit_on_windows(small_windows, settings).checklist()]
