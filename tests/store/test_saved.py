"""Saved analyses, and the other files that a result is shared as."""

import io
import json
import re
import zipfile
from dataclasses import replace

import arviz
import numpy as np
import pandas as pd
import pytest

from stemcore import InputError, MapSettings, fit, load_analysis, locate_columns, map_crystal
from stemcore.data.recipe import Recipe
from stemcore.present.maps.words import map_notes
from stemcore.runtime.files import csv_bytes, write_files
from stemcore.store.exports import exports
from tests.conftest import FIXTURES, QUICK

HOSTILE = "=<script>alert(1)</script> $(x) 'y'.tif"


def rewritten(path, name, change):
    with zipfile.ZipFile(path) as archive:
        members = {member: archive.read(member) for member in archive.namelist()}
    members[name] = change(members[name])
    with zipfile.ZipFile(path, "w") as archive:
        for member, content in members.items():
            archive.writestr(member, content)


def test_a_saved_analysis_reopens_whole(tmp_path, small, small_windows):
    recipe = Recipe(file="a.tif", roi=(0, 0, 200, 200), half_widths=(6, 5))
    analysis = replace(
        fit(small_windows, replace(QUICK, ssvs=True, omit="smooth_trends")), truth=small[1], recipe=recipe
    )
    analysis.save(tmp_path / "a.stemcore")
    again = load_analysis(tmp_path / "a.stemcore")
    assert (again.settings, again.recipe, again.warnings()) == (analysis.settings, recipe, analysis.warnings())
    assert again.posteriors["simple"].evidence == analysis.posteriors["simple"].evidence
    assert np.array_equal(again.windows.image.pixels, small[0].pixels)
    assert np.array_equal(*(one.measurement.predicted() for one in (again, analysis)))
    for name in ("summary.csv", "columns.csv", "result.json", "analysis.stemcore"):
        assert exports(again)[name]() == exports(analysis)[name]()


@pytest.mark.parametrize("version", [1, 2])
def test_every_format_still_opens(version):
    analysis = load_analysis(FIXTURES / f"format{version}.stemcore")
    expected = pd.read_csv(FIXTURES / f"format{version}_summary.csv")
    assert (analysis.measurement is not None) == (analysis.maps is not None) == (version > 1)
    pd.testing.assert_frame_equal(analysis.summary(), expected, rtol=1e-6)
    assert all(build() for build in exports(analysis).values())


def test_maps_reopen_whole_without_a_fit(tmp_path, small):
    settings = MapSettings(reference=(0, 0, 150, 150), smooth=True, line=(20, 30, 200, 180), regions=[(0, 0, 99, 99)])
    maps = map_crystal(small[0], locate_columns(small[0]), settings)
    maps.save(tmp_path / "a.stemcore")
    again = load_analysis(tmp_path / "a.stemcore")
    assert again.settings == settings
    for name in ("maps.csv", "result.json", "analysis.stemcore"):
        assert exports(again)[name]() == exports(maps)[name]()


def test_a_fit_keeps_maps_that_were_made_apart_from_it(tmp_path, small, small_windows):
    analysis = fit(small_windows, replace(QUICK, preset="paper", models="simple"))
    assert analysis.maps is None
    maps = map_crystal(small[0], locate_columns(small[0], roi=(0, 0, 220, 220)), MapSettings(less="mean"))
    replace(analysis, survey=maps.survey, map_settings=maps.settings).save(tmp_path / "a.stemcore")
    again = load_analysis(tmp_path / "a.stemcore")
    assert again.measurement is None
    pd.testing.assert_frame_equal(again.maps.table(), maps.table())
    pd.testing.assert_frame_equal(again.summary(), analysis.summary())


def test_maps_of_format_3_still_open():
    expected = pd.read_csv(FIXTURES / "format3_domains.csv")
    pd.testing.assert_frame_equal(load_analysis(FIXTURES / "format3.stemcore").domains(), expected, rtol=1e-4)


def test_format_4_opens_with_its_stack_its_values_and_its_answer():
    relation = load_analysis(FIXTURES / "format4.stemcore")
    pd.testing.assert_frame_equal(relation.summary(), pd.read_csv(FIXTURES / "format4_summary.csv"), rtol=1e-6)
    assert relation.maps.image.stack.used.sum() == 3 and len(relation.table()) == len(
        relation.posteriors["simple"].regressors
    )


def test_format_5_opens_with_its_flags_its_vibration_and_its_calibration():
    maps = load_analysis(FIXTURES / "format5.stemcore")
    pd.testing.assert_frame_equal(
        maps.profile("strain_xx", 1).iloc[:, :6], pd.read_csv(FIXTURES / "format5_profile.csv"), rtol=1e-4
    )
    assert "saturated" in " ".join(maps.table()["flags"]) and "as perfect shows it" in " ".join(map_notes(maps))
    assert maps.survey.measurement.strips[0].model.vibration.any()


def test_a_stack_that_was_saved_as_a_plain_mean_is_reproduced_as_one(tmp_path):
    def as_stack(text):
        header = json.loads(text)
        header["image"]["notes"] = ["The file is a stack of 3 frames; their mean, with no drift correction, is used."]
        return json.dumps(header)

    (path := tmp_path / "a.stemcore").write_bytes((FIXTURES / "c09c372" / "analysis.stemcore").read_bytes())
    assert not load_analysis(path).recipe.no_align
    rewritten(path, "analysis.json", as_stack)
    assert load_analysis(path).recipe.no_align


def pickled(_):
    buffer = io.BytesIO()
    np.save(buffer, np.array([{}]), allow_pickle=True)
    return buffer.getvalue()


def shortened(content):
    buffer = io.BytesIO()
    np.save(buffer, np.load(io.BytesIO(content))[:-1])
    return buffer.getvalue()


def doubled(content):
    buffer = io.BytesIO()
    np.save(buffer, np.tile(np.load(io.BytesIO(content)), (2, 1)))
    return buffer.getvalue()


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda path: path.write_bytes(path.read_bytes()[:-3000]), "damaged"),
        (lambda path: path.write_bytes(path.read_bytes()[:9000] + b"!!!!" + path.read_bytes()[9004:]), "damaged"),
        (lambda path: path.write_text("site,x,y"), "not a saved"),
        (lambda path: rewritten(path, "pixels.npy", pickled), "damaged"),
        (lambda path: rewritten(path, "hierarchical/pulls.npy", shortened), "damaged"),
        (lambda path: rewritten(path, "columns/neighbour_steps.npy", doubled), "damaged"),
        (lambda path: rewritten(path, "measurement/strip0/rows.npy", shortened), "damaged"),
        (
            lambda path: rewritten(path, "analysis.json", lambda text: json.dumps(json.loads(text) | {"format": 99})),
            "newer",
        ),
    ],
    ids=["cut", "flipped", "other", "pickle", "inconsistent", "eight neighbours", "too few rows", "newer"],
)
def test_a_spoiled_file_gets_a_clear_message(tmp_path, small_analysis, spoil, message):
    small_analysis.save(tmp_path / "a.stemcore")
    spoil(tmp_path / "a.stemcore")
    with pytest.raises(InputError, match=message):
        load_analysis(tmp_path / "a.stemcore")


def test_a_failed_write_changes_nothing(tmp_path):
    (tmp_path / "old.csv").write_text("old")
    with pytest.raises(InputError, match="cannot be written"):
        write_files({tmp_path / "old.csv": b"new", tmp_path / "old.csv" / "inside": b""})
    assert [(path.name, path.read_text()) for path in tmp_path.iterdir()] == [("old.csv", "old")]


def test_arviz_opens_the_chains(tmp_path, small_analysis):
    for model, posterior in small_analysis.posteriors.items():
        (tmp_path / f"{model}.nc").write_bytes(exports(small_analysis)[f"chains_{model}.nc"]())
        data = arviz.from_netcdf(tmp_path / f"{model}.nc")
        assert list(data.posterior.data_vars) == list(posterior.draws)
        assert data.posterior["alpha1"].dims == ("chain", "draw")
        assert float(arviz.rhat(data)["alpha1"]) == pytest.approx(posterior.summaries["alpha1"].r_hat)


def test_the_report_is_self_contained_and_keeps_text_as_text(small_analysis):
    image = replace(small_analysis.windows.image, name=HOSTILE, notes=("<img src=x>",))
    analysis = replace(
        small_analysis, windows=replace(small_analysis.windows, image=image), recipe=Recipe(file=HOSTILE)
    )
    report = exports(analysis)["report.html"]().decode()
    assert "<script>alert" not in report
    markup = re.sub(r"<script.*?</script>", "", report, flags=re.DOTALL)
    assert not re.search(r"<[^>]*\b(src|href)=", markup)
    assert "<script src" not in report.split("</head>")[1]
    for expected in (
        analysis.finding(),
        "&lt;script&gt;",
        "seed 0",
        "Methods",
        "numba",
        "Does the model fit?",
        "Spacing and strain",
    ):
        assert expected in markup


def test_csv_text_is_not_a_formula():
    assert (
        csv_bytes(pd.DataFrame({"name": ["=1+1", "-a", "b"], "value": [-1.0, 2, 3]}))
        == b"name,value\n'=1+1,-1\n'-a,2\nb,3\n"
    )


@pytest.mark.parametrize(
    ("part", "changes"),
    [
        ("recipe", {"example": "clean; rm -rf ~"}),
        ("recipe", {"roi": [0, 0, 9999, 5]}),
        ("recipe", {"roi": "all"}),
        ("recipe", {"half_widths": [0, 3]}),
        ("recipe", {"spacing": 1e9}),
        ("recipe", {"frame": -1}),
        ("recipe", {"pixel_size_nm": 3.0}),
        ("recipe", {"invert": "no"}),
        ("recipe", {"file": ["a"]}),
        ("map_settings", {"axes": "$(x)"}),
        ("map_settings", {"reference": [0, 0, 2, 2]}),
        ("map_settings", {"line": [0, 0, "<b>", 2]}),
        ("settings", {"ssvs": "$(x)"}),
        ("models", {"simple": {"covariance": "<b>"}}),
    ],
    ids=str,
)
def test_an_edited_header_is_refused_when_it_is_opened(tmp_path, small_analysis, part, changes):
    def edit(text):
        header = json.loads(text)
        return json.dumps(header | {part: header[part] | changes})

    replace(small_analysis, recipe=Recipe(file="a.tif")).save(tmp_path / "a.stemcore")
    rewritten(tmp_path / "a.stemcore", "analysis.json", edit)
    with pytest.raises(InputError, match=r"a\.stemcore is damaged"):
        load_analysis(tmp_path / "a.stemcore")
