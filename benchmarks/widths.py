"""How the measurement's intervals hold where columns differ in width, in pure compounds, and under correlated noise."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd
from scipy.spatial import KDTree

import stemcore
from stemcore import FitSettings, Image, Maps, Scene
from stemcore.data.truth import Truth
from stemcore.maps.field import Z_95
from stemcore.runtime.parallel import run_all
from stemcore.runtime.threads import available_cores
from stemcore.simulate.scene import ALL_FAULTS, CROWDED, EXAMPLES, PURE, RAW
from tests.measure.frames import WIDTH_PATTERNS, rms, with_varying_widths, without_margins

_SEEDS = range(4000, 4040)  # no test uses these
_SIZES = (0.03, 0.05, 0.07, 0.1)
_SETTINGS = FitSettings(models=("hierarchical",), chains=2, draws=400)


def _over_frames(one: Callable[[int], dict[str, float]]) -> "pd.Series[float]":
    return pd.DataFrame(run_all(one, [(seed,) for seed in _SEEDS], available_cores())).mean()


def _mapped(image: Image) -> Maps:
    return stemcore.map_crystal(image, stemcore.locate_columns(image), jobs=1)


def _displacements(maps: Maps) -> dict[str, float]:
    """Score the A columns' displacements against the image's truth."""
    misses = []
    sds = []
    for name in ("displacement_x", "displacement_y"):
        found = maps.crystal.estimates(name, 0)
        true = maps.crystal.true_values(name, 0)
        assert true is not None
        misses.append(found.values - true)
        sds.append(found.sds)
    is_known = np.isfinite(misses)
    scores = np.divide(misses, sds)[is_known]
    return {"displacement": float(np.mean(np.abs(scores) < Z_95)), "square": rms(np.array(misses)[is_known]) ** 2}


def _with_truth(image: Image, truth: Truth) -> Maps:
    return Maps(replace(_mapped(image).crystal, truth=truth))


def _varying(pattern: str, seed: int) -> dict[str, float]:
    """Score one frame without a slope. Every other one has no margin of vacuum."""
    size = _SIZES[seed // 2 % len(_SIZES)]
    image, truth, widths = with_varying_widths(replace(ALL_FAULTS, alpha1=0.0), seed, pattern, size)
    if seed % 2:
        image, truth = without_margins(image, truth, seed)
    maps = _with_truth(image, truth)
    table = maps.table()
    nearest = KDTree(truth.columns[:, :2]).query(table[["x", "y"]])[1]
    scores = _displacements(maps)
    for name, true in (("height", truth.columns[nearest, 2]), ("width", widths[nearest])):
        scores[name] = float((np.abs(table[name] - true) < Z_95 * table[f"{name}_sd"])[table[name].notna()].mean())
    windows = stemcore.place_windows(image, maps.crystal.survey.columns)
    scores["found"] = stemcore.fit(windows, _SETTINGS, jobs=1, maps=maps).verdict() == "found"
    return scores


def varying_widths() -> Iterator[str]:
    for pattern in WIDTH_PATTERNS:
        means = _over_frames(partial(_varying, pattern))
        yield (
            f"widths that vary by 3 to 10% {pattern}: a slope is found in {means['found']:.1%}; covered are "
            + ", ".join(f"{means[name]:.1%} of {name}s" for name in ("displacement", "height", "width"))
            + f"; displacements err by {np.sqrt(means['square']):.3f} px"
        )
    means = _over_frames(lambda seed: _displacements(_with_truth(*stemcore.simulate_image(ALL_FAULTS, seed=seed))))
    yield f"equal widths: displacements err by {np.sqrt(means['square']):.4f} px, {means['displacement']:.1%} covered"


def _mean_heights(scene: Scene, seed: int) -> dict[str, float]:
    image, _ = without_margins(*stemcore.simulate_image(scene, seed=seed), seed)
    maps = _mapped(image)
    scores: dict[str, float] = {}
    for site, true in (("A", scene.mu_beta_A), ("B", scene.mu_beta_B)):
        mean = maps.mean("height", site=site)
        scores |= {
            site: mean.value / true,
            f"{site} covered": mean.low < true < mean.high,
            f"{site} sd": mean.sd / true,
        }
    return scores


def pure_heights() -> Iterator[str]:
    for title, scene in (("a real scan", RAW), ("twice the skirt", replace(PURE, skirt=0.6))):
        means = _over_frames(partial(_mean_heights, scene))
        yield f"a pure compound that fills the frame, with {title}: " + "; ".join(
            f"{site}'s mean height is {means[site]:.2f} of the truth, with a stated sd of {means[f'{site} sd']:.2f}, "
            f"covered in {means[f'{site} covered']:.0%}"
            for site in "AB"
        )


def correlated_noise() -> Iterator[str]:
    scenes = {
        "the paper's noise, correlated over 5.5 px": replace(EXAMPLES["clean"], side=14),
        "a filter of 0.7 px, as after registration": replace(ALL_FAULTS, side=14, blur=0.7),
        "a filter of 1.5 px": replace(ALL_FAULTS, side=14, gain=40.0, blur=1.5),
        "a filter of 3 px": replace(CROWDED, side=14, gain=200.0, blur=3.0),
    }

    def one(scene: Scene, seed: int) -> dict[str, float]:
        return _displacements(_with_truth(*stemcore.simulate_image(scene, seed=seed)))

    for title, scene in scenes.items():
        means = _over_frames(partial(one, scene))
        yield f"{title}: displacements err by {np.sqrt(means['square']):.3f} px, {means['displacement']:.1%} covered"
