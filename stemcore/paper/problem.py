"""Everything that the chains of one fit share: the data as the kernels take them, the priors and a starting point."""

from dataclasses import dataclass

import numpy as np

from stemcore.data.columns import A, B
from stemcore.data.windows import Windows
from stemcore.infer.settings import FitSettings
from stemcore.infer.trends import fit_surface
from stemcore.paper import correlation, modes
from stemcore.paper.cleaning import clean_windows, fitted_positions, white_noise_fit
from stemcore.paper.kernels import records
from stemcore.paper.kernels.process_layer import DISPLACEMENT, OFFSET, VALUES, make_design
from stemcore.paper.kernels.records import MU_BETA, SIGMA_B, SIGMA_BETA, Links, Priors, Process, Site
from stemcore.paper.priors import make_priors
from stemcore.runtime.arrays import Floats

_NO_CORRELATION = 0.03  # between neighbouring residuals


@dataclass(frozen=True, eq=False)
class Problem:
    sites: tuple[Site, Site]  # at the starting point
    links: Links
    process: Process
    priors: Priors
    theta: Floats  # its r is the most that a chain starts from
    guesses: dict[int, modes.Gaussian]  # for the proposal of each block that `records` names
    design: Floats  # the regressions' data


def make_problem(windows: Windows, settings: FitSettings) -> Problem:
    """Prepare the windows for the chosen models, and find where their chains start."""
    columns = windows.columns
    clean = clean_windows(windows, settings)
    links = correlation.make_links(columns.neighbours, columns.ideal_positions(B))
    dense = correlation.is_dense(settings.covariance, columns.n_a)
    process = correlation.lay_out(columns.cells[columns.rows[A]], columns.square_vectors, dense)
    priors = make_priors(clean.amplitudes, clean.beta0, process.spacing, settings)
    positions = fitted_positions(windows)
    theta, sites = white_noise_fit(clean.pixels, positions, clean)

    weights = windows.peaks(B)
    if not settings.is_published:
        weights = weights - clean.beta0 - clean.background(positions[B])
    design = make_design(sites[A].columns, np.column_stack([positions[B], weights]), links.b_of_a)
    guesses = {records.PROCESS: _start_process_layer(theta, design, links, process.spacing)}
    if "hierarchical" in settings.models:
        guesses |= _start_data_layer(theta, sites, priors)
        for kind, site in enumerate(sites):
            if not settings.is_published:
                site.trend[:] = fit_surface(positions[kind], site.columns[:, 2])(positions[kind])
            amplitudes = site.columns[:, 2] - site.trend
            theta[MU_BETA + kind] = amplitudes.mean()
            theta[SIGMA_BETA + kind] = max(amplitudes.std(), 1e-3 * abs(amplitudes.mean()))
        theta[SIGMA_B] = max(float(np.std(positions[B] - links.b_grid)), 0.01)
        guesses |= _scaling_guesses(theta, columns.n_b, guesses[records.PROCESS])
    return Problem(sites, links, process, priors, theta, guesses, design)


def _scaling_guesses(theta: Floats, count: int, process: modes.Gaussian) -> dict[int, modes.Gaussian]:
    """Guess the centre and spread of each block that scales the columns along with it."""

    def of_sd(sd: float) -> modes.Gaussian:
        return np.array([sd]), np.array([[sd**2 / count]])

    def of_log_sd(sd: float) -> modes.Gaussian:
        return np.log([sd]), np.array([[1 / count]])

    (nugget, _), _ = process
    return {
        records.A_SPREAD: of_sd(theta[SIGMA_BETA + A]),
        records.B_SPREAD: of_sd(theta[SIGMA_BETA + B]),
        records.SLOPE: of_log_sd(theta[SIGMA_BETA + B]),
        records.B_SCATTER: of_log_sd(theta[SIGMA_B]),
        records.A_SCATTER: (np.array([nugget, np.log(theta[records.SIGMA_A] / 2)]), np.diag([0.06, 0.02])),
    }


def _start_process_layer(theta: Floats, design: Floats, links: Links, spacing: float) -> modes.Gaussian:
    """Start the process layer's part of `theta` at a plain regression, and guess the PROCESS block's posterior."""
    offsets = design[VALUES, :, OFFSET : OFFSET + 2].T.ravel()
    displacements = design[VALUES, :, DISPLACEMENT : DISPLACEMENT + 2].T.ravel()
    terms = np.column_stack([np.ones_like(offsets), offsets])
    intercept, slope = np.linalg.lstsq(terms, displacements, rcond=None)[0]
    theta[records.ALPHA0 : records.ALPHA0 + 2] = intercept
    theta[records.ALPHA1] = slope
    theta[records.SIGMA_A] = max(float(np.std(displacements - intercept - slope * offsets)), 0.01)
    residuals = (displacements - slope * offsets).reshape(2, -1)
    residuals -= residuals.mean(axis=1, keepdims=True)
    a_count = residuals.shape[1]
    first, second = links.pairs[a_count:].T  # neighbouring A columns
    # Warm-up is too short to carry the chains from a strong correlation to none, as in an antipolar crystal.
    if np.mean(residuals[:, first] * residuals[:, second]) < _NO_CORRELATION * np.mean(residuals**2):
        theta[records.R] = _NO_CORRELATION
        return np.array([1 - np.log(_NO_CORRELATION), np.log(4 * spacing)]), np.eye(2)
    theta[records.R] = 1.0
    return np.array([0.8, np.log(4 * spacing)]), np.diag([0.06, 0.25])


def _start_data_layer(theta: Floats, sites: tuple[Site, Site], priors: Priors) -> dict[int, modes.Gaussian]:
    """Start the data layer's part of `theta` at its mode, and guess its blocks' posteriors."""
    noise = [modes.fit_noise(theta, sites, kinds, priors.rho_pix) for kinds in modes.noise_groups(priors.shared_noise)]
    return {records.A_NOISE: noise[0], records.B_NOISE: noise[-1], records.SHAPE: modes.fit_shape(theta, sites)}
