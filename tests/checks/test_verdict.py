import json
from dataclasses import replace

import numpy as np
import pytest

import stemcore
from stemcore.checks import verdict as verdicts
from stemcore.checks.reliability import Reliability, reliability_of
from stemcore.checks.verdict import noise_fault, slope_of, verdict_on
from stemcore.simulate.scene import ALL_FAULTS, CROWDED
from stemcore.store.exports import exports
from tests.measure.frames import filled_frame

SCENE = replace(CROWDED, side=12, alpha1=-0.4)
LONG_ENOUGH = stemcore.FitSettings(models=("hierarchical", "simple"), draws=700)
DIRECTIONS = ("away from", "towards", "alpha1 = ")


def analyse(image, settings=LONG_ENOUGH):
    return stemcore.fit(stemcore.place_windows(image, stemcore.locate_columns(image)), settings)


def simulated(scene=SCENE, **changes):
    return stemcore.simulate_image(replace(scene, **changes), seed=0)[0]


def assert_not_measurable(analysis, reason):
    assert analysis.verdict() == "not_measurable"
    assert analysis.finding().startswith("Not measurable in this image")
    assert reason in analysis.finding()
    assert not any(words in analysis.finding() for words in DIRECTIONS)


def test_a_slope_is_found_through_every_fault_and_no_fault_is_warned_of():
    analysis = analyse(simulated(ALL_FAULTS, side=12, alpha1=-0.4))
    assert analysis.finding().startswith("Found: A columns are displaced away from")
    assert abs(analysis.draws().mean() + 0.4) < 3 * analysis.draws().std()
    assert [warning for warning in analysis.warnings() if "converged" not in warning] == []
    written = json.loads(exports(analysis)["result.json"]())
    assert written == {"verdict": "found", "finding": analysis.finding(), "warnings": list(analysis.warnings())}


def test_no_slope_is_not_found_and_a_size_is_ruled_out():
    analysis = analyse(simulated(alpha1=0.0))
    assert analysis.verdict() == "not_found"
    assert 0.03 < float(analysis.finding().split("larger in size than ")[1].rstrip(".")) < 0.15


def test_equal_b_columns_show_nothing():
    assert_not_measurable(analyse(simulated(sigma_beta_B=0.0), replace(LONG_ENOUGH, draws=60)), "told from noise")


def test_a_wedge_of_thickness_is_no_difference_between_b_columns():
    image = filled_frame(replace(CROWDED, side=20, alpha1=0.0, sigma_beta_B=0.0, gain=1.0), seed=0, thinnest=0.2)
    reliability = reliability_of(analyse(image, replace(LONG_ENOUGH, models="simple", draws=60)))
    assert reliability.share < 0.5


def test_short_chains_state_no_direction():
    assert_not_measurable(analyse(simulated(), replace(LONG_ENOUGH, draws=20, warmup=20)), "take more draws")


def test_two_materials_state_no_direction():
    film, substrate = (simulated(mu_beta_B=height, sigma_beta_B=80.0).pixels for height in (1100.0, 1900.0))
    image = stemcore.Image(np.where(np.arange(len(film))[:, None] < len(film) // 2, film, substrate))
    assert_not_measurable(analyse(image, replace(LONG_ENOUGH, draws=60)), "two materials")


@pytest.mark.parametrize(("fault", "cause"), [({"jitter": 0.8}, "jittering scan rows"), ({"blur": 1.5}, "filtered")])
def test_the_paper_preset_names_the_fault_that_it_does_not_model(fault, cause):
    settings = stemcore.FitSettings(preset="paper", models=("hierarchical",), chains=2, draws=60, warmup=60)
    about_noise = [warning for warning in analyse(simulated(**fault), settings).warnings() if "The noise" in warning]
    assert [cause in warning for warning in about_noise] == [True]


@pytest.mark.parametrize(("skirt", "blur"), [(0.3, 1.4), (0.0, 1.4), (0.3, 0.0)])
def test_a_filter_is_warned_of_only_where_the_columns_have_skirts(skirt, blur):
    analysis = analyse(simulated(skirt=skirt, blur=blur), replace(LONG_ENOUGH, models="simple", draws=60))
    assert any("looks filtered" in warning for warning in analysis.warnings()) == bool(skirt and blur)


def test_an_interval_narrower_than_the_skirts_are_known_is_doubted():
    analysis = analyse(simulated(skirt=0.3), replace(LONG_ENOUGH, models="simple", draws=60))
    draws = analysis.draws(model="simple")

    def is_doubted(spread):
        slopes = -0.4 + spread * (draws - draws.mean()) / draws.std()
        posteriors = {"simple": replace(analysis.posteriors["simple"], draws={"alpha1": slopes})}
        return any("skirts" in warning for warning in replace(analysis, posteriors=posteriors).warnings())

    assert (is_doubted(0.005), is_doubted(0.04)) == (True, False)


@pytest.mark.parametrize(
    ("settled", "share", "is_fault"), [(True, 0.3, False), (False, 0.8, False), (False, 0.3, True)]
)
def test_a_large_correction_needs_a_settled_measurement(small_analysis, settled, share, is_fault):
    measurement = replace(small_analysis.measurement, settled=settled)
    assert bool(noise_fault(measurement, small_analysis.windows.image, Reliability(share, 0.05, None))) == is_fault


@pytest.mark.parametrize(("slopes", "outcome"), [((-0.2, -0.2), "found"), ((0.0, -0.3), "not_measurable")])
def test_a_slope_along_one_scan_axis_only_is_not_found(small_analysis, slopes, outcome):
    rng, cells = np.random.default_rng(0), np.argwhere(np.ones((18, 18)))
    offsets = rng.standard_normal(cells.shape)
    regressors = np.hstack([offsets, offsets * slopes + rng.normal(0, 0.5, cells.shape)])
    slope = slope_of(small_analysis)._replace(mean=-0.17, hpd_low=-0.22, hpd_high=-0.12)
    verdict = verdict_on(slope, (cells, regressors), "", True, "")
    assert verdict.outcome == outcome
    assert outcome == "found" or ("along y only" in verdict.reason and "turned by 90°" in verdict.reason)


def test_a_slope_that_misjudged_shared_errors_could_give_is_not_found(monkeypatch):
    analysis = analyse(simulated(), replace(LONG_ENOUGH, models="simple"))
    assert analysis.verdict() == "found" and reliability_of(analysis).spurious < 0.01
    doubtful = reliability_of(analysis)._replace(spurious=0.5)
    monkeypatch.setattr(verdicts, "reliability_of", lambda _: doubtful)
    assert_not_measurable(analysis, "height and its place together")


def test_a_wedge_is_warned_of():
    image = filled_frame(replace(CROWDED, side=16), seed=0, thinnest=0.2)
    warnings = analyse(image, replace(LONG_ENOUGH, models="simple", draws=60)).warnings()
    assert any("as in a wedge" in warning for warning in warnings)
