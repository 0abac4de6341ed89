from dataclasses import replace

import numpy as np
import pytest

import stemcore
from stemcore.simulate import faults
from stemcore.simulate.scene import CROWDED
from tests.seeds import seeded

SCENE = replace(CROWDED, side=16)


def rng():
    return np.random.default_rng(seeded(0))


@pytest.mark.statistical
@pytest.mark.parametrize(("fault", "sd", "memory"), [("jitter", 0.5, 0.0), ("wander", 0.5, 0.93), ("hum", 0.35, 0.85)])
def test_rows_are_shifted_by_the_stated_amount(fault, sd, memory):
    ramp = np.tile(np.arange(SCENE.size, dtype=float), (SCENE.size, 1))
    scene = replace(SCENE, **{fault: 0.5})
    generator = rng()
    shifts = np.array([(ramp - faults.scanned(scene, ramp, generator))[:, SCENE.size // 2] for _ in range(8)])
    # Four standard errors of the rms. Eight frames hold 200 independent values of the wander, and 3,000 of the jitter.
    assert np.sqrt(np.mean(shifts**2)) == pytest.approx(sd, rel=0.2 if fault == "wander" else 0.08)
    # The hum's period is drawn from 8 to 40 rows, so its correlation is from 0.71 to 0.99.
    assert np.corrcoef(shifts[:, 1:].ravel(), shifts[:, :-1].ravel())[0, 1] == pytest.approx(memory, abs=0.15)


def test_a_slow_detector_smears_along_the_rows_and_keeps_the_intensity():
    point = np.zeros((SCENE.size, SCENE.size))
    point[5, 5] = 1
    smeared = faults.processed(replace(SCENE, lag=1.0), point)
    assert smeared[5, 5:].sum() == pytest.approx(1)
    assert smeared[5, 6] / smeared[5, 5] == pytest.approx(np.exp(-1))


def test_a_skirt_keeps_the_peak_and_reaches_far():
    plain, skirted = (
        faults.shaped_columns(replace(SCENE, skirt=share), np.array([[100.0, 100.0, 1.0]]), np.array([4.0]))
        for share in (0.0, 0.3)
    )
    assert skirted[100, 100] == pytest.approx(plain[100, 100], abs=0.001)
    assert plain[100, 120] < 1e-5 < 0.005 < skirted[100, 120]


def test_the_papers_generator_refuses_faults():
    with pytest.raises(stemcore.InputError, match="no jitter; use the realistic"):
        stemcore.Scene(jitter=0.2)
