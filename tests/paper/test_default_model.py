"""What the default preset's model of the windows has that the paper's lacks."""

from dataclasses import replace

import numpy as np
import pytest

from stemcore import FitSettings, Image, Scene, fit, place_windows, simulate_image
from stemcore.checks.predictive import predictive_checks
from stemcore.data.columns import A
from stemcore.data.render import render_columns
from stemcore.infer.convergence import ess_bulk
from stemcore.infer.trends import fit_surface
from stemcore.locate.given import columns_at
from stemcore.paper.cleaning import clean_windows
from stemcore.paper.pixels import WindowPixels
from tests.paper.fitting import fit_on_windows, windows_of
from tests.seeds import known_fault, seeded

pytestmark = pytest.mark.statistical

CROWDED = Scene(generator="realistic", side=13, spacing=24.6, gain=9.0)
HALF_WIDTHS = (5, 4)
SHORT = FitSettings(models="hierarchical", chains=2, draws=250, warmup=100, seed=seeded(0))


def have_the_same_mean(first, second):
    error = np.sqrt(sum(draws.var() / ess_bulk(draws) for draws in (first, second)))
    return abs(first.mean() - second.mean()) < 4 * error


@pytest.fixture(scope="module")
def crowded():
    return simulate_image(CROWDED, seed=seeded(0))


@pytest.fixture(scope="module")
def on_windows(crowded):
    return fit_on_windows(windows_of(crowded[0].pixels, HALF_WIDTHS), SHORT)


@pytest.fixture(scope="module", params=[fit_on_windows, fit], ids=["windows", "whole frame"])
def fit_pixels(request):
    """Fit an image under the default preset, in each of its two ways."""
    return lambda pixels, half_widths=HALF_WIDTHS: request.param(windows_of(pixels, half_widths), SHORT)


@pytest.fixture(scope="module")
def unchanged(crowded, fit_pixels):
    return fit_pixels(crowded[0].pixels)


def test_the_papers_boxed_frames_get_this_model():
    analysis = fit(windows_of(simulate_image(Scene(side=8), seed=seeded(0))[0].pixels), replace(SHORT, draws=20))
    assert analysis.result.measurement is None
    assert {"alpha0_x", "alpha0_y", "sigma_pix_A", "sigma_pix_B"} < set(analysis.posteriors["hierarchical"].draws)
    assert "windows_only" in [check.code for check in analysis.checklist()]


@pytest.mark.parametrize(
    "change",
    [lambda pixels: pixels / 4000, lambda pixels: pixels + 30_000, np.rot90, np.transpose],
    ids=["scaled", "offset", "turned", "transposed"],
)
def test_alpha1_does_not_depend_on_units_or_orientation(crowded, fit_pixels, unchanged, change):
    changed = fit_pixels(change(crowded[0].pixels.astype(float)))
    assert abs(changed.draws().mean() - unchanged.draws().mean()) < unchanged.draws().std()
    fault = "in a small frame, the weight of a slope along one axis alone moves alpha1 by a part of its sd"
    known_fault(have_the_same_mean(changed.draws(), unchanged.draws()), fault)


def test_tails_are_what_lifts_the_papers_background(on_windows):
    without_tails = on_windows.draws("beta0")
    with_tails = fit(on_windows.windows, replace(SHORT, preset="paper")).draws("beta0")
    excess = with_tails.mean() - CROWDED.beta0
    assert excess > 8 * with_tails.std()
    left_over = abs(without_tails.mean() - CROWDED.beta0)
    assert left_over < excess / 2
    known_fault(left_over < 4 * without_tails.std(), "on crowded windows, a fifth of the tails stays in the background")


def test_tails_include_columns_that_are_not_analysed():
    scene = replace(CROWDED, gain=0.0, sigma=1.0)
    image, truth = simulate_image(scene, seed=seeded(0))
    inner = (np.abs(truth.columns[:, :2] - image.shape[0] / 2) < 80).all(axis=1)
    windows = place_windows(image, columns_at(image, truth.site[inner], truth.columns[inner, :2]), HALF_WIDTHS)
    for site, pixels in enumerate(clean_windows(windows, FitSettings()).pixels):
        own = truth.columns[inner][windows.columns.rows[site]]
        alone = CROWDED.beta0 + pixels.columns_drawn(own, (CROWDED.psi_A, CROWDED.psi_B)[site])
        tails = windows.pixels(site) - alone
        left = pixels.values - alone
        rim = np.abs(own[:, :2] - image.shape[0] / 2).max(axis=1) > 60
        # The rim's unlisted neighbours are placed by the lattice, so their tails are a little less exact.
        assert np.mean(left[rim] ** 2) - scene.sigma**2 < 0.1 * np.mean(tails[rim] ** 2)
        assert np.mean(left[~rim] ** 2) - scene.sigma**2 < 0.02 * np.mean(tails[~rim] ** 2)


def test_a_slowly_varying_background_is_removed(crowded, fit_pixels, unchanged):
    image, _ = crowded
    y, x = np.indices(image.shape) / image.shape[0]
    cloudy = fit_pixels(image.pixels + 600 * x + 500 * np.exp(-((x - 0.4) ** 2 + (y - 0.6) ** 2) / 0.3))
    for name in {"alpha1", "sigma_beta_B"} & unchanged.posteriors["hierarchical"].draws.keys():
        assert abs(cloudy.draws(name).mean() - unchanged.draws(name).mean()) < 0.5 * unchanged.draws(name).std()


def test_a_surface_is_fitted_only_where_there_is_one():
    points = np.indices((20, 20)).reshape(2, -1).T * 25.0
    noise = np.random.default_rng(seeded(0)).normal(size=400)
    assert fit_surface(points, noise).degree == 0
    bowl = ((points - 200) ** 2).sum(axis=1) / 2e4
    surface = fit_surface(points, bowl + noise)
    assert surface.degree == 2
    assert surface(points) == pytest.approx(bowl - bowl.mean(), abs=0.6)


def test_each_axis_has_its_intercept(crowded, fit_pixels):
    _, truth = crowded
    columns = truth.columns + np.outer(truth.site == A, [0.9, -0.6, 0])
    widths = np.array([CROWDED.psi_A, CROWDED.psi_B])[truth.site]
    mean = CROWDED.beta0 + render_columns((CROWDED.size, CROWDED.size), columns, widths)
    analysis = fit_pixels(CROWDED.gain * np.random.default_rng(seeded(0)).poisson(mean / CROWDED.gain))
    for name, shift in (("alpha0_x", 0.9), ("alpha0_y", -0.6)):
        assert abs(analysis.draws(name).mean() - CROWDED.alpha0 - shift) < 3 * analysis.draws(name).std()


def test_each_site_has_its_noise(on_windows):
    for site, name in enumerate("AB"):
        shot_noise = np.sqrt(CROWDED.gain * on_windows.windows.pixels(site).mean())
        assert on_windows.draws(f"sigma_pix_{name}").mean() == pytest.approx(shot_noise, rel=0.04)


@pytest.mark.parametrize("pitch", [2, 3])
def test_binned_windows_keep_their_centres(small_windows, pitch):
    y, x = np.indices(small_windows.image.shape)
    ramp = replace(small_windows, image=Image(x + 1000.0 * y))
    binned = WindowPixels.cut(ramp, A, pitch)
    binned_x = binned.centres[:, 0, None, None] + binned.steps
    binned_y = binned.centres[:, 1, None, None] + binned.steps[:, None]
    assert binned.values == pytest.approx(binned_x + 1000 * binned_y)


def test_a_finely_sampled_image_is_binned_and_still_right(fit_pixels):
    scene = replace(CROWDED, side=10, spacing=60.0, psi_A=9.5, psi_B=8.5, gain=100.0)
    scene = replace(scene, alpha1=-0.3, sigma_A=0.8, rho=200.0)
    analysis = fit_pixels(simulate_image(scene, seed=seeded(0))[0].pixels, half_widths=None)
    a_windows = predictive_checks(analysis.result).sites[A]
    assert a_windows.pixels.pitch == 2
    assert a_windows.psi == pytest.approx(scene.psi_A, rel=0.01)
    assert abs(analysis.draws().mean() - scene.alpha1) < 3 * analysis.draws().std()
