"""Sentences and checks that are generated from the numbers."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import ndimage, stats

from stemcore import FitSettings, Image, Scene, locate_columns, place_windows, simulate_image
from stemcore.checks import profiles, variograms
from stemcore.present.confounding import check_confounding
from stemcore.present.tables import comparison_table
from stemcore.ui.widgets import plain
from stemcore.workflow.sensitivity import BASELINE, describe_sensitivity, sensitivity_samplers
from tests.checks.results import with_result
from tests.seeds import seeded


def with_slopes(analysis, **means):
    spread = 0.02 * np.random.default_rng(seeded(0)).permutation(
        stats.norm.ppf((np.arange(4000) + 0.5) / 4000)
    ).reshape(2, -1)
    posteriors = {
        model: replace(analysis.posteriors[model], draws=analysis.posteriors[model].draws | {"alpha1": mean + spread})
        for model, mean in means.items()
    }
    return with_result(analysis, posteriors=posteriors)


@pytest.mark.parametrize(
    ("means", "words"),
    [
        (
            {"hierarchical": -0.2, "simple": -0.15},
            ["away from their brighter", "-0.200", "simple regression makes it 25% smaller"],
        ),
        ({"hierarchical": 0.2, "spatial": 0.15}, ["towards their brighter", "spatial regression makes it 25% smaller"]),
        ({"hierarchical": 0.2, "simple": 0.22}, ["10% larger"]),
        ({"hierarchical": 0.2, "simple": -0.1}, ["opposite sign"]),
        (
            {"hierarchical": 0.01, "simple": 0.1},
            ["does not show", "includes zero and rules out a slope larger in size than 0.049."],
        ),
        ({"simple": -0.2}, ["away from", "does not correct"]),
    ],
)
@pytest.mark.statistical
def test_the_finding(small_analysis, means, words):
    finding = with_slopes(small_analysis, **means).finding()
    assert all(word in finding for word in words), finding


def test_lengths_are_in_pm_when_the_pixel_size_is_known(small_analysis):
    given = small_analysis.result.given
    placed = replace(given.placed, image=replace(given.placed.image, pixel_size_nm=0.02))
    calibrated = replace(small_analysis.result, given=replace(given, placed=placed))
    table = comparison_table(calibrated).set_index("Parameter")["Hierarchical"]
    assert float(table["sigma_A (pm)"].split()[0]) == pytest.approx(
        20 * small_analysis.draws("sigma_A").mean(), abs=0.06
    )
    assert table["alpha1"] == comparison_table(small_analysis.result)["Hierarchical"][0]


@pytest.mark.statistical
def test_confounding_is_noticed(small_analysis):
    assert not check_confounding(small_analysis.result).suspected
    simple = small_analysis.posteriors["simple"]
    trend = small_analysis.windows.columns.ideal_positions(0) / 30
    confounded = replace(simple, regressors=simple.regressors + np.hstack([trend, trend]))
    assert check_confounding(replace(small_analysis.result, posteriors={"simple": confounded})).suspected


@pytest.mark.statistical
def test_traces_tell_a_gaussian_from_a_flat_top(small, small_windows):
    assert "are Gaussian" in profiles.describe_traces(profiles.column_traces(small_windows))
    clipped = place_windows(Image(np.minimum(small[0].pixels, 1900)), small_windows.columns, (6, 5))
    assert "not quite Gaussian" in profiles.describe_traces(profiles.column_traces(clipped))


@pytest.mark.statistical
def test_variograms_recover_the_simulated_noise():
    scene = Scene(side=30, sigma=20.0, r_pix=0.6, rho_pix=1.5, sigma_beta_A=10.0, sigma_beta_B=10.0)
    image, _ = simulate_image(scene, seed=seeded(0))
    windows = place_windows(image, locate_columns(image))
    for variogram in variograms.pixel_variograms(windows):
        assert variogram.curve(np.array([1.0, 2.0])) == pytest.approx(
            400 * (1 - 0.6 * np.exp(-np.array([1, 2]) / 1.5)), rel=0.05
        )
    for variogram in variograms.displacement_variograms(windows):
        expected = scene.sigma_A**2 * (1 - scene.r * np.exp(-scene.spacing / scene.rho))
        # Between neighbours on a square lattice, n values give a semivariance whose relative variance is 2.5 / n.
        assert variogram.semivariances[0] == pytest.approx(expected, rel=4 * np.sqrt(2.5 / windows.columns.n_a))


def test_sensitivity_varies_one_thing_at_a_time(small_analysis):
    windows = place_windows(small_analysis.image, small_analysis.windows.columns, (6, 5))
    samplers = sensitivity_samplers(windows, FitSettings(preset="paper")).values()
    assert [sampler.windows.half_widths for sampler in samplers] == [(5, 4), (6, 5), (6, 5)]
    assert [sampler.settings.amplitude_prior_scale for sampler in samplers] == [1, 0.5, 1.5]
    samplers = sensitivity_samplers(windows, FitSettings()).values()
    assert all(sampler.settings.is_published for sampler in samplers)
    assert [sampler.windows.half_widths for sampler in samplers] == [(6, 5), (5, 4), (6, 5), (6, 5)]
    assert [sampler.settings.amplitude_prior_scale for sampler in samplers] == [1, 1, 0.5, 1.5]
    base = small_analysis.posteriors["hierarchical"].summaries["alpha1"]
    assert "do not drive" in describe_sensitivity(
        {BASELINE: base, "other": base._replace(mean=base.mean + base.sd / 2)}
    )
    assert "“other”" in describe_sensitivity({BASELINE: base, "other": base._replace(mean=base.mean + 2 * base.sd)})


@pytest.mark.parametrize(
    "word", ["![x](http://a/b)", "**b**", ":smile:", "www.a.org", "a@b.org", "$x$", "<b>", "_a_", "#"]
)
def test_markup_in_a_users_text_is_set_as_code(word):
    assert plain(f"The file {word} is empty.") == f"The file ` {word} ` is empty."


def test_backticks_cannot_end_that_code():
    assert plain("a`b``c") == "``` a`b``c ```"


def test_our_own_punctuation_is_not_set_as_code():
    sentence = "The B columns' brightness (at 90°, ±3%) is 'odd', on Upload & Locate; why?"
    assert plain(sentence) == sentence


@pytest.mark.statistical
def test_an_ellipse_is_not_called_gaussian_though_each_trace_is(small, small_windows):
    stretched = Image(ndimage.gaussian_filter1d(small[0].pixels, 2.5))
    traces = profiles.column_traces(place_windows(stretched, small_windows.columns, (6, 5)))
    assert min(np.corrcoef(trace.mean, trace.gaussian)[0, 1] for trace in traces) > 0.995
    assert "not quite Gaussian" in profiles.describe_traces(traces)
