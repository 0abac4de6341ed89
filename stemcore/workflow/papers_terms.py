"""The answer to the paper's question on a measurement, under the paper's names and with its other parameters.

Those describe the columns and the image, and have no part in alpha1 once the frame is measured. Each has an
approximate posterior of its own, which is drawn from directly.
"""

from functools import cached_property

import numpy as np
from scipy.special import ndtr

from stemcore.checks.predictive import windows_as_measured
from stemcore.data.columns import A, B
from stemcore.infer.fit import QuestionChains
from stemcore.infer.posterior import ColumnPosterior, Posterior
from stemcore.infer.question import PAPERS_NAMES
from stemcore.infer.regressors import measured_regressors
from stemcore.infer.selection import FitInput
from stemcore.infer.settings import FitSettings
from stemcore.infer.slope_prior import SlopeDraws, under_prior
from stemcore.infer.trends import fit_surface
from stemcore.locate.geometry import shortest_edge
from stemcore.measure.measurement import pooled_covariances
from stemcore.paper import modes
from stemcore.paper.kernels import records
from stemcore.paper.kernels.noise import noise_at
from stemcore.paper.parameters import PARAMETERS, parameter_names
from stemcore.paper.pixels import WindowPixels
from stemcore.paper.priors import make_priors
from stemcore.runtime.arrays import Floats

_GRID = 400  # points, on which a spread's posterior is summed
_COLUMN_DRAWS = 16
_LEVELS = (records.BETA0, records.PSI + A, records.PSI + B, records.MU_BETA + A, records.MU_BETA + B)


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


def _root(covariance: Floats) -> Floats:
    sds = np.sqrt(np.diag(covariance)) + 1e-300
    values, axes = np.linalg.eigh(covariance / sds / sds[:, None])
    return np.asarray(sds[:, None] * axes * np.sqrt(np.maximum(values, 0)))


class PapersTerms:
    def __init__(self, fitted: FitInput, settings: FitSettings) -> None:
        assert fitted.measurement is not None
        self._windows = fitted.windows
        self._measurement = fitted.measurement
        self._settings = settings
        self._sites = fitted.windows.columns.of_used(fitted.measurement.columns)
        self._errors = fitted.windows.columns.of_used(fitted.measurement.errors, axis=1)
        self._regressors = measured_regressors(fitted.measurement, fitted.windows.columns)

    def posterior(self, model: str, chains: QuestionChains, answer: Posterior) -> Posterior:
        """The random numbers of a draw do not depend on how many draws there are."""
        settings, shape = self._settings, answer.draws["slope"].shape
        streams = np.random.default_rng([settings.seed, records.THETA_SIZE]).spawn(2)
        normals = streams[0].standard_normal((shape[1], shape[0], records.THETA_SIZE)).T
        slope = SlopeDraws(answer.draws["slope"], None)
        if settings.ssvs or settings.alpha1_sd:
            slope = under_prior(slope.draws, settings.slope_prior_sd, settings.ssvs, streams[1])
        theta = np.zeros((records.THETA_SIZE, *shape))
        for name, papers in PAPERS_NAMES.items():
            theta[PARAMETERS[papers].place] = slope.draws if name == "slope" else answer.draws.get(name, 0)
        intercepts = slice(records.ALPHA0, records.ALPHA0 + 2)
        theta[intercepts] = chains.intercepts()
        if model == "hierarchical":
            shared_sds = np.sqrt(np.mean(self._regressors.errors[..., 2:].mean(axis=1) ** 2, axis=0))
            theta[intercepts] += shared_sds[:, None, None] * normals[intercepts]
            self._describe(theta, normals)
        if "intercept_per_axis" not in settings.mends:
            theta[intercepts] = theta[intercepts].mean(axis=0)
        return Posterior(
            model,
            {name: theta[PARAMETERS[name].place].copy() for name in parameter_names(model, settings.mends)},
            answer.covariance,
            self._regressors.values,
            self._regressors.covariances if model == "hierarchical" else None,
            self._columns if model == "hierarchical" else None,
            slope.log_odds,
            answer.acceptance,
        )

    def _describe(self, theta: Floats, normals: Floats) -> None:
        means, root = self._levels
        theta[list(_LEVELS)] = means[:, None, None] + np.tensordot(root, normals[list(_LEVELS)], 1)
        for place, quantiles in self._spreads.items():
            theta[place] = np.interp(ndtr(normals[place]), *quantiles)
        noises, pitch = self._pixel_noise
        for site in (A, B):
            group = site % len(noises)
            mean, covariance = noises[group]
            own = normals[[records.R_PIX + group, records.RHO_PIX + group, records.SIGMA + group]]
            nugget, log_range, log_sd = mean[:, None] + np.linalg.cholesky(covariance) @ own.reshape(3, -1)
            pairs = np.transpose([noise_at(*point, pitch) for point in zip(nugget, log_range, strict=True)])
            theta[[records.R_PIX + site, records.RHO_PIX + site]] = pairs.reshape(2, *theta.shape[1:])
            theta[records.SIGMA + site] = np.exp(log_sd).reshape(theta.shape[1:])

    @cached_property
    def _heights(self) -> list[Floats]:
        """Each site's, less any smooth trend."""
        if "smooth_trends" not in self._settings.mends:
            return [site[:, 2] for site in self._sites]
        return [site[:, 2] - fit_surface(site[:, :2], site[:, 2])(site[:, :2]) for site in self._sites]

    @cached_property
    def _levels(self) -> tuple[Floats, Floats]:
        """The means of _LEVELS, and a root of their covariance."""
        level, widths = self._measurement.level, self._measurement.widths()[:, :2]
        errors = np.column_stack(
            [level[1:], widths[1:] - widths[0], *(own[..., 2].mean(axis=1) for own in self._errors)]
        )
        sampling = np.diag([0, 0, 0, *(own.var() / len(own) for own in self._heights)])
        means = np.array([level[0], *widths[0], *(own.mean() for own in self._heights)])
        return means, _root(errors.T @ errors / len(errors) + sampling)

    @cached_property
    def _spreads(self) -> dict[int, tuple[Floats, Floats]]:
        columns = self._windows.columns
        cells, grain = columns.cells[columns.rows[B]], columns.grain[columns.rows[B]]
        terms = np.column_stack([np.ones(len(cells)), cells])
        scatter = np.array([self._sites[B][:, :2], *self._errors[B][..., :2]])
        for own in grain == np.unique(grain)[:, None]:
            scatter[:, own] -= terms[own] @ (np.linalg.pinv(terms[own]) @ scatter[:, own])
        spreads = {records.SIGMA_B: _spread_quantiles(scatter[0], scatter[1:])}
        for site, heights in enumerate(self._heights):
            errors = self._errors[site][..., 2]
            centred = errors - errors.mean(axis=1, keepdims=True)
            spreads[records.SIGMA_BETA + site] = _spread_quantiles(heights - heights.mean(), centred)
        return spreads

    @cached_property
    def _pixel_noise(self) -> tuple[list[modes.Gaussian], float]:
        """In the windows: for each site, or one for both; and their pixels' pitch."""
        clean = windows_as_measured(self._windows, self._settings, self._measurement)
        spacing = shortest_edge(self._windows.columns.lattice_vectors_px)
        priors = make_priors(clean.amplitudes, clean.beta0, spacing, self._settings)
        theta = np.zeros(records.THETA_SIZE)
        theta[records.BETA0] = clean.beta0
        theta[records.PSI : records.PSI + 2] = clean.psi
        a, b = map(WindowPixels.as_site, clean.pixels, self._sites)
        groups = modes.noise_groups(priors.shared_noise)
        return [modes.noise_posterior(theta, (a, b), kinds, priors.rho_pix) for kinds in groups], a.pitch

    @cached_property
    def _columns(self) -> tuple[ColumnPosterior, ColumnPosterior]:
        """As they were measured, so that no lattice pulls on them."""
        variances = self._windows.columns.of_used(self._measurement.own_variances)
        a, b = (
            ColumnPosterior(
                means,
                pooled_covariances(errors, np.sqrt(own), means[:, :2]),
                (means - errors[:_COLUMN_DRAWS]).astype(np.float32),
            )
            for means, errors, own in zip(self._sites, self._errors, variances, strict=True)
        )
        return a, b
