"""A command replaces its own results, and nothing else."""

import shutil
from pathlib import Path

import numpy as np
import pytest

from stemcore.cli import main
from stemcore.runtime.locks import sole_use
from tests.conftest import FIXTURES

FIT = "fit a.npy --models simple --draws 20"
COMMANDS = {"fit": FIT, "map": "map a.npy", "relate": "relate a.npy --question height --draws 20"}


@pytest.fixture
def run(tmp_path, monkeypatch, capsys, small):
    monkeypatch.chdir(tmp_path)
    np.save("a.npy", small[0].pixels)
    Path("out").mkdir()

    def run(line, refusal=None):
        before = contents()
        assert main([*line.split(), "--out", "out"]) == (2 if refusal else 0)
        if refusal:
            assert refusal in capsys.readouterr().err and contents() == before

    return run


def contents():
    return {path: path.read_bytes() for path in Path("out").rglob("*") if path.is_file()}


@pytest.mark.parametrize(
    ("line", "name"), [(f"{FIT} --preset paper --no-report", "maps.csv"), ("map a.npy --no-report", "report.html")]
)
def test_a_users_file_that_is_not_in_the_way_is_kept(run, line, name):
    Path("out", name).write_text("mine")
    for _ in range(2):
        run(line)
    assert Path("out", name).read_text() == "mine"


@pytest.mark.parametrize("name", ["maps.csv", "result.json", "report.html", "analysis.stemcore"])
def test_one_that_is_in_the_way_stops_the_run(run, name):
    Path("out", name).write_text("mine")
    run("map a.npy", f"{name} would be replaced")


def test_a_result_that_the_user_has_changed_is_theirs(run):
    run("map a.npy")
    Path("out/report.html").write_text("with my notes")
    run("map a.npy", "report.html would be replaced")
    run("map a.npy --no-report")
    assert Path("out/report.html").read_text() == "with my notes"


def test_a_rerun_removes_its_own_stale_files(run):
    run(FIT)
    run(f"{FIT} --preset paper --no-report")
    assert not {"report.html", "maps.csv"} & {path.name for path in contents()}


@pytest.mark.parametrize("first", COMMANDS)
def test_another_commands_results_are_refused(run, first):
    run(f"{COMMANDS[first]} --no-report")
    for other in COMMANDS.keys() - {first}:
        run(COMMANDS[other], "holds")


def test_results_that_no_list_vouches_for_are_kept(run):
    for name in ("analysis.stemcore", "summary.csv", "columns.csv"):
        shutil.copyfile(FIXTURES / "c09c372" / name, Path("out", name))
    run(f"{FIT} --no-report", "analysis.stemcore would be replaced")


def test_a_batch_keeps_a_table_that_is_not_its_own(run):
    Path("out/batch.csv").write_text("sample,dose")
    run("map a.npy a.npy", "batch.csv would be replaced")


@pytest.mark.parametrize("line", ["map a.npy", "map a.npy a.npy", "study --side 7 --datasets 1"])
def test_a_second_run_in_one_folder_is_refused(run, line):
    with sole_use(Path("out")):
        run(line, "Another run is writing")
