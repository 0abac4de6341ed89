"""One data set of a study: simulate, locate, fit and summarise."""

import hashlib
from dataclasses import asdict, replace
from typing import Any

import numpy as np

from stemcore.checks.verdict import verdict_of
from stemcore.data.columns import AMPLITUDE, FIT_FIELDS, A, Columns, Status
from stemcore.data.image import Image
from stemcore.data.truth import Truth
from stemcore.data.windows import Windows
from stemcore.infer.posterior import Summary
from stemcore.infer.question import Question, Sampling
from stemcore.infer.result import Result
from stemcore.infer.settings import FitSettings
from stemcore.infer.variables import variables_of
from stemcore.locate.arrange import arrange
from stemcore.locate.automatic import locate_columns
from stemcore.locate.refine import fit_columns, typical_width, weighted_centres
from stemcore.locate.windows import place_windows
from stemcore.maps.crystal import CrystalMaps
from stemcore.maps.survey import Survey
from stemcore.runtime.errors import InputError
from stemcore.simulate.generator import draw_image
from stemcore.simulate.scene import Scene
from stemcore.study.settings import Setting
from stemcore.workflow.maps import map_crystal
from stemcore.workflow.relation import Asking, answer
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


def simulate_windows(setting: Setting, rng: np.random.Generator, automatic: bool = False) -> tuple[Windows, Truth]:
    image, truth = draw_image(setting.scene, rng, setting.name)
    columns = locate_columns(image, jobs=1) if automatic else locate_in_boxes(image, setting.scene, truth)
    return place_windows(image, columns, setting.half_widths, drop_clashing=True), truth


def _whole_image_scores(result: Result, truth: Truth) -> dict[str, Any]:
    """The verdict; and how near the hierarchical model's displacements are to the true ones, on each axis."""
    scores: dict[str, Any] = {"verdict": verdict_of(result).outcome}
    estimates = result.column_estimates
    columns = result.columns
    if estimates is None:
        return scores
    a, b = (truth.nearest(columns.positions[rows])[:, :2] for rows in columns.rows)
    errors = estimates.regressors[:, 2:] - (a - b[columns.neighbours].mean(axis=1))
    inside = errors**2 <= 1.96**2 * np.einsum("npp->np", estimates.regressor_covariance)[:, 2:]
    return scores | {
        "displacement_rms": float(np.sqrt(np.mean(errors**2))),
        "displacement_coverage": 100 * float(inside.mean()),
    }


def _plain(values: dict[str, float]) -> dict[str, float | None]:
    return {key: None if np.isnan(value) else float(value) for key, value in values.items()}


def relation_estimates(maps: CrystalMaps, asking: Asking) -> list[dict[str, Any]]:
    """The truth is the slope that was simulated; if none was, that of plain regression on the true columns."""
    assert maps.truth is not None
    relation, found = answer(maps, asking), maps.survey.measurement
    if (truth := relation.true_slope) is None:
        exact = Survey(
            maps.survey.columns, replace(found, columns=maps.truth.nearest(found.columns[:, :2])), as_scanned=True
        )
        parts = variables_of(replace(maps, survey=exact), asking.question).parts
        table = np.vstack([np.column_stack([own.values - own.values.mean() for own in part]) for part in parts])
        truth = float(np.linalg.lstsq(table[:, 1:], table[:, 0], rcond=None)[0][0])
    verdict = {"verdict": verdict_of(relation).outcome}
    return [
        {"model": model, "parameter": "slope", **_plain({"truth": truth, **posterior.slope._asdict()})}
        | (verdict if model == "corrected" else {})
        for model, posterior in relation.posteriors.items()
    ]


def run_dataset(
    setting: Setting, shared: FitSettings, index: int, automatic: bool = False, question: Question | None = None
) -> dict[str, Any]:
    """A record of plain values. It depends only on the setting, the shared settings (with their seed) and the index."""
    rng = dataset_rng(setting.scene, shared.seed, index)
    record: dict[str, Any] = {"setting": setting.name, "index": index, "error": "", "estimates": []}
    try:
        windows, truth = simulate_windows(setting, rng, automatic)
        if question:
            maps = replace(map_crystal(windows.image, windows.columns, jobs=1).crystal, truth=truth)
            sampling = Sampling(chains=shared.chains, draws=shared.draws, seed=int(rng.integers(2**62)))
            return record | {"estimates": relation_estimates(maps, Asking(question, sampling))}
        analysis = fit(windows, replace(setting.fit_settings(shared), seed=int(rng.integers(2**62))), jobs=1).result
    except (InputError, ArithmeticError, np.linalg.LinAlgError) as error:
        return record | {"error": str(error)}

    # Automatic locating numbers the columns in its own way.
    a_positions = analysis.columns.positions[analysis.columns.rows[A]]
    watched = np.flatnonzero(
        np.linalg.norm(a_positions - truth.columns[_WATCHED_COLUMN % len(truth.site), :2], axis=1) < setting.scene.psi_A
    )
    scores, best = _whole_image_scores(analysis, truth), next(iter(analysis.posteriors))
    for model, posterior in analysis.posteriors.items():
        summaries, true_values = dict(posterior.summaries), dict(truth.parameters)
        if posterior.columns and len(watched) and np.sum(truth.site == A) > _WATCHED_COLUMN:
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
            labels = {"model": model, "parameter": name} | (scores if (model, name) == (best, "alpha1") else {})
            record["estimates"].append(labels | _plain(values))
    return record
