"""A report and a command give each check once, and say only what is true of the model that was fitted."""

import re
from dataclasses import replace
from html import escape

import numpy as np
import pytest

import stemcore
from stemcore.cli import main
from stemcore.infer.result import Result
from stemcore.present.checklist import checklist
from stemcore.present.methods import methods_paragraph
from stemcore.present.report import maps_report_html, report_html
from stemcore.simulate.stacks import simulate_stack
from stemcore.workflow.analysis import reopened
from tests.conftest import SMALL_SCENE
from tests.seeds import seeded

SHORT = f"--chains 2 --draws 150 --seed {seeded(0)}"
COMMANDS = {
    "maps": "map stack.npy",
    "measured": f"fit stack.npy --ssvs {SHORT}",
    "relation": f"relate stack.npy --question height {SHORT}",
    "boxes": f"fit boxes.npy --warmup 40 {SHORT}",
    "paper": f"fit boxes.npy --preset paper --warmup 40 {SHORT}",
}
WINDOW_PARAMETERS = ("psi_A", "psi_B", "beta0", "sigma_B", "mu_beta_B", "sigma_beta_B")


@pytest.fixture(scope="module")
def saved(tmp_path_factory):
    """Each command's saved analysis. A stack has notes of its own, which every kind of result passes on."""
    folder = tmp_path_factory.mktemp("results")
    scene = replace(SMALL_SCENE, gain=9.0)
    np.save(folder / "stack.npy", simulate_stack(scene, 4, 5.0, seeded(0))[0])
    np.save(folder / "boxes.npy", stemcore.simulate_image(stemcore.Scene(side=8, sigma=80.0), seed=seeded(0))[0].pixels)
    for name, line in COMMANDS.items():
        command, image, *flags = line.split()
        assert main([command, str(folder / image), *flags, "--no-report", "--out", str(folder / name)]) == 0
    return {name: folder / name / "analysis.stemcore" for name in COMMANDS}


def report_of(done):
    return report_html(done) if isinstance(done, Result) else maps_report_html(done)


@pytest.mark.parametrize("name", COMMANDS)
def test_a_command_prints_each_check_once(saved, capsys, name):
    checks = checklist(reopened(saved[name]))
    assert checks
    assert main(["open", str(saved[name])]) == 0
    printed = capsys.readouterr()
    for check in checks:
        if check.severity == "note":
            assert f"Note: {check.text}\n" in printed.out
        else:
            assert f"Warning: {check.text}\n" in printed.err
        assert (printed.out + printed.err).count(check.text) == 1, check.code


@pytest.mark.parametrize("name", COMMANDS)
def test_a_report_gives_each_check_of_the_result_and_of_its_maps_once(saved, name):
    done = reopened(saved[name])
    checks = list(checklist(done))
    if isinstance(done, Result) and done.maps:
        codes = {check.code for check in checks}
        checks += [check for check in checklist(done.maps) if check.code not in codes]
    paragraphs = re.findall(r"<p(?: class=\"\w+\")?>(.*?)</p>", report_of(done))
    assert "" not in paragraphs
    for check in checks:
        count = paragraphs.count(escape(check.text))
        assert count == 1, check.code


def test_a_fit_of_the_whole_frame_claims_nothing_of_a_model_of_the_windows(saved):
    result = reopened(saved["measured"])
    assert "window" not in methods_paragraph(result)
    names = {cell.split()[0] for cell in re.findall(r"<td>([^<]+)</td>", report_of(result))}
    assert "seed" in names
    assert names.isdisjoint({*WINDOW_PARAMETERS, "warmup", "amplitude_prior_scale"})


@pytest.mark.parametrize(("name", "words"), [("boxes", "tails and slow trends"), ("paper", "as published")])
def test_a_fit_of_the_windows_names_its_own_model(saved, name, words):
    result = reopened(saved[name])
    paragraph = methods_paragraph(result)
    assert words in paragraph and "40 warm-up draws" in paragraph and "whole frame" not in paragraph
    report = report_of(result)
    assert "<td>warmup</td>" in report
    assert ("<td>amplitude_prior_scale</td>" in report) == (name == "paper")
