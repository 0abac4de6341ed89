"""Images and settings at the ends of their range must give finite results, or a refusal; never a crash."""

from dataclasses import replace

import numpy as np
import pytest

from stemcore import Image, fit, locate_columns, place_windows, simulate_image
from stemcore.store.exports import exports
from tests.conftest import QUICK, SMALL_SCENE
from tests.crystals import crystal
from tests.seeds import seeded

pytestmark = [pytest.mark.statistical, pytest.mark.filterwarnings("error::RuntimeWarning")]
PERFECT = {"sigma": 0.0, "sigma_A": 0.0, "sigma_B": 0.0, "sigma_beta_A": 0.0, "sigma_beta_B": 0.0}


def simulated(**changes):
    return simulate_image(replace(SMALL_SCENE, side=7, **changes), seed=seeded(0))[0].pixels.astype(float)


CASES = {
    "no noise": lambda: (simulated(sigma=0.0), None, {}),
    "a perfect crystal": lambda: (simulated(**PERFECT), None, {}),
    "equal B heights": lambda: (simulated(sigma_beta_B=0.0), None, {"ssvs": True}),
    "tiny values": lambda: (simulated() * 1e-12, None, {}),
    "huge values": lambda: (simulated() * 1e9, None, {}),
    "negative values": lambda: (simulated() - 1500, None, {}),
    "smallest windows": lambda: (simulated(), (1, 1), {}),
    "one short chain": lambda: (simulated(), None, {"chains": 1, "draws": 10, "warmup": 0}),
    "honeycomb": lambda: (
        crystal(seeded(0), structure="honeycomb", cells=(9, 9)).pixels,
        None,
        {"covariance": "sparse"},
    ),
    "two neighbours": lambda: (
        crystal(seeded(0), structure="perovskite 110", rotation=38).pixels,
        None,
        {"covariance": "sparse"},
    ),
}


@pytest.mark.parametrize("preset", ["default", "paper"])
@pytest.mark.parametrize("name", CASES)
def test_fits_and_reports(name, preset):
    pixels, half_widths, changes = CASES[name]()
    image = Image(pixels)
    settings = replace(QUICK, preset=preset, **changes)
    analysis = fit(place_windows(image, locate_columns(image), half_widths), settings)
    assert np.isfinite(analysis.summary()[["mean", "sd", "hpd_low", "hpd_high"]]).all().all()
    assert analysis.finding().encode() in exports(analysis.result)["report.html"]()
