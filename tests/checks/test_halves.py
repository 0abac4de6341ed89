"""The check of one frame's error bars on its odd and even rows. A stack's is in tests/read/test_stacks.py."""

import json
from dataclasses import replace

import numpy as np
import pytest
import tifffile

from stemcore import Image, load_analysis, locate_columns, simulate_image
from stemcore.checks import halves
from stemcore.cli import main
from stemcore.measure.whole_frame import measure
from stemcore.simulate.scene import ALL_FAULTS
from tests.read.stacks import aligned
from tests.seeds import seeded

pytestmark = pytest.mark.statistical
SCENE = replace(ALL_FAULTS, side=11)


def pixels_of(scene=SCENE):
    return simulate_image(scene, seed=seeded(0))[0].pixels


def checked(image):
    return halves.check_errors(image, locate_columns(image))


def assert_ratios(found, expected):
    assert list(found.ratios) == ["displacements", "spacings", "strains", "heights"]
    for agreement in found.agreements.values():
        assert abs(np.log(agreement.ratio / expected)) < 3 * agreement.relative_sd


def test_a_raw_frame_bears_out_its_error_bars_in_every_output(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    tifffile.imwrite("frame.tif", pixels_of())
    assert main(["map", "frame.tif", "--check-errors", "--export", "tiff", "--out", "out"]) == 0
    maps = load_analysis("out/analysis.stemcore")
    found = maps.check_errors()
    assert np.array_equal(tifffile.imread("out/layers.tif")[-2:], [maps.model_image(), maps.residual()], equal_nan=True)
    written = json.loads((tmp_path / "out/result.json").read_text())
    assert {group: own["ratio"] for group, own in written["odd_and_even_rows"].items()} == pytest.approx(found.ratios)
    assert_ratios(found, 1)
    assert "bars account for the noise. This cannot see" in str(found)
    assert str(found) in "".join(capsys.readouterr())
    assert str(found) in [check["text"] for check in written["checks"]]
    assert "odd and the even rows" in (tmp_path / "out/report.html").read_text("utf-8")


def with_errors(change, monkeypatch):
    def wrongly(image, columns, response):
        measurement = measure(image, columns, response=response)
        return replace(measurement, errors=change(measurement.errors))

    monkeypatch.setattr(halves, "measure", wrongly)


@pytest.mark.parametrize(("times", "severity", "words"), [(0.6, "warning", "too small"), (2, "note", "more than")])
def test_wrong_error_bars_are_caught_in_a_transposed_frame(monkeypatch, times, severity, words):
    with_errors(lambda errors: times * errors, monkeypatch)
    found = checked(Image(pixels_of().T))
    assert_ratios(found, 1 / times)
    assert found.check.severity == severity and words in str(found)


def test_errors_that_the_halves_share_do_not_hide_small_error_bars(monkeypatch):
    def with_shared(errors):
        if not shared:
            shared.append(0.4 * np.roll(errors, 1, axis=0))
        return 0.6 * errors + shared[0]

    shared = []
    with_errors(with_shared, monkeypatch)
    assert_ratios(checked(Image(pixels_of())), 1 / 0.6)


@pytest.mark.parametrize(("times", "severity"), [(1.0, "note"), (0.4, "warning")])
def test_halves_whose_error_bars_are_no_wider_give_a_lower_bound(monkeypatch, times, severity):
    def those_of_the_whole(errors):
        seen.append(times * errors)
        return seen[0]

    seen = []
    with_errors(those_of_the_whole, monkeypatch)
    found = checked(Image(pixels_of()))
    assert all(agreement.is_least for agreement in found.agreements.values())
    assert 0.6 < times * found.ratios["displacements"] < 1.2  # the halves share about a quarter of the variance
    assert "are at least" in str(found) and found.check.severity == severity


@pytest.mark.parametrize("kind", ["filtered", "copies"])
def test_halves_that_share_their_noise_give_no_comfort(kind):
    if kind == "filtered":
        image = Image(pixels_of(replace(SCENE, blur=0.6)))
    else:
        image = aligned(np.array([pixels_of(), pixels_of()]))
    found = checked(image)
    assert found.ratios == {} and "cannot test the error bars" in str(found) and "share" in str(found)
