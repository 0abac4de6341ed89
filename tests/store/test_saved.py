"""Saved analyses, and the other files that a result is shared as."""

import io
import json
import re
from dataclasses import replace

import arviz
import numpy as np
import pandas as pd
import pytest

from stemcore import (
    Analysis,
    InputError,
    MapSettings,
    Question,
    fit,
    load_analysis,
    locate_columns,
    map_crystal,
    place_windows,
    relate,
)
from stemcore.data.recipe import Recipe
from stemcore.runtime.files import csv_bytes, write_files
from stemcore.store.exports import exports
from tests.conftest import QUICK
from tests.store.archives import rewritten

HOSTILE = "=<script>alert(1)</script> $(x) 'y'.tif"


def assert_same_files(first, second, *names):
    for name in (*names, "result.json", "analysis.stemcore"):
        assert exports(first)[name]() == exports(second)[name](), name


def reopened(tmp_path, saved):
    saved.save(tmp_path / "a.stemcore")
    return load_analysis(tmp_path / "a.stemcore")


@pytest.mark.parametrize("preset", ["default", "paper"])
def test_a_saved_analysis_reopens_whole(tmp_path, small, small_windows, preset):
    recipe = Recipe(file="a.tif", roi=(0, 0, 200, 200), half_widths=(6, 5))
    result = fit(small_windows, replace(QUICK, ssvs=True, preset=preset)).result.labelled(truth=small[1], recipe=recipe)
    again = reopened(tmp_path, Analysis(result)).result
    assert (again.settings, again.recipe) == (result.settings, recipe)
    assert again.posteriors["simple"].evidence == result.posteriors["simple"].evidence
    assert np.array_equal(again.image.pixels, small[0].pixels)
    assert_same_files(again, result, "summary.csv", "columns.csv")
    if preset == "default":
        assert np.array_equal(again.measurement.predicted(), result.measurement.predicted())
        assert_same_files(again, result, "maps.csv")


def test_a_fit_whose_windows_lost_columns_reopens_with_the_maps_of_all(tmp_path, small):
    columns = locate_columns(small[0])
    windows = place_windows(small[0], columns, (7, 6), drop_clashing=True)
    assert windows.columns.n_a < columns.n_a
    analysis = fit(windows, QUICK)
    assert_same_files(reopened(tmp_path, analysis).result, analysis.result, "columns.csv", "maps.csv")


def test_maps_reopen_whole_without_a_fit(tmp_path, small):
    settings = MapSettings(
        reference=(0, 0, 150, 150), smooth=True, line=(20, 30, 200, 180), regions=[(0, 0, 99, 99)], corners="A"
    )
    maps = map_crystal(small[0], locate_columns(small[0]), settings)
    again = reopened(tmp_path, maps)
    assert again.settings == settings
    assert_same_files(again.crystal, maps.crystal, "maps.csv")


def test_a_fit_keeps_maps_that_were_made_apart_from_it(tmp_path, small, small_windows):
    analysis = fit(small_windows, replace(QUICK, preset="paper", models="simple"))
    assert analysis.maps is None
    maps = map_crystal(small[0], locate_columns(small[0], roi=(0, 0, 220, 220)), MapSettings(less="mean"))
    again = reopened(tmp_path, Analysis(replace(analysis.result, maps=maps.crystal)))
    assert again.result.measurement is None
    pd.testing.assert_frame_equal(again.maps.table(), maps.table())
    pd.testing.assert_frame_equal(again.summary(), analysis.summary())


def test_result_json_has_one_list_of_checks(small_analysis):
    relation = relate(small_analysis.maps, Question("height", "neighbour_height"), draws=20)
    for public, record in (
        (small_analysis, small_analysis.result),
        (relation, relation.result),
        (relation.maps, relation.maps.crystal),
    ):
        written = json.loads(exports(record)["result.json"]())
        assert not written.keys() & {"warnings", "cautions", "notes"}
        listed = [(check.code, check.severity, check.text) for check in public.checklist()]
        assert [(check["code"], check["severity"], check["text"]) for check in written["checks"]] == listed
        assert len(set(listed)) == len(listed)
    assert "mistilt" in [code for code, *_ in listed]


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
        (tmp_path / f"{model}.nc").write_bytes(exports(small_analysis.result)[f"chains_{model}.nc"]())
        data = arviz.from_netcdf(tmp_path / f"{model}.nc")
        assert list(data.posterior.data_vars) == list(posterior.draws)
        assert data.posterior["alpha1"].dims == ("chain", "draw")
        assert float(arviz.rhat(data)["alpha1"]) == pytest.approx(posterior.summaries["alpha1"].r_hat)


def test_the_report_is_self_contained_and_keeps_text_as_text(small_analysis):
    image = replace(small_analysis.windows.image, name=HOSTILE, notes=("<img src=x>",))
    result = small_analysis.result
    given = replace(result.given, placed=replace(result.given.placed, image=image))
    result = replace(result, given=given, maps=replace(result.maps, image=image)).labelled(recipe=Recipe(file=HOSTILE))
    analysis = Analysis(result)
    report = exports(result)["report.html"]().decode()
    assert "<script>alert" not in report
    markup = re.sub(r"<script.*?</script>", "", report, flags=re.DOTALL)
    assert not re.search(r"<[^>]*\b(src|href)=", markup)
    assert "<script src" not in report.split("</head>")[1]
    for expected in (
        analysis.finding(),
        "&lt;script&gt;",
        f"seed {QUICK.seed}",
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
        ("settings", {"variant": 3}),
        ("models", {"simple": {"covariance": "<b>"}}),
    ],
    ids=str,
)
def test_an_edited_header_is_refused_when_it_is_opened(tmp_path, small_analysis, part, changes):
    def edit(text):
        header = json.loads(text)
        return json.dumps(header | {part: header[part] | changes})

    Analysis(small_analysis.result.labelled(recipe=Recipe(file="a.tif"))).save(tmp_path / "a.stemcore")
    rewritten(tmp_path / "a.stemcore", "analysis.json", edit)
    with pytest.raises(InputError, match=r"a\.stemcore is damaged"):
        load_analysis(tmp_path / "a.stemcore")
