"""How much of a covariate's measured variance is real: its reliability (Fuller 1987, Measurement Error Models)."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from stemcore.data.columns import A, B, find_cells
from stemcore.data.windows import Windows
from stemcore.infer.density import COVARIATE, RESPONSE
from stemcore.infer.result import Result
from stemcore.infer.selection import windows_for_question
from stemcore.infer.settings import FitSettings
from stemcore.infer.trends import fit_surface
from stemcore.infer.variables import Variables
from stemcore.paper.kernels.process_layer import DISPLACEMENT, VALUES
from stemcore.paper.kernels.records import SIGMA
from stemcore.paper.problem import make_problem
from stemcore.runtime.arrays import Floats, Ints
from stemcore.runtime.memory import remembered

# Noise at the columns' own scale is mostly fitted away, so its size is inferred, and can be out by a quarter.
LEAST_RELIABILITY = 0.25
MOSTLY_REAL = 0.5  # below this, the correction for noise is larger than the slope that it corrects
_SIGNIFICANT = 3.0  # standard errors
_INDEPENDENT_OFFSETS = 0.75  # for each B column, since neighbouring offsets share columns


class Reliability(NamedTuple):
    """The share of a covariate's measured variance that is not noise."""

    share: float  # 1 is free of noise
    needed: float  # for the share to be more than chance, or a misjudged noise, could give
    shared_slope: float = 0.0  # the size of the slope that the errors which it shares with the response would make


class Scatter(NamedTuple):
    """The columns that the slope rests on, as they were measured."""

    rows: Ints  # in the `Columns`
    cells: Ints
    pairs: Floats  # (n, 2 × parts): the covariates, then the responses
    reliability: Reliability


def scatter_of(result: Result) -> Scatter:
    """Give the covariates and responses behind a result's slope, and their reliability, with no prior."""

    def build() -> Scatter:
        if windows := _sampled_windows(result):
            return _in_windows(windows, result.settings)
        variables = result.variables
        assert variables is not None
        return Scatter(variables.rows, variables.cells, variables.pairs, reliability_of(variables))

    return remembered(result, "scatter", build)


def _sampled_windows(result: Result) -> Windows | None:
    """Give the windows whose pixels the slope was sampled from, or None if it was taken from a measurement."""
    if result.given:
        return None if result.survey else result.windows
    return windows_for_question(result.image, result.columns, result.question)


def _neighbouring(cells: Ints) -> tuple[Ints, Ints]:
    """Find the pairs of cells that are one lattice step apart."""
    nexts = find_cells(cells, cells[:, None] + np.eye(2, dtype=int))
    return np.nonzero(nexts >= 0)[0], nexts[nexts >= 0]


def reliability_of(variables: Variables, place: int = COVARIATE) -> Reliability:
    """Estimate the reliability of the covariate, or of the one that is held.

    A slope on brightness rests on the differences between neighbours, so thickness does not count towards it.
    """
    first, second = _neighbouring(variables.cells)
    variable = variables.parts[0][place]
    is_local = (variable.is_brightness or variable.is_contrast) and len(first) > 0

    def contrasts(values: Floats) -> Floats:
        if is_local:
            return values[..., first] - values[..., second]
        return values - values.mean(axis=-1, keepdims=True)

    noise = 0.0
    seen = 0.0
    shared = 0.0
    for part in variables.parts:
        errors = contrasts(part[place].errors)
        noise += float(np.mean(errors**2))
        values = part[place].values
        if is_local:
            # A wedge's trend is curved, so the differences between neighbours keep some of it.
            values = values - fit_surface(variables.points, values)(variables.points)
        seen += float(np.mean(contrasts(values) ** 2))
        shared += abs(float(np.mean(errors * contrasts(part[RESPONSE].errors))))
    # Neighbours that share columns are worth fewer values.
    independent = len(variables.cells) / np.sum(variable.correlations**2) * len(variables.parts)
    chance = _SIGNIFICANT * float(np.sqrt(2 / independent))
    share = float(np.clip(1 - noise / (seen + 1e-300), 0, 1))
    # `chance` is an excess of the variance over the noise's, and this is the share that it comes to.
    return Reliability(share, max(LEAST_RELIABILITY, chance / (1 + chance)), shared / (share * seen + 1e-300))


def _in_windows(windows: Windows, settings: FitSettings) -> Scatter:
    """Estimate the offsets and their noise from the B windows' amplitudes, at the mode of the data layer."""
    problem = make_problem(windows, replace(settings, models=("hierarchical",), covariance="sparse"))
    columns = windows.columns
    b_site = problem.sites[B]
    around = problem.links.b_of_a
    amplitudes = b_site.columns[:, 2]
    *_, with_itself = b_site.overlaps.T
    amplitude_variances = problem.theta[SIGMA + B] ** 2 / with_itself
    ideal = problem.links.b_grid[around]
    weights = (ideal - ideal.mean(axis=1, keepdims=True)) / (around.shape[1] * amplitudes.mean())
    offsets = np.einsum("nkp,nk->np", weights, amplitudes[around])
    noise = np.einsum("nkp,nk->", weights**2, amplitude_variances[around]) / len(around)
    share = float(np.clip(1 - noise / max(offsets.var(axis=0).sum(), 1e-300), 0, 1))
    chance = _SIGNIFICANT * float(np.sqrt(2 / (_INDEPENDENT_OFFSETS * columns.n_b)))
    pairs = np.hstack([offsets, problem.design[VALUES, :, DISPLACEMENT:]])
    rows = columns.rows[A]
    return Scatter(rows, columns.cells[rows], pairs, Reliability(share, max(LEAST_RELIABILITY, chance)))
