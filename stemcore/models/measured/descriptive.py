"""The parameters that describe the columns and the image, and have no part in alpha1 once the frame is measured.

Each has an approximate posterior of its own, which is drawn from directly. Errors that all columns share, such as
those of the shapes, are added to the sampled parameters here too.
"""

from dataclasses import dataclass

import numpy as np
from scipy.special import ndtr

from stemcore.data.columns import A, B, Columns
from stemcore.measure.measurement import Measurement
from stemcore.models.kernels.noise import noise_at
from stemcore.models.kernels.records import (
    ALPHA0,
    ALPHA1,
    BETA0,
    MU_BETA,
    PSI,
    R_PIX,
    RHO_PIX,
    SIGMA,
    SIGMA_B,
    SIGMA_BETA,
    Priors,
)
from stemcore.models.measured.regressors import Regressors
from stemcore.models.modes import Gaussian
from stemcore.models.trends import fit_surface
from stemcore.runtime.arrays import Floats

_SHARED = [BETA0, PSI + A, PSI + B, MU_BETA + A, MU_BETA + B, ALPHA0, ALPHA0 + 1, ALPHA1]
_GRID = 400


def _spread_quantiles(deviations: Floats, errors: Floats) -> tuple[Floats, Floats]:
    """Probabilities and values of the true sd, under a flat prior, from its measured square less the errors'."""
    count, seen = deviations.size, float(np.mean(deviations**2))
    squares = np.mean(errors.reshape(len(errors), -1).astype(float) ** 2, axis=1)
    noise = squares.mean()
    unsure = np.sqrt(2 * seen**2 / count + squares.var())
    sds = np.sqrt(np.linspace(max(seen - noise - 6 * unsure, 0), max(seen - noise, 0) + 12 * unsure + 1e-300, _GRID))
    variances = (2 * sds**4 + 4 * sds**2 * noise) / count + squares.var() + 1e-300
    log_density = -0.5 * ((seen - noise - sds**2) ** 2 / variances + np.log(variances))
    density = np.exp(log_density - log_density.max())
    cumulative = np.append(0, np.cumsum((density[1:] + density[:-1]) * np.diff(sds)))
    return cumulative / cumulative[-1], sds


@dataclass(frozen=True, eq=False)
class Descriptive:
    centres: Floats  # of the parameters in _SHARED; zero for those that the chain samples
    root: Floats  # of their covariance
    spreads: dict[int, tuple[Floats, Floats]]
    noise: list[Gaussian]  # for each site, or one for both: `noise_at`'s coordinates, then log sigma
    pitch: float

    def complete(self, rng: np.random.Generator, draws: Floats) -> None:
        """Fill in each row of thetas. The random numbers of a row do not depend on how many rows there are."""
        kicks = rng.standard_normal((len(draws), len(_SHARED) + 8))
        shared = self.centres + np.einsum("dq,pq->dp", kicks[:, : len(_SHARED)], self.root)
        draws[:, _SHARED[:-1]] += shared[:, :-1]
        draws[:, ALPHA1] *= np.exp(shared[:, -1])
        for kick, (place, quantiles) in zip(kicks[:, -2:].T, self.spreads.items(), strict=True):
            draws[:, place] = np.interp(ndtr(kick), *quantiles)
        for kind in (A, B):
            group = kind % len(self.noise)
            (mean, covariance), first = self.noise[group], len(_SHARED) + 3 * group
            points = mean + np.einsum("dq,pq->dp", kicks[:, first : first + 3], np.linalg.cholesky(covariance))
            draws[:, [R_PIX + kind, RHO_PIX + kind]] = [noise_at(point[0], point[1], self.pitch) for point in points]
            draws[:, SIGMA + kind] = np.exp(points[:, 2])


def describe(
    measurement: Measurement,
    columns: Columns,
    found: Regressors,
    noise: tuple[list[Gaussian], float],
    flags: tuple[Priors, bool],
) -> Descriptive:
    """`noise` is that of the windows, with their pitch. `flags` are the priors, and whether heights have a trend."""
    (a, b), (a_errors, b_errors) = (
        columns.of_used(measurement.columns),
        columns.of_used(measurement.errors, 1),
    )
    (priors, smooth_trends), widths = flags, measurement.widths()[:, :2]
    heights = a[:, 2] - (fit_surface(a[:, :2], a[:, 2])(a[:, :2]) if smooth_trends else 0)
    moves = found.displacement_errors.mean(axis=1)
    moves = np.repeat(moves.mean(axis=1, keepdims=True), 2, axis=1) if priors.shared_intercept else moves
    means = [errors[..., 2].mean(axis=1) for errors in (a_errors, b_errors)]
    errors = np.column_stack([measurement.level[1:], widths[1:] - widths[0], *means, -moves, found.scale_errors])
    covariance = errors.T @ errors / len(errors)
    covariance[3, 3] += heights.var() / len(heights)
    sds = np.sqrt(np.diag(covariance)) + 1e-300
    values, axes = np.linalg.eigh(covariance / sds / sds[:, None])

    cells, grain = columns.cells[columns.rows[B]], columns.grain[columns.rows[B]]
    terms = np.column_stack([np.ones(len(cells)), cells])
    scatter = np.array([b[:, :2], *b_errors[..., :2]])
    for own in grain == np.unique(grain)[:, None]:
        scatter[:, own] -= terms[own] @ (np.linalg.pinv(terms[own]) @ scatter[:, own])
    spreads = {
        SIGMA_BETA + A: _spread_quantiles(heights - heights.mean(), a_errors[..., 2] - means[A][:, None]),
        SIGMA_B: _spread_quantiles(scatter[0], scatter[1:]),
    }
    centres = np.array([measurement.level[0], *widths[0], heights.mean(), 0, 0, 0, 0])
    return Descriptive(centres, sds[:, None] * axes * np.sqrt(np.maximum(values, 0)), spreads, *noise)
