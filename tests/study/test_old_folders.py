"""Study folders of earlier versions. Their seed is part of their settings, so it is not varied here."""

import json
import shutil

import pandas as pd
import pytest

from stemcore.cli import main
from stemcore.study.figures import bias_and_coverage_figure
from stemcore.study.folder import open_study
from stemcore.study.tables import describe_study, readable_table
from tests.conftest import FIXTURES

# The command that began each folder, less its number of data sets.
COMMANDS = {
    "c09c372/study": "study --settings crowded-gain9 --side 7 --draws 60 --warmup 40",
    "study2": "study --settings skirt --automatic",
    "study3": "study --question height --side 8 --gain 20 --draws 30",
    "study4": "study --generator realistic --vibration 0.2 --jitter 0.3 --side 7 --gain 9 --models simple --draws 30",
}
# How each folder's model differs from today's default preset.
VARIANTS = {
    "c09c372/study": "without learned_shape, scan_rows, learned_background, learned_noise",
    "study2": "of version 0.2.0",
    "study3": "of version 0.2.0",
    "study4": "",
}


def run(line, folder, datasets):
    return main([*line.split(), "--datasets", str(datasets), "--out", str(folder)])


def contents(folder):
    return {path.relative_to(folder): path.read_bytes() for path in folder.rglob("*") if path.is_file()}


def change_description(source, folder, change):
    description = json.loads((source / "study.json").read_text())
    change(description)
    (folder / "study.json").write_text(json.dumps(description))


def assert_opens_as_stored(folder):
    result = open_study(folder)
    for table, name in ((result.table, "study.csv"), (result.alpha1, "alpha1.csv")):
        stored = pd.read_csv(folder / name).dropna(axis="columns", how="all")
        pd.testing.assert_frame_equal(table[list(stored)], stored, check_dtype=False)
    assert len(readable_table(result)) == len(result.slopes) > 0
    assert "data sets" in describe_study(result)
    assert bias_and_coverage_figure({"": result}).data
    return result


@pytest.mark.parametrize("name", COMMANDS)
def test_a_finished_study_of_any_format_opens_and_names_its_model(name):
    assert assert_opens_as_stored(FIXTURES / name).fit.variant == VARIANTS[name]


@pytest.mark.parametrize(("release", "status"), [("c09c372", 2), ("88b990f", 2), ("ee8c852", 0)])
def test_each_releases_study_opens_and_only_the_last_goes_on(shared_data, tmp_path, release, status):
    folder = shutil.copytree(shared_data.parent / "released" / release / "study", tmp_path / "study")
    assert_opens_as_stored(folder)
    assert run("study --settings classroom", folder, 2) == 0
    assert run("study --settings classroom", folder, 3) == status


@pytest.mark.parametrize(("name", "done"), [("c09c372/study", 2), ("study3", 1)])
def test_its_own_command_shows_a_finished_study_whose_model_is_gone(tmp_path, capsys, name, done):
    folder = shutil.copytree(FIXTURES / name, tmp_path / "study")
    assert run(COMMANDS[name], folder, done) == 0
    assert capsys.readouterr().out.count(f"{VARIANTS[name]}, which is no longer offered") == 1
    assert open_study(folder).alpha1["mean"].equals(open_study(FIXTURES / name).alpha1["mean"])


@pytest.mark.parametrize("name", ["c09c372/study", "study2", "study3"])
def test_no_data_set_is_added_under_a_model_that_is_gone(tmp_path, capsys, name):
    folder = shutil.copytree(FIXTURES / name, tmp_path / "study")
    assert run(COMMANDS[name], folder, 3) == 2
    refusal = capsys.readouterr().err
    assert f"default preset {VARIANTS[name]}, which is no longer offered, so no data sets can be added" in refusal
    assert contents(folder) == contents(FIXTURES / name)


def test_a_default_study_of_format_4_keeps_its_scan_and_goes_on(tmp_path):
    folder = shutil.copytree(FIXTURES / "study4", tmp_path / "study")
    assert run(COMMANDS["study4"], folder, 2) == 0
    resumed = open_study(folder).alpha1
    assert resumed["dataset"].tolist() == [0, 1]
    assert resumed[:1].equals(open_study(FIXTURES / "study4").alpha1)
    assert run(COMMANDS["study4"].replace("0.2", "0.3"), folder, 2) == 2


@pytest.mark.parametrize("name", ["c09c372/study", "study4"])
def test_an_old_study_under_the_paper_preset_goes_on(tmp_path, name):
    def under_the_paper_preset(description):
        description["fit"]["preset"] = "paper"
        description.get("mends", []).clear()

    line = f"{COMMANDS[name]} --preset paper"
    old = tmp_path / "old"
    new = tmp_path / "new"
    assert run(line, old, 1) == 0
    change_description(FIXTURES / name, old, under_the_paper_preset)
    assert run(line, old, 2) == 0
    assert run(line, new, 2) == 0
    assert open_study(old).alpha1.equals(open_study(new).alpha1)


def test_an_old_default_study_with_another_amplitude_prior_opens(tmp_path):
    def with_a_tighter_prior(description):
        description["settings"][0]["amplitude_prior_scale"] = 0.5

    folder = shutil.copytree(FIXTURES / "study4", tmp_path / "study")
    change_description(folder, folder, with_a_tighter_prior)
    assert assert_opens_as_stored(folder).fit.variant == "with the paper's amplitude prior"
