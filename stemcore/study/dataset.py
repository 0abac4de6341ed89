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
from stemcore.infer.posterior import ColumnPosterior, Summary
from stemcore.infer.question import Question, Sampling
from stemcore.infer.result import Result
from stemcore.infer.settings import FitSettings
from stemcore.infer.variables import variables_of
from stemcore.locate.arrange import arrange
from stemcore.locate.automatic import locate_columns
from stemcore.locate.refine import fit_columns, typical_width, weighted_centres
from stemcore.locate.windows import place_windows
from stemcore.maps.crystal import CrystalMaps
from stemcore.maps.field import Z_95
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
    """Make one data set's generator. Settings with one scene see the same images, and differ only as they mean to."""
    changed = sorted(
        (name, str(value) if name == "generator" else float(value))
        for name, value in asdict(scene).items()
        if value != getattr(Scene, name)
    )
    digest = hashlib.sha256(repr(changed).encode()).hexdigest()
    return np.random.default_rng([seed, index, int(digest[:12], 16)])


def locate_in_boxes(image: Image, scene: Scene, truth: Truth) -> Columns:
    """Locate each column knowing only the box that holds it, never its position (the paper's section 5.1.3)."""
    pixels = image.pixels.astype(float)
    fits = np.zeros((len(truth.site), len(FIT_FIELDS)))
    for site, half in enumerate(scene.box_half_widths):
        boxes = np.floor(truth.columns[truth.site == site, :2] + 0.5)
        reach = min(half, max(2, int(0.3 * scene.spacing)))  # a crowded lattice's boxes would hold its neighbours
        width = typical_width(pixels, boxes, reach, disc=False)
        starts = np.clip(weighted_centres(pixels, boxes, reach, disc=False), boxes - 0.49, boxes + 0.49)
        fits[truth.site == site] = fit_columns(pixels, starts, reach, width, disc=False)
    status = np.where(np.isnan(fits[:, AMPLITUDE]), Status.FAILED_FIT, Status.USED)
    return arrange(truth.site, fits, status, ("boxes",))


def simulate_windows(setting: Setting, rng: np.random.Generator, automatic: bool = False) -> tuple[Windows, Truth]:
    image, truth = draw_image(setting.scene, rng, setting.name)
    columns = locate_columns(image, jobs=1) if automatic else locate_in_boxes(image, setting.scene, truth)
    return place_windows(image, columns, setting.half_widths, drop_clashing=True), truth


def run_dataset(
    setting: Setting, shared: FitSettings, index: int, automatic: bool = False, question: Question | None = None
) -> dict[str, Any]:
    """Simulate and fit one data set, and return a record of plain values that depends only on these arguments."""
    rng = dataset_rng(setting.scene, shared.seed, index)
    record: dict[str, Any] = {"setting": setting.name, "index": index, "error": "", "estimates": []}
    try:
        windows, truth = simulate_windows(setting, rng, automatic)
        seed = int(rng.integers(2**62))
        if question:
            maps = map_crystal(windows.image, windows.columns, jobs=1).crystal
            asking = Asking(question, Sampling(chains=shared.chains, draws=shared.draws, seed=seed))
            return record | {"estimates": relation_estimates(replace(maps, truth=truth), asking)}
        result = fit(windows, replace(setting.fit_settings(shared), seed=seed), jobs=1).result
    except (InputError, ArithmeticError, np.linalg.LinAlgError) as error:
        return record | {"error": str(error)}
    return record | {"estimates": _fit_estimates(result, truth, setting.scene)}


def relation_estimates(maps: CrystalMaps, asking: Asking) -> list[dict[str, Any]]:
    """Answer a question of simulated maps, and list each model's slope beside the true one."""
    result = answer(maps, asking)
    true_slope = result.true_slope
    if true_slope is None:
        true_slope = _slope_of_true_columns(maps, asking.question)
    estimates = []
    for model, posterior in result.posteriors.items():
        estimate = {
            "model": model,
            "parameter": "slope",
            **_for_json({"truth": true_slope} | posterior.slope._asdict()),
        }
        if model == "corrected":
            estimate["verdict"] = verdict_of(result).outcome
        estimates.append(estimate)
    return estimates


def _slope_of_true_columns(maps: CrystalMaps, question: Question) -> float:
    """Regress by least squares on the true columns, which is the truth where no slope was simulated."""
    assert maps.truth is not None
    measurement = maps.survey.measurement
    exact = replace(measurement, columns=maps.truth.nearest(measurement.columns[:, :2]))
    survey = Survey(maps.survey.columns, exact, as_scanned=True)
    parts = variables_of(replace(maps, survey=survey), question).parts
    centred = [np.column_stack([variable.values - variable.values.mean() for variable in part]) for part in parts]
    response, *covariates = np.vstack(centred).T
    coefficients, *_ = np.linalg.lstsq(np.column_stack(covariates), response, rcond=None)
    return float(coefficients[0])


def _fit_estimates(result: Result, truth: Truth, scene: Scene) -> list[dict[str, Any]]:
    """List each model's summary of each parameter beside its true value."""
    watched = _watched_row(result.columns, truth, scene)
    estimates = []
    for model, posterior in result.posteriors.items():
        summaries = dict(posterior.summaries)
        true_values = dict(truth.parameters)
        if posterior.columns and watched is not None:
            summaries["beta_A100"] = _amplitude_summary(posterior.columns[A], watched)
            true_values["beta_A100"] = truth.columns[_WATCHED_COLUMN, AMPLITUDE]
        inclusion = posterior.evidence.probability if posterior.evidence else np.nan
        for name, summary in summaries.items():
            estimate: dict[str, Any] = {"model": model, "parameter": name}
            if posterior is result.best and name == "alpha1":
                estimate["verdict"] = verdict_of(result).outcome
                estimate |= _displacement_scores(result, truth)
            values = {"truth": true_values.get(name, np.nan), **summary._asdict(), "inclusion": inclusion}
            estimates.append(estimate | _for_json(values))
    return estimates


def _watched_row(columns: Columns, truth: Truth, scene: Scene) -> int | None:
    """Find the watched column among the used A columns, which automatic locating numbers in its own way."""
    if np.sum(truth.site == A) <= _WATCHED_COLUMN:
        return None
    distances = np.linalg.norm(columns.positions[columns.rows[A]] - truth.columns[_WATCHED_COLUMN, :2], axis=1)
    near = np.flatnonzero(distances < scene.psi_A)
    return int(near[0]) if len(near) else None


def _amplitude_summary(columns: ColumnPosterior, row: int) -> Summary:
    # Too few draws of one column are kept for an HPD, and its posterior is as good as normal.
    mean = columns.mean[row, AMPLITUDE]
    sd = np.sqrt(columns.covariance[row, AMPLITUDE, AMPLITUDE])
    return Summary(mean, sd, mean - Z_95 * sd, mean + Z_95 * sd, ess_bulk=np.nan, ess_tail=np.nan, r_hat=np.nan)


def _displacement_scores(result: Result, truth: Truth) -> dict[str, float]:
    """Say how near the hierarchical model's displacements are to the true ones, on each axis, if it was fitted."""
    estimates = result.column_estimates
    if estimates is None:
        return {}
    columns = result.columns
    true_a, true_b = (truth.nearest(columns.positions[rows])[:, :2] for rows in columns.rows)
    true_displacements = true_a - true_b[columns.neighbours].mean(axis=1)
    errors = estimates.regressors[:, 2:] - true_displacements
    variances = np.diagonal(estimates.regressor_covariance, axis1=1, axis2=2)[:, 2:]
    is_covered = errors**2 <= Z_95**2 * variances
    return {
        "displacement_rms": float(np.sqrt(np.mean(errors**2))),
        "displacement_coverage": 100 * float(is_covered.mean()),
    }


def _for_json(values: dict[str, float]) -> dict[str, float | None]:
    return {key: None if np.isnan(value) else float(value) for key, value in values.items()}
