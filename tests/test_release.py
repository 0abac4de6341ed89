"""What each release promised: its interface and its output columns. The files that it saved are in store/."""

import json
import re
import shlex

import pandas as pd
import pytest

import stemcore
from stemcore.cli import main
from tests import interface
from tests.conftest import FIXTURES, ROOT

RELEASE = FIXTURES / "c09c372"
OUTPUTS = json.loads((RELEASE / "outputs.json").read_text())
STUDY = "study --settings crowded-gain9 --side 7 --draws 60 --warmup 40"


# Each of these must have its step in docs/upgrading.md.
REMOVED = {"warnings", "add", "omit"}


@pytest.fixture(params=["c09c372", "88b990f", "ee8c852"])
def interfaces(request):
    return json.loads((FIXTURES / request.param / "interface.json").read_text())


def test_names_and_arguments_remain(interfaces):
    present = interface.library()
    for name, promised in interfaces["library"].items():
        if name.rpartition(".")[2] in REMOVED:
            assert name not in present
            continue
        for argument in promised.keys() - REMOVED:
            place, required = promised[argument]
            present_place, present_required = present[name][argument]
            assert place in (None, present_place), (name, argument)
            assert required or not present_required, (name, argument)
        if promised:
            assert not [new for new, (_, required) in present[name].items() if required and new not in promised], name
        assert name in present


def test_flags_and_their_choices_remain(interfaces):
    present = interface.flags()
    for flag, (takes_value, required, choices) in interfaces["flags"].items():
        if flag.rpartition("--")[2] in REMOVED:
            assert flag not in present
            continue
        present_takes_value, present_required, present_choices = present[flag]
        assert present_takes_value == takes_value, flag
        assert required or not present_required, flag
        assert set(choices) <= set(present_choices), flag
    assert stemcore.named_settings(*OUTPUTS["settings"])


def test_what_was_removed_has_its_upgrade_step():
    steps = (ROOT / "docs" / "upgrading.md").read_text(encoding="utf-8")
    for name in REMOVED:
        assert re.search(rf"`(--)?{name}\b", steps), name


def test_pages_keep_their_urls_and_order(interfaces):
    assert [url for url in interface.page_urls() if url in interfaces["pages"]] == interfaces["pages"]


def test_outputs_keep_their_columns_in_place(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    for line in (
        "simulate --example clean --side 7 --out frame.tif --truth truth.csv",
        "fit frame.tif --draws 20 --warmup 20 --out out",
        "fit frame.tif frame.tif --models simple --draws 20 --no-report --out batch",
        f"{STUDY} --models simple --datasets 1 --out study",
    ):
        assert main(shlex.split(line)) == 0
    for command in ("info", "locate --out located.csv"):
        capsys.readouterr()
        assert main(shlex.split(f"{command} frame.tif --json")) == 0
        assert set(OUTPUTS[command.split()[0]]) <= json.loads(capsys.readouterr().out).keys()
    for name in (name for name in OUTPUTS if name.endswith(".csv")):
        assert list(pd.read_csv(name))[: len(OUTPUTS[name])] == OUTPUTS[name], name
    assert set(OUTPUTS["files"]) <= {path.name for path in (tmp_path / "out").iterdir()}
    assert set(pd.read_csv("out/summary.csv")["parameter"]) == {"alpha0_x", "alpha0_y", "alpha1", "sigma_A", "r", "rho"}
