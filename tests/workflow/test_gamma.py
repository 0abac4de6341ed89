"""A gamma-corrected export, from its pixels to alpha1 and the saved analysis."""

from dataclasses import replace
from functools import cache

import numpy as np
import pytest

import stemcore
from stemcore.measure import whole_frame
from stemcore.measure.response import Response
from stemcore.simulate.scene import ALL_FAULTS
from tests.measure.exports import exported
from tests.measure.frames import filled_frame, rms
from tests.seeds import seeded

SETTINGS = stemcore.FitSettings(models=("hierarchical",), chains=2, draws=400, seed=seeded(0))


@cache
def export(gamma):
    return exported(filled_frame(replace(ALL_FAULTS, side=23), seeded(0)).pixels, gamma)


def fitted(image):
    return stemcore.fit(stemcore.place_windows(image, stemcore.locate_columns(image)), SETTINGS, jobs=1)


def slope(analysis):
    return analysis.posteriors["hierarchical"].slope


@pytest.mark.statistical
def test_a_gamma_is_undone_reported_and_saved(tmp_path):
    image = export(0.45)
    analysis = fitted(image)
    assert abs(slope(analysis).mean - ALL_FAULTS.alpha1) < 3 * slope(analysis).sd
    assert "gamma" in [check.code for check in analysis.checklist()]

    measurement = analysis.result.measurement
    residuals = measurement.residuals(image)[20:-20, 20:-20]
    noise = rms(np.diff(image.pixels, 3, axis=1)) / np.sqrt(20)  # less than the whole, since the detector lags
    assert abs(residuals.mean()) < 0.1 * noise and rms(residuals) < 1.5 * noise

    analysis.save(tmp_path / "saved.stemcore")
    again = stemcore.load_analysis(tmp_path / "saved.stemcore").result.measurement
    assert again.response == measurement.response
    assert np.array_equal(again.predicted(), measurement.predicted())


@pytest.mark.statistical
def test_the_gammas_doubt_reaches_alpha1(monkeypatch):
    slopes = []
    for log_sd in (0.0, 0.2):
        monkeypatch.setattr(whole_frame, "learn_response", lambda *_, sd=log_sd: Response(1.0, sd, 0, 255))
        slopes.append(slope(fitted(export(1.0))))
    sure, doubted = slopes
    # Offsets are in proportion to the power. The model takes their doubt for noise too, which widens alpha1 further.
    least = np.hypot(sure.sd, 0.2 * sure.mean)
    assert 0.9 * least < doubted.sd < 2 * least


def test_the_public_export(shared_data):
    found = slope(fitted(stemcore.read_image(shared_data / "cases/gamma.tif")))
    assert found.hpd_low < -0.15 < found.hpd_high < 0
