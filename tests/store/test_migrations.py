"""What earlier versions saved opens with its stored numbers, and all else is worked out by today's code."""

import io
import json
import zipfile
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import stemcore
from stemcore import InputError, load_analysis
from stemcore.store.exports import exports
from stemcore.store.migrations import ANALYSIS_FORMAT
from stemcore.study.folder import open_study
from tests.conftest import FIXTURES
from tests.store.archives import copy_with_header, without_own_shapes

OWN_FILES = [FIXTURES / "c09c372" / "analysis.stemcore", *sorted(FIXTURES.glob("format*.stemcore"))]
RELEASED = [
    "c09c372",
    *(f"{commit}/{kind}" for commit in ("88b990f", "ee8c852") for kind in ("", "map", "relate")),
]


def record_of(opened):
    return opened.crystal if isinstance(opened, stemcore.Maps) else opened.result


def arrays_in(path):
    with zipfile.ZipFile(path) as archive:
        return {name: np.load(io.BytesIO(archive.read(name))) for name in archive.namelist() if name.endswith(".npy")}


def assert_opens_whole(path, tmp_path):
    """Saved again in today's format, it holds every array that it held, and reopens the same."""
    opened = load_analysis(path)
    assert all(build() for build in exports(record_of(opened)).values())
    opened.save(tmp_path / "again.stemcore")
    again = arrays_in(tmp_path / "again.stemcore")
    for name, stored in arrays_in(path).items():
        if again[name].shape == stored.shape or not name.endswith("own_shapes.npy"):  # those are pooled; see below
            np.testing.assert_array_equal(again[name], stored, name)
    reopened = load_analysis(tmp_path / "again.stemcore")
    assert (reopened.finding(), reopened.checklist()) == (opened.finding(), opened.checklist())
    return opened


def assert_same_table(table, path):
    saved = pd.read_csv(path)
    pd.testing.assert_frame_equal(table[list(saved)], saved, rtol=1e-6, check_dtype=False)


def test_every_format_has_a_fixture():
    formats = {json.loads(zipfile.Path(path, "analysis.json").read_text())["format"] for path in OWN_FILES}
    assert formats == set(range(1, ANALYSIS_FORMAT + 1))


@pytest.mark.parametrize("path", OWN_FILES, ids=lambda path: path.name)
def test_every_format_opens_whole(tmp_path, path):
    opened = assert_opens_whole(path, tmp_path)
    summary = path.with_name("summary.csv" if path.stem == "analysis" else f"{path.stem}_summary.csv")
    if not isinstance(opened, stemcore.Maps):
        assert_same_table(opened.summary(), summary)


@pytest.mark.parametrize("folder", RELEASED)
def test_each_releases_own_files_open_whole(shared_data, tmp_path, folder):
    saved = shared_data.parent / "released" / folder
    opened = assert_opens_whole(saved / "analysis.stemcore", tmp_path)
    if isinstance(opened, stemcore.Analysis):
        assert_same_table(opened.column_table(), saved / "columns.csv")
    if not isinstance(opened, stemcore.Maps):
        assert_same_table(opened.summary(), saved / "summary.csv")
    if (saved / "study").exists():
        assert_same_table(open_study(saved / "study").table, saved / "study" / "study.csv")


def test_a_releases_shapes_keep_their_values_within_their_errors(shared_data):
    saved = shared_data.parent / "released/ee8c852/map"
    then = pd.read_csv(saved / "maps.csv")
    now = load_analysis(saved / "analysis.stemcore").table()
    for name in ("width", "ellipticity"):
        scores = ((now[name] - then[name]) / then[f"{name}_sd"]).dropna()
        assert len(scores) > 0.9 * len(then) and scores.abs().max() < 2


def test_format_1_keeps_its_columns_its_evidence_and_its_recipe():
    analysis = load_analysis(FIXTURES / "c09c372" / "analysis.stemcore")
    assert_same_table(analysis.column_table(), FIXTURES / "c09c372" / "columns.csv")
    assert analysis.posteriors["hierarchical"].evidence
    assert analysis.result.recipe.roi and analysis.image.pixel_size_nm
    assert analysis.result.version == "0.1.0"


def test_format_3_keeps_its_domains():
    # Their errors are today's, and so may be wider.
    domains = load_analysis(FIXTURES / "format3.stemcore").domains()
    saved = pd.read_csv(FIXTURES / "format3_domains.csv")
    means = ["domain", "displacement_x", "displacement_y"]
    pd.testing.assert_frame_equal(domains[means], saved[means], rtol=1e-4)


def test_format_4_keeps_its_stack_and_its_values():
    relation = load_analysis(FIXTURES / "format4.stemcore")
    assert relation.image.stack.used.sum() == 3
    assert relation.result.values.names == ("Nb",)
    assert len(relation.table()) == len(relation.posteriors["simple"].regressors)


def test_format_5_keeps_its_flags_its_vibration_and_its_calibration():
    maps = load_analysis(FIXTURES / "format5.stemcore")
    assert "saturated" in " ".join(maps.table()["flags"])
    assert "as perfect shows it" in " ".join(check.text for check in maps.checklist())
    assert maps.crystal.survey.measurement.strips[0].model.vibration.any()


def test_an_old_map_gets_the_errors_of_the_scans_distortion(tmp_path):
    """A measurement of format 4 is one of today's without its flags and shapes, and must be mapped as that is."""
    scene = stemcore.Scene(generator="realistic", side=13, spacing=25.0, gain=9.0, wave=0.4, creep=0.4)
    image, _ = stemcore.simulate_image(scene)
    maps = stemcore.map_crystal(image, stemcore.locate_columns(image))
    maps.save(tmp_path / "new.stemcore")
    old = copy_with_header(
        without_own_shapes(tmp_path / "new.stemcore"), tmp_path / "old.stemcore", lambda header: header.update(format=4)
    )
    as_scanned = stemcore.Maps(replace(maps.crystal, survey=replace(maps.crystal.survey, as_scanned=True)))
    opened_sd, todays_sd, scanned_sd = (
        own.mean("strain_xx", (0, 0, 120, 400)).sd for own in (load_analysis(old), maps, as_scanned)
    )
    assert todays_sd > 2 * scanned_sd
    assert opened_sd == pytest.approx(todays_sd, rel=0.1)


def test_a_fit_under_switches_says_so_and_is_not_fitted_again(tmp_path):
    def switch_off(header):
        header["settings"]["omit"] = ["scan_rows"]
        header["mends"].remove("scan_rows")

    assert not load_analysis(FIXTURES / "format2.stemcore").settings.variant
    analysis = load_analysis(copy_with_header(FIXTURES / "format2.stemcore", tmp_path / "a.stemcore", switch_off))
    assert_same_table(analysis.summary(), FIXTURES / "format2_summary.csv")
    [outdated] = [check for check in analysis.checklist() if check.code == "outdated"]
    assert "default preset without scan_rows" in outdated.text
    assert analysis.maps is None
    with pytest.raises(InputError, match="without scan_rows is no longer offered"):
        stemcore.fit(analysis.windows, analysis.settings)


@pytest.mark.parametrize(
    ("saved", "opened"), [("ratio", "ratio"), ("cell_ratio", "ratio"), ("strain_xx", "strain_xx")], ids=str
)
def test_an_answer_about_a_redefined_quantity_keeps_its_draws_and_gives_no_verdict(tmp_path, saved, opened):
    relation = load_analysis(as_format_5(tmp_path, response=saved))
    assert relation.question.response == opened
    assert_same_table(relation.summary(), FIXTURES / "format4_summary.csv")
    assert relation.verdict() == "not_measurable"
    assert f"earlier definition of {saved}" in relation.checklist()[0].text
    assert_opens_whole(tmp_path / "a.stemcore", tmp_path)


def test_an_answer_about_the_cells_strain_is_still_one(tmp_path):
    relation = load_analysis(as_format_5(tmp_path, response="cell_strain_xx"))
    assert relation.question.response == "strain_xx"
    assert "outdated" not in [check.code for check in relation.checklist()]


def test_an_answer_to_a_question_that_is_now_refused_still_opens(tmp_path):
    relation = assert_opens_whole(as_format_5(tmp_path, hold="wall_distance"), tmp_path)
    assert "No domain wall was found" in relation.checklist()[0].text


def as_format_5(tmp_path, **question):
    def edit(header):
        header["format"] = 5
        header["relation"]["question"] |= question

    load_analysis(FIXTURES / "format4.stemcore").save(tmp_path / "today.stemcore")
    return copy_with_header(without_own_shapes(tmp_path / "today.stemcore"), tmp_path / "a.stemcore", edit)


def test_a_heading_that_has_since_become_a_quantity_is_still_the_users(tmp_path):
    def rename(header):
        header["relation"]["question"]["covariate"] = "width"

    relation = load_analysis(copy_with_header(FIXTURES / "format4.stemcore", tmp_path / "a.stemcore", rename))
    expected = load_analysis(FIXTURES / "format4.stemcore").table()
    pd.testing.assert_frame_equal(relation.table(), expected)


def test_a_stack_that_was_saved_as_a_plain_mean_is_reproduced_as_one(tmp_path):
    def as_stack(header):
        header["image"]["notes"] = ["The file is a stack of 3 frames; their mean, with no drift correction, is used."]

    path = FIXTURES / "c09c372" / "analysis.stemcore"
    assert not load_analysis(path).result.recipe.no_align
    assert load_analysis(copy_with_header(path, tmp_path / "a.stemcore", as_stack)).result.recipe.no_align
