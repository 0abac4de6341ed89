"""Groups of frames, in which the frame is the unit."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy import integrate, stats

import stemcore
from stemcore.cli import main
from stemcore.data.frames import FrameValue
from stemcore.infer.comparison import group_mean
from stemcore.workflow.comparison import Comparison, comparison_files, comparison_of
from tests.conftest import QUICK
from tests.maps.specimens import tilted_frame
from tests.seeds import seeded


@pytest.mark.statistical
def test_with_small_errors_a_groups_interval_is_students():
    values = np.array([1.0, 1.4, 0.7, 1.9, 1.2])
    found = group_mean(values, np.full(5, 1e-4), seeded(0)).estimate
    wanted = stats.t.interval(0.95, 4, values.mean(), stats.sem(values))
    # The Monte Carlo error of either end is 0.003.
    assert (found.low, found.high) == pytest.approx(wanted, abs=0.012)


@pytest.mark.statistical
def test_with_unequal_errors_it_is_the_posterior_that_is_integrated_directly():
    values = np.array([1.0, 1.4, 0.7, 2.9])
    sds = np.array([0.1, 0.3, 0.2, 1.0])
    means = np.linspace(-15, 17, 3201)
    spreads = np.geomspace(1e-3, 300, 400)
    variances = spreads[:, None] ** 2 + sds**2
    likelihood = stats.norm.pdf(values, means[:, None, None], np.sqrt(variances)).prod(axis=2)
    density = integrate.trapezoid(likelihood * spreads * np.prod(variances ** (-1 / 4), axis=1), spreads)
    shares = integrate.cumulative_trapezoid(density, means, initial=0)
    found = group_mean(values, sds, seeded(0)).estimate
    assert np.interp([found.low, found.high], means, shares / shares[-1]) == pytest.approx([0.025, 0.975], abs=0.0015)


def made(**groups):
    frames = {name: [FrameValue(f"{name}{k}", *own) for k, own in enumerate(values)] for name, values in groups.items()}
    return comparison_of(frames, "displacement_x", "A")


def test_one_frame_gives_no_verdict_and_two_a_warning():
    three = [(0.1, 0.01), (0.2, 0.01), (0.15, 0.01)]
    found = made(a=three, b=[(5.0, 0.01)])
    assert found.finding().startswith("Not measurable") and np.isnan(found.table()["low"].iloc[-1])
    assert Comparison(found).figure().data and b"Not measurable" in comparison_files(found)["report.html"]()
    worst = made(a=three, b=three[:2]).checklist()[0]
    assert worst.severity == "warning" and "Two frames of b" in worst.text


def test_frames_of_different_magnifications_are_compared_in_pm_and_one_without_a_scale_is_left_out():
    found = made(a=[(1.0, 0.01, 0.01), (0.5, 0.005, 0.02), (0.25, 0.002, 0.04), (9.0, 0.01)])
    assert found.table().loc[0, ["mean", "unit"]].tolist() == [pytest.approx(10), "pm"]
    assert "no pixel size" in found.frames()["left_out"].iloc[-1]


@pytest.mark.parametrize(
    ("quantity", "words"), [("displacement_x", "mistilt"), ("spacing_1", "pixel size"), ("height", "detector")]
)
def test_an_error_that_a_groups_frames_share_is_named(quantity, words):
    frames = [FrameValue(f"frame {number}", 1.0 + number, 0.1) for number in range(3)]
    texts = {check.code: check.text for check in comparison_of({"a": frames}, quantity, "A").checklist()}
    assert words in texts["shared_by_frames"]


def test_a_groups_name_stays_text():
    found = made(**{"<script>$x^{": [(0.1, 0.01)] * 3, "=1+1": [(0.2, 0.01)] * 3})
    files = {name: build() for name, build in comparison_files(found).items()}
    assert b"<script>$x" not in files["report.html"] and b"\n'=1+1" in files["comparison.csv"]


@pytest.mark.statistical
def test_the_command_and_the_library_compare_a_folder_alike(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    for seed in range(8):
        np.save(f"{'ab'[seed // 4]}{seed}.npy", tilted_frame(seed // 4, seeded(seed)).pixels)
    (tmp_path / "b9.npy").write_bytes(b"broken")
    command = ["compare", "--group", "a", "a*.npy", "--group", "b", "b*.npy", "--quantity", "displacement_x"]
    assert main([*command, "--out", "out"]) == 0
    said = capsys.readouterr()
    assert said.out.startswith("Found") and "b9.npy is left out" in said.err
    found = stemcore.compare({name: sorted(tmp_path.glob(f"{name}*.npy")) for name in "ab"}, "displacement_x")
    table = pd.read_csv("out/comparison.csv")
    pd.testing.assert_frame_equal(table, found.table(), rtol=1e-4)
    assert abs(table["mean"].iloc[-1] - 1) < 4 * 0.15 * np.sqrt(2 / 4)
    found.save_figure("forest.pdf")
    assert (tmp_path / "forest.pdf").read_bytes().startswith(b"%PDF")
    assert main([*command[:-1], "spacing_1", "--out", "out"]) == 0
    assert "8 of the 9 images were done before" in capsys.readouterr().out
    assert main([*command, "--group", "c", "a0.npy", "--out", "out"]) == 2
    assert "only once" in capsys.readouterr().err


@pytest.mark.statistical
def test_a_slope_that_is_not_measurable_is_left_out(small_windows, small_analysis):
    # Whatever the seed, twenty draws are too few for a verdict.
    blocked = stemcore.fit(small_windows, replace(QUICK, draws=10), maps=small_analysis.maps)
    assert blocked.verdict() == "not_measurable"
    frames = stemcore.compare({"all": [small_analysis, blocked, small_analysis.maps]}, "alpha1").frames()
    assert frames["left_out"].tolist() == ["", blocked.checklist()[0].text, "It holds no fit."]
    assert frames["value"][0] == pytest.approx(small_analysis.draws("alpha1").mean())
