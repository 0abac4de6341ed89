"""What each release promised: its interface, its output columns, and the files that it saved."""

import io
import json
import shlex
import shutil

import numpy as np
import pandas as pd
import pytest

import stemcore
from stemcore.cli import main
from stemcore.infer.settings import MENDS, PRESETS
from stemcore.present.text import reproduction, result_lines
from stemcore.store.exports import exports
from stemcore.study.folder import open_study
from tests import interface
from tests.conftest import FIXTURES

RELEASE = FIXTURES / "c09c372"
OUTPUTS = json.loads((RELEASE / "outputs.json").read_text())
OLD_STUDY = "study --settings crowded-gain9 --side 7 --draws 60 --warmup 40"


@pytest.fixture(params=["c09c372", "88b990f"])
def interfaces(request):
    return json.loads((FIXTURES / request.param / "interface.json").read_text())


def test_names_and_arguments_remain(interfaces):
    present = interface.library()
    for name, promised in interfaces["library"].items():
        for argument, (place, required) in promised.items():
            assert place in (None, present[name][argument][0]), (name, argument)
            assert required or not present[name][argument][1], (name, argument)
        assert not [new for new, (_, required) in present[name].items() if required and new not in promised], name


def test_flags_and_their_choices_remain(interfaces):
    present = interface.flags()
    for flag, (takes_value, required, choices) in interfaces["flags"].items():
        assert present[flag][0] == takes_value, flag
        assert required or not present[flag][1], flag
        assert set(choices) <= set(present[flag][2]), flag
    assert set(OUTPUTS["mends"]) <= MENDS.keys()
    assert stemcore.named_settings(*OUTPUTS["settings"])


def test_pages_keep_their_urls_and_order(interfaces):
    assert [url for url in interface.page_urls() if url in interfaces["pages"]] == interfaces["pages"]


def test_outputs_keep_their_columns_in_place(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    for line in (
        "simulate --example clean --side 7 --out frame.tif --truth truth.csv",
        "fit frame.tif --draws 20 --warmup 20 --out out",
        "fit frame.tif frame.tif --models simple --draws 20 --no-report --out batch",
        f"{OLD_STUDY} --models simple --datasets 1 --out study",
    ):
        assert main(shlex.split(line)) == 0
    for command in ("info", "locate --out located.csv"):
        capsys.readouterr()
        assert main(shlex.split(f"{command} frame.tif --json")) == 0
        assert set(OUTPUTS[command.split()[0]]) <= json.loads(capsys.readouterr().out).keys()
    for name in (name for name in OUTPUTS if name.endswith(".csv")):
        assert list(pd.read_csv(name))[: len(OUTPUTS[name])] == OUTPUTS[name], name
    assert set(OUTPUTS["files"]) <= {path.name for path in (tmp_path / "out").iterdir()}
    assert set(pd.read_csv(RELEASE / "summary.csv")["parameter"]) <= set(pd.read_csv("out/summary.csv")["parameter"])


def assert_opens_whole(folder):
    analysis = stemcore.load_analysis(folder / "analysis.stemcore")
    for table, name in ((analysis.summary(), "summary.csv"), (analysis.column_table(), "columns.csv")):
        saved = pd.read_csv(folder / name)
        pd.testing.assert_frame_equal(table[list(saved)], saved, rtol=1e-6, check_dtype=False)
    assert all(build() for build in exports(analysis).values())
    assert analysis.posteriors["hierarchical"].evidence
    assert analysis.recipe.roi and analysis.windows.image.pixel_size_nm
    assert len(open_study(folder / "study").table) == len(pd.read_csv(folder / "study/study.csv"))


def test_its_files_open_whole():
    assert_opens_whole(RELEASE)


def test_other_files_that_it_saved_open_whole(shared_data):
    assert_opens_whole(shared_data.parent / "released" / "c09c372")


@pytest.mark.parametrize("folder", ["", "map", "relate"])
def test_the_files_of_88b990f_open_with_their_numbers(shared_data, folder):
    saved = shared_data.parent / "released" / "88b990f" / folder
    opened = stemcore.load_analysis(saved / "analysis.stemcore")
    files = {name: build() for name, build in exports(opened).items()}
    for path in saved.glob("*.csv"):
        theirs = pd.read_csv(path)
        ours = pd.read_csv(io.BytesIO(files[path.name])).iloc[:, : theirs.shape[1]]
        pd.testing.assert_frame_equal(ours, theirs, rtol=1e-4, atol=1e-7)
    then, now = (json.loads(content) for content in ((saved / "result.json").read_text(), files["result.json"]))
    # Chains that are a little short no longer block a verdict.
    assert now.get("verdict") == then.get("verdict") or "have not converged" in now["warnings"][0]


@pytest.fixture
def grown_default(monkeypatch):
    monkeypatch.setitem(MENDS, "later", "a mend from a later version")
    monkeypatch.setitem(PRESETS, "default", (*PRESETS["default"], "later"))


def test_a_saved_analysis_keeps_its_model_when_the_default_grows(tmp_path, grown_default):
    analysis = stemcore.load_analysis(RELEASE / "analysis.stemcore")
    analysis.save(tmp_path / "again.stemcore")
    for opened in (analysis, stemcore.load_analysis(tmp_path / "again.stemcore")):
        assert set(opened.settings.mends) == set(OUTPUTS["mends"]) - {"smooth_trends"}
        assert opened.version == "0.1.0"
        assert "later" in reproduction(opened)[0].split("--omit ")[1].split()[0]
        assert any("default preset without" in line and "later" in line for line in result_lines(opened))


def test_a_study_folder_resumes_under_its_own_model(tmp_path, grown_default, capsys):
    folder = shutil.copytree(RELEASE / "study", tmp_path / "study")
    for datasets in (2, 3):
        assert main([*shlex.split(OLD_STUDY), "--datasets", str(datasets), "--out", str(folder)]) == 0
        assert "goes on under the model that it began with" in capsys.readouterr().out
    assert list(open_study(folder).fit.mends) == OUTPUTS["mends"]
    ours, theirs = pd.read_csv(folder / "alpha1.csv"), pd.read_csv(RELEASE / "alpha1_resumed.csv")
    error = theirs["sd"] * np.sqrt(1 / ours["ess_bulk"] + 1 / theirs["ess_bulk"])
    assert ((ours["mean"] - theirs["mean"]).abs() < 4 * error).all()
    assert main([*shlex.split(OLD_STUDY), "--omit", "neighbour_tails", "--out", str(folder)]) == 2
