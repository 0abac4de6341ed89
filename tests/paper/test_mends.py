"""What the default preset changes, and the warnings about images that no preset fits."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import ndimage

from stemcore import FitSettings, Image, Scene, fit, locate_columns, place_windows, simulate_image
from stemcore.data.render import render_columns
from stemcore.infer.convergence import ess_bulk
from stemcore.infer.settings import WHOLE_FRAME_MENDS
from stemcore.infer.trends import fit_surface
from stemcore.locate.given import columns_at
from stemcore.paper.cleaning import clean_windows
from stemcore.paper.pixels import WindowPixels

CROWDED = Scene(generator="realistic", side=13, spacing=24.6, gain=9.0)
SHORT = FitSettings(models="hierarchical", chains=2, draws=250, warmup=100)


def windows_of(pixels, half_widths=None):
    image = Image(pixels)
    return place_windows(image, locate_columns(image), half_widths)


def assert_same_mean(first, second):
    error = np.sqrt(sum(draws.var() / ess_bulk(draws) for draws in (first, second)))
    assert abs(first.mean() - second.mean()) < 4 * error


@pytest.fixture(scope="module")
def crowded():
    image, truth = simulate_image(CROWDED)
    return image, truth, fit(windows_of(image.pixels, (5, 4)), SHORT)


@pytest.mark.parametrize(
    "change",
    [lambda pixels: pixels / 4000, lambda pixels: pixels + 30_000, np.rot90, np.transpose],
    ids=["scaled", "offset", "turned", "transposed"],
)
def test_alpha1_does_not_depend_on_units_or_orientation(crowded, change):
    image, _, analysis = crowded
    assert_same_mean(fit(windows_of(change(image.pixels.astype(float)), (5, 4)), SHORT).draws(), analysis.draws())


def test_tails_are_what_lifts_the_papers_background(crowded):
    _, _, analysis = crowded
    mended, plain = (
        analysis.draws("beta0"),
        fit(analysis.windows, replace(SHORT, omit="neighbour_tails")).draws("beta0"),
    )
    assert abs(mended.mean() - CROWDED.beta0) < 4 * mended.std()
    assert plain.mean() - CROWDED.beta0 > 8 * plain.std()


def test_tails_include_columns_that_are_not_analysed():
    image, truth = simulate_image(replace(CROWDED, gain=0.0, sigma=1.0))
    inner = (np.abs(truth.columns[:, :2] - image.shape[0] / 2) < 80).all(axis=1)
    windows = place_windows(image, columns_at(image, truth.site[inner], truth.columns[inner, :2]), (5, 4))
    for site, pixels in enumerate(clean_windows(windows, FitSettings()).pixels):
        own = truth.columns[inner][windows.columns.rows[site]]
        alone = CROWDED.beta0 + pixels.columns_drawn(own, (CROWDED.psi_A, CROWDED.psi_B)[site])
        tails, left = windows.pixels(site) - alone, pixels.values - alone
        rim = np.abs(own[:, :2] - image.shape[0] / 2).max(axis=1) > 60
        # The rim's unlisted neighbours are placed by the lattice, so their tails are a little less exact.
        assert np.mean(left[rim] ** 2) < 0.1 * np.mean(tails[rim] ** 2)
        assert np.mean(left[~rim] ** 2) < 0.02 * np.mean(tails[~rim] ** 2)


def test_a_slowly_varying_background_is_removed(crowded):
    image, _, analysis = crowded
    y, x = np.indices(image.shape) / image.shape[0]
    cloudy = fit(
        windows_of(image.pixels + 600 * x + 500 * np.exp(-((x - 0.4) ** 2 + (y - 0.6) ** 2) / 0.3), (5, 4)), SHORT
    )
    for name in ("alpha1", "sigma_beta_B"):
        assert abs(cloudy.draws(name).mean() - analysis.draws(name).mean()) < 0.5 * analysis.draws(name).std()


def test_a_surface_is_fitted_only_where_there_is_one():
    rng = np.random.default_rng(0)
    points, noise = np.indices((20, 20)).reshape(2, -1).T * 25.0, rng.normal(size=400)
    assert fit_surface(points, noise).degree == 0
    bowl = ((points - 200) ** 2).sum(axis=1) / 2e4
    surface = fit_surface(points, bowl + noise)
    assert surface.degree == 2
    assert surface(points) == pytest.approx(bowl - bowl.mean(), abs=0.6)


def test_each_axis_has_its_intercept_and_each_site_its_noise():
    _, truth = simulate_image(CROWDED)
    columns = truth.columns + np.outer(truth.site == 0, [0.9, -0.6, 0])
    analysis = fit(windows_of(drawn(columns, truth)), SHORT)
    for name, shift in (("alpha0_x", 0.9), ("alpha0_y", -0.6)):
        assert abs(analysis.draws(name).mean() - CROWDED.alpha0 - shift) < 3 * analysis.draws(name).std()
    for site, name in enumerate("AB"):
        assert analysis.draws(f"sigma_pix_{name}").mean() == pytest.approx(
            np.sqrt(9 * analysis.windows.pixels(site).mean()), rel=0.04
        )


@pytest.mark.parametrize("pitch", [2, 3])
def test_binned_windows_keep_their_centres(small_windows, pitch):
    y, x = np.indices(small_windows.image.shape)
    ramp = replace(small_windows, image=Image(x + 1000.0 * y))
    binned = WindowPixels.cut(ramp, 0, pitch)
    expected = (
        binned.centres[:, 0, None, None]
        + binned.steps
        + 1000 * (binned.centres[:, 1, None, None] + binned.steps[:, None])
    )
    assert binned.values == pytest.approx(expected)


def test_a_finely_sampled_image_is_binned_and_still_right():
    scene = Scene(
        generator="realistic",
        side=10,
        spacing=60.0,
        psi_A=9.5,
        psi_B=8.5,
        gain=100.0,
        alpha1=-0.3,
        sigma_A=0.8,
        rho=200.0,
    )
    analysis = fit(windows_of(simulate_image(scene)[0].pixels), SHORT)
    assert analysis.checks.sites[0].pixels.pitch == 2
    assert abs(analysis.draws().mean() + 0.3) < 3 * analysis.draws().std()
    assert analysis.draws("psi_A").mean() == pytest.approx(9.5, rel=0.01)


def fit_doubts(analysis):
    return [check.text for check in analysis.checklist() if check.code != "unconverged"]


def test_a_sound_image_raises_no_doubt(crowded):
    assert fit_doubts(crowded[2]) == []
    assert crowded[2].checks.reliability > 0.9


def two_materials(truth):
    heights = np.where((truth.site == 1) & (truth.columns[:, 0] > CROWDED.size / 2), 1.5, 1)
    return truth.columns * np.column_stack([np.ones((len(heights), 2)), heights])


def drawn(columns, truth):
    mean = 87 + render_columns((CROWDED.size,) * 2, columns, np.array([4.3, 3.7])[truth.site])
    return 9.0 * np.random.default_rng(0).poisson(mean / 9)


def with_blemishes(image, truth):
    pixels = image.pixels.copy()
    for x, y in np.rint(truth.columns[:144:12, :2]).astype(int):
        pixels[y + 1 : y + 3, x - 4 : x + 1] += 1200
    return pixels


@pytest.mark.parametrize(
    ("make", "words"),
    [
        (lambda image, truth: ndimage.gaussian_filter(image.pixels, 0.8), "filtered, interpolated"),
        (lambda image, truth: ndimage.shift(image.pixels, 0.5, order=1, mode="nearest"), "filtered, interpolated"),
        (
            lambda image, truth: simulate_image(Scene(side=13, sigma=250.0, sigma_beta_B=60.0))[0].pixels,
            "The reliability is",
        ),
        (lambda image, truth: drawn(two_materials(truth), truth), "two materials"),
        (
            lambda image, truth: (
                ndimage.gaussian_filter1d(image.pixels, 3.5) + np.random.default_rng(0).normal(0, 90, image.shape)
            ),
            "round Gaussian",
        ),
        (with_blemishes, "far worse than the rest"),
    ],
    ids=["blurred", "interpolated", "flat B heights", "two materials", "astigmatic", "blemishes"],
)
def test_doubts_are_put_in_words(crowded, make, words):
    """Faults that the whole frame's fit learns are warned of only where the windows alone are used."""
    windows, is_learned = windows_of(make(*crowded[:2])), words in ("filtered, interpolated", "round Gaussian")
    doubts = fit_doubts(fit(windows, replace(SHORT, draws=120)))
    if is_learned:
        assert doubts == []
        doubts = fit_doubts(fit(windows, replace(SHORT, omit=WHOLE_FRAME_MENDS, draws=120)))
    assert any(words in doubt for doubt in doubts), doubts
