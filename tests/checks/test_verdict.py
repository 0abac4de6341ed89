import json
import re
from dataclasses import replace

import numpy as np
import pytest

import stemcore
from stemcore.checks import slope as slope_checks
from stemcore.checks.artefacts import artefact_checks
from stemcore.checks.locating import _DOUBTS
from stemcore.checks.reliability import Reliability, Scatter, reliability_of, scatter_of
from stemcore.cli import main
from stemcore.infer.density import COVARIATE
from stemcore.infer.variables import UNCORRELATED, Variable, Variables
from stemcore.locate.automatic import _dose_notes
from stemcore.present.text import result_lines
from stemcore.simulate.scene import ALL_FAULTS, CROWDED
from stemcore.store.exports import exports
from tests.checks.results import codes_of, warnings_of, with_draws, with_result
from tests.conftest import ROOT
from tests.measure.frames import filled_frame
from tests.seeds import known_fault, seeded

pytestmark = pytest.mark.statistical

SCENE = replace(CROWDED, side=12, alpha1=-0.4)
LONG_ENOUGH = stemcore.FitSettings(models=("hierarchical", "simple"), draws=700, seed=seeded(0))
DIRECTIONS = ("away from", "towards", "alpha1 = ")


def analyse(image, settings=LONG_ENOUGH):
    return stemcore.fit(stemcore.place_windows(image, stemcore.locate_columns(image)), settings)


def simulated(scene=SCENE, **changes):
    return stemcore.simulate_image(replace(scene, **changes), seed=seeded(0))[0]


def assert_not_measurable(analysis, reason):
    assert analysis.verdict() == "not_measurable"
    assert analysis.finding().startswith("Not measurable in this image")
    assert reason in analysis.finding()
    said = " ".join([*result_lines(analysis.result), *warnings_of(analysis)])
    assert not any(words in said for words in DIRECTIONS)
    assert (
        analysis.checklist()[0].blocks_verdict
        and "side by side" not in exports(analysis.result)["report.html"]().decode()
    )


def test_a_slope_is_found_through_every_fault_and_no_fault_is_warned_of():
    analysis = analyse(simulated(ALL_FAULTS, side=12, alpha1=-0.4))
    assert analysis.finding().startswith("Found: A columns are displaced away from")
    assert abs(analysis.draws().mean() + 0.4) < 3 * analysis.draws().std()
    assert warnings_of(analysis) == []
    written = json.loads(exports(analysis.result)["result.json"]())
    assert list(written) == ["verdict", "finding", "checks"]
    assert (written["verdict"], written["finding"]) == ("found", analysis.finding())
    assert all(check["severity"] == "note" for check in written["checks"])


def test_no_slope_is_not_found_and_a_size_is_ruled_out():
    fitted = analyse(simulated(alpha1=0.0))
    draws = fitted.draws()
    assert abs(draws.mean()) < 3 * draws.std()
    # One interval in twenty excludes a true zero, so the wording is tested on draws that are centred.
    analysis = with_draws(fitted, "hierarchical", alpha1=draws - draws.mean())
    assert analysis.verdict() == "not_found"
    assert 0.03 < float(analysis.finding().split("larger in size than ")[1].rstrip(".")) < 0.15


def test_equal_b_columns_show_nothing():
    assert_not_measurable(analyse(simulated(sigma_beta_B=0.0), replace(LONG_ENOUGH, draws=60)), "told from noise")


def test_a_wedge_of_thickness_is_no_difference_between_b_columns():
    image = filled_frame(
        replace(CROWDED, side=20, alpha1=0.0, sigma_beta_B=0.0, gain=1.0), seed=seeded(0), thinnest=0.2
    )
    analysis = analyse(image, replace(LONG_ENOUGH, models="simple", draws=60))
    offsets = [part[COVARIATE] for part in analysis.result.variables.parts]
    noise_share = sum(offset.errors.var() for offset in offsets) / sum(offset.values.var() for offset in offsets)
    assert noise_share < 0.1  # so the wedge would pass for a reliability of over 0.9
    reliability = scatter_of(analysis.result).reliability.share  # which is truly 0
    assert 1 - reliability > 4 * noise_share
    assert analysis.verdict() != "found"
    known_fault(reliability < 0.5, "a wedge's unequal noise is underestimated")


@pytest.mark.parametrize("true_sd", [0.0, 1.0])
def test_a_curved_trend_adds_nothing_to_the_reliability(true_sd):
    rng = np.random.default_rng(seeded(0))
    cells = np.argwhere(np.ones((30, 30)))
    errors = rng.standard_normal((65, len(cells)))
    values = 0.06 * cells[:, 0] ** 2 + true_sd * rng.standard_normal(len(cells)) + errors[0]
    offset = Variable(values, errors[1:], UNCORRELATED, is_contrast=True)
    variables = Variables(((offset, offset),), np.arange(len(cells)), cells, 20.0 * cells, 20 * np.eye(2), ())
    # Differences between neighbours are worth four values in five.
    allowed = 4 * np.sqrt(2.5 / len(cells)) / (1 + true_sd**2)
    assert reliability_of(variables).share == pytest.approx(true_sd**2 / (1 + true_sd**2), abs=allowed)


def test_chains_that_have_not_converged_are_not_blamed_on_the_image():
    image = simulated()
    windows = stemcore.place_windows(image, stemcore.locate_columns(image))
    short, rough = (stemcore.fit(windows, replace(LONG_ENOUGH, draws=draws)) for draws in (10, 120))
    assert short.finding() == "No verdict yet: alpha1 should not be quoted, because its chains need more draws."
    assert (short.verdict(), rough.verdict()) == ("not_measurable", "found")
    assert codes_of(short) == codes_of(rough) == ["unconverged"] and "ask for 240 draws" in warnings_of(rough)[0]


def test_two_materials_state_no_direction():
    film, substrate = (simulated(mu_beta_B=height, sigma_beta_B=80.0).pixels for height in (1100.0, 1900.0))
    image = stemcore.Image(np.where(np.arange(len(film))[:, None] < len(film) // 2, film, substrate))
    analysis = analyse(image, replace(LONG_ENOUGH, draws=60))
    relation = stemcore.relate(analysis.maps, stemcore.Question("displacement", "offset"), draws=60, seed=seeded(0))
    for answer in (analysis, relation):
        assert_not_measurable(answer, "two materials")
        assert codes_of(answer).count("two_materials") == 1
        past_interface = answer.result.columns.positions[list(answer.checklist()[0].columns), 1] - len(film) / 2
        # One row of A columns lies on the interface, and belongs to neither material.
        sides = np.sign(past_interface[np.abs(past_interface) > SCENE.spacing / 2])
        assert len(sides) > 30 and len(set(sides)) == 1


def test_saturation_reaches_the_maps_the_fit_and_any_question():
    pixels = simulated(sigma_beta_A=300.0).pixels
    analysis = analyse(stemcore.Image(np.minimum(pixels, np.quantile(pixels, 0.998))), replace(LONG_ENOUGH, draws=60))
    relation = stemcore.relate(analysis.maps, stemcore.Question("height", "neighbour_height"), draws=20, seed=seeded(0))
    for result in (analysis, analysis.maps, relation):
        (check,) = [check for check in result.checklist() if check.code == "saturated"]
        x, y = np.rint(analysis.windows.columns.positions[list(check.columns)]).astype(int).T
        assert check.text in warnings_of(result) and np.median(pixels[y, x]) > np.quantile(pixels, 0.998)


def test_columns_that_cannot_be_seen_give_no_displacement(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    image, truth = stemcore.simulate_image(replace(CROWDED, side=12, gain=0.0, sigma=5000.0, r_pix=0.0), seed=seeded(0))
    np.save("faint.npy", image.pixels)
    truth.table().to_csv("columns.csv", index=False)
    status = main(["map", "faint.npy", "--columns", "columns.csv", "--no-report", "--out", "out"])
    said = capsys.readouterr().err
    if status == 0:
        written = json.loads((tmp_path / "out/result.json").read_text())
        known_fault(written["finding"].startswith("Not measurable"), "noise inflates faint columns past the check")
        assert written["checks"][0]["text"] in said
        assert [written["checks"][0][key] for key in ("code", "severity")] == ["low_dose", "error"]
    else:  # too few of the listed columns were found again
        assert status == 2 and "have all their B neighbours" in said


@pytest.mark.parametrize(("height_in_sds", "is_blocked"), [(2.0, True), (4.0, False)])
def test_columns_must_stand_three_sds_above_their_noise(small_analysis, height_in_sds, is_blocked):
    crystal = small_analysis.maps.crystal
    measurement = crystal.survey.measurement
    errors = measurement.errors.copy()
    normals = np.random.default_rng(seeded(0)).standard_normal(errors.shape[:2])
    errors[..., 2] = normals * measurement.columns[:, 2] / height_in_sds
    survey = replace(crystal.survey, measurement=replace(measurement, errors=errors))
    maps = stemcore.Maps(replace(crystal, survey=survey))
    assert any(check.code == "low_dose" and check.blocks_verdict for check in maps.checklist()) == is_blocked
    assert maps.finding().startswith("Not measurable") == is_blocked


def test_the_locators_doubts_are_checks(small_analysis):
    crystal = small_analysis.maps.crystal
    found = _dose_notes(np.array([9.0, 1.0]))
    doubted = replace(crystal.survey, columns=replace(crystal.survey.columns, notes=("Vacancies: none.", *found)))
    warnings = warnings_of(stemcore.Maps(replace(crystal, survey=doubted)))
    assert set(warnings) - set(warnings_of(small_analysis.maps)) == set(found)


def test_every_doubt_that_the_checks_look_for_is_one_that_the_locator_can_raise():
    source = "".join(path.read_text(encoding="utf-8") for path in (ROOT / "stemcore/locate").glob("*.py"))
    joined = re.sub(r'"\s+f?"', "", source)
    assert [words for words in _DOUBTS if words not in joined] == []


@pytest.mark.parametrize(("fault", "cause"), [({"jitter": 0.8}, "jittering scan rows"), ({"blur": 1.5}, "filtered")])
def test_the_paper_preset_names_the_fault_that_it_does_not_model(fault, cause):
    settings = stemcore.FitSettings(
        preset="paper", models=("hierarchical",), chains=2, draws=60, warmup=60, seed=seeded(0)
    )
    found = analyse(simulated(**fault), settings).checklist()
    assert [cause in check.text for check in found if check.code in ("streaked_noise", "filtered")] == [True]


@pytest.mark.parametrize(("skirt", "blur"), [(0.3, 1.4), (0.0, 1.4), (0.3, 0.0)])
def test_a_filter_is_warned_of_only_where_the_columns_have_skirts(skirt, blur):
    analysis = analyse(simulated(skirt=skirt, blur=blur), replace(LONG_ENOUGH, models="simple", draws=60))
    assert any("looks filtered" in warning for warning in warnings_of(analysis)) == bool(skirt and blur)


@pytest.mark.parametrize(
    ("settled", "share", "is_fault"), [(True, 0.3, False), (False, 0.8, False), (False, 0.3, True)]
)
def test_a_large_correction_needs_a_settled_measurement(small_analysis, monkeypatch, settled, share, is_fault):
    scatter = scatter_of(small_analysis.result)._replace(reliability=Reliability(share, 0.25))
    monkeypatch.setattr(slope_checks, "scatter_of", lambda _: scatter)
    given = small_analysis.result.given
    survey = replace(given.survey, measurement=replace(given.survey.measurement, settled=settled))
    analysis = with_result(small_analysis, given=replace(given, survey=survey))
    assert any(check.code == "unsettled" and check.blocks_verdict for check in analysis.checklist()) == is_fault


@pytest.mark.parametrize(
    ("slopes", "reliability", "expected"),
    [
        ((-0.2, -0.2), Reliability(0.9, 0.25), []),
        ((-0.2, -0.2), Reliability(0.3, 0.25), []),
        ((0.0, -0.3), Reliability(0.9, 0.25), ["one_axis"]),
        ((0.0, 0.0), Reliability(0.3, 0.25), ["made_by_correction"]),
        ((-0.2, -0.2), Reliability(0.9, 0.25, shared_slope=0.5), ["shared_errors"]),
    ],
)
def test_a_slope_that_something_else_could_make_is_blocked(small_analysis, slopes, reliability, expected):
    rng = np.random.default_rng(seeded(0))
    cells = np.argwhere(np.ones((18, 18)))
    offsets = rng.standard_normal(cells.shape)
    pairs = np.hstack([offsets, offsets * slopes + rng.normal(0, 0.5, cells.shape)])
    slope = small_analysis.result.best.slope._replace(mean=-0.17, hpd_low=-0.22, hpd_high=-0.12)
    found = list(artefact_checks(Scatter(np.arange(len(cells)), cells, pairs, reliability), slope))
    assert [check.code for check in found if check.blocks_verdict] == expected


@pytest.mark.parametrize(("slope", "is_blocked"), [(0.15, True), (0.5, False), (-0.15, False)])
def test_a_slope_that_the_neighbours_skirts_could_make_is_blocked(small_analysis, slope, is_blocked):
    relation = stemcore.relate(
        small_analysis.maps, stemcore.Question("height", "neighbour_height"), draws=20, seed=seeded(0)
    )
    draws = np.random.default_rng(seeded(0)).normal(slope, 0.02, (4, 500))
    assert ("spilled_light" in codes_of(with_draws(relation, "corrected", slope=draws))) == is_blocked
