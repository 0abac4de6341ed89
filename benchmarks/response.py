"""How alpha1 fares in gamma-corrected exports."""

from collections.abc import Iterator
from dataclasses import replace
from itertools import product

import numpy as np
import pandas as pd

import stemcore
from stemcore import FitSettings
from stemcore.simulate.scene import ALL_FAULTS
from tests.measure.exports import exported
from tests.measure.frames import filled_frame

_SCENE = replace(ALL_FAULTS, side=23, rotation=2.0)
_SEEDS = range(5000, 5040)  # no test uses these
_EXPORTS = list(product((0.0, 0.002), (255, 65535)))  # the share that is clipped at each end, and the white level


def _scores(gamma: float, seed: int) -> dict[str, float]:
    clipped, white = _EXPORTS[seed % len(_EXPORTS)]
    image = exported(filled_frame(_SCENE, seed).pixels, gamma, clipped, white)
    windows = stemcore.place_windows(image, stemcore.locate_columns(image))
    analysis = stemcore.fit(windows, FitSettings(models=("hierarchical",), chains=2, draws=400, seed=seed), jobs=1)
    slope = analysis.posteriors["hierarchical"].slope
    assert analysis.result.measurement
    response = analysis.result.measurement.response
    return {
        "gamma": response.gamma,
        "noted": response.log_sd > 0,
        "has_verdict": analysis.verdict() != "not_measurable",
        "alpha1": slope.mean,
        "half_width": (slope.hpd_high - slope.hpd_low) / 2,
        "covered": slope.hpd_low <= _SCENE.alpha1 <= slope.hpd_high,
    }


def gammas() -> Iterator[str]:
    for gamma in (0.45, 0.7, 1.0, 1.4, 2.0):
        scores = pd.DataFrame([_scores(gamma, seed) for seed in _SEEDS])
        judged = scores[scores["has_verdict"]]
        yield (
            f"gamma {gamma}: read as {np.median(scores['gamma']):.2f}, noted in {scores['noted'].mean():.0%}; "
            f"{len(judged)} of {len(scores)} get a verdict, with alpha1 {judged['alpha1'].mean():.3f} ± "
            f"{judged['half_width'].mean():.3f}, covered in {judged['covered'].mean():.0%}"
        )
