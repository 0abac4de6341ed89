"""One data set of a study: simulate, locate, fit and summarise."""

import hashlib
from dataclasses import asdict, replace
from typing import Any

import numpy as np

from stemcore.data.columns import AMPLITUDE, FIT_FIELDS, A, Columns, Status
from stemcore.data.image import Image
from stemcore.data.truth import Truth
from stemcore.data.windows import Windows
from stemcore.locate.arrange import arrange
from stemcore.locate.refine import fit_columns, typical_width, weighted_centres
from stemcore.locate.windows import place_windows
from stemcore.models.posterior import Summary
from stemcore.models.settings import FitSettings
from stemcore.runtime.errors import InputError
from stemcore.simulate.generator import draw_image
from stemcore.simulate.scene import Scene
from stemcore.study.settings import Setting
from stemcore.workflow.sampler import fit

_WATCHED_COLUMN = 99  # the paper's table 3 follows the hundredth A column's amplitude


def dataset_rng(scene: Scene, seed: int, index: int) -> np.random.Generator:
    """Settings with one scene see the same images, so that they differ only by what they mean to vary."""
    changed = sorted(
        (name, str(value) if name == "generator" else float(value))
        for name, value in asdict(scene).items()
        if value != getattr(Scene, name)
    )
    return np.random.default_rng([seed, index, int(hashlib.sha256(repr(changed).encode()).hexdigest()[:12], 16)])


def locate_in_boxes(image: Image, scene: Scene, truth: Truth) -> Columns:
    """Section 5.1.3: only the box that holds each column is known, never its position."""
    pixels, fits = image.pixels.astype(float), np.zeros((len(truth.site), len(FIT_FIELDS)))
    for site, half in enumerate(scene.box_half_widths):
        boxes = np.floor(truth.columns[truth.site == site, :2] + 0.5)
        reach = min(half, max(2, int(0.3 * scene.spacing)))  # a crowded lattice's boxes would hold its neighbours
        width = typical_width(pixels, boxes, reach, disc=False)
        starts = np.clip(weighted_centres(pixels, boxes, reach, disc=False), boxes - 0.49, boxes + 0.49)
        fits[truth.site == site] = fit_columns(pixels, starts, reach, width, disc=False)
    return arrange(truth.site, fits, np.where(np.isnan(fits[:, AMPLITUDE]), Status.FAILED_FIT, Status.USED), ("boxes",))


def simulate_windows(setting: Setting, rng: np.random.Generator) -> tuple[Windows, Truth]:
    image, truth = draw_image(setting.scene, rng, setting.name)
    return place_windows(
        image, locate_in_boxes(image, setting.scene, truth), setting.half_widths, drop_clashing=True
    ), truth


def run_dataset(setting: Setting, shared: FitSettings, index: int) -> dict[str, Any]:
    """A record of plain values. It depends only on the setting, the shared settings (with their seed) and the index."""
    rng = dataset_rng(setting.scene, shared.seed, index)
    record: dict[str, Any] = {"setting": setting.name, "index": index, "error": "", "estimates": []}
    try:
        windows, truth = simulate_windows(setting, rng)
        analysis = fit(windows, replace(setting.fit_settings(shared), seed=int(rng.integers(2**62))), jobs=1)
    except (InputError, ArithmeticError, np.linalg.LinAlgError) as error:
        return record | {"error": str(error)}

    for model, posterior in analysis.posteriors.items():
        summaries, true_values = dict(posterior.summaries), dict(truth.parameters)
        watched = np.flatnonzero(windows.columns.rows[A] == _WATCHED_COLUMN)
        if posterior.columns and len(watched) and truth.site[_WATCHED_COLUMN] == A:
            # Too few draws of one column are kept for an HPD, and its posterior is as good as normal.
            mean, sd = (
                posterior.columns[A].mean[watched[0], 2],
                np.sqrt(posterior.columns[A].covariance[watched[0], 2, 2]),
            )
            summaries["beta_A100"] = Summary(mean, sd, mean - 1.96 * sd, mean + 1.96 * sd, np.nan, np.nan, np.nan)
            true_values["beta_A100"] = truth.columns[_WATCHED_COLUMN, 2]
        inclusion = posterior.evidence.probability if posterior.evidence else np.nan
        for name, summary in summaries.items():
            values = {"truth": true_values.get(name, np.nan), **summary._asdict(), "inclusion": inclusion}
            labels = {"model": model, "parameter": name}
            record["estimates"].append(
                labels | {key: None if np.isnan(value) else float(value) for key, value in values.items()}
            )
    return record
