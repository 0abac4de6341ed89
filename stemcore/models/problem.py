"""Everything that the chains of one fit share: the data as the kernels take them, the priors and a starting point."""

from dataclasses import dataclass

import numpy as np

from stemcore.data.columns import A, B
from stemcore.data.windows import Windows
from stemcore.models import correlation, modes
from stemcore.models.kernels import records
from stemcore.models.kernels.process_layer import DISPLACEMENT, OFFSET, VALUES, make_design
from stemcore.models.kernels.records import (
    BETA0,
    MU_BETA,
    PSI,
    SIGMA,
    SIGMA_B,
    SIGMA_BETA,
    Links,
    Priors,
    Process,
    Site,
)
from stemcore.models.pixels import WindowPixels, pitch_for
from stemcore.models.priors import make_priors
from stemcore.models.settings import FitSettings
from stemcore.models.tails import Tails
from stemcore.models.trends import FLAT, Surface, fit_surface
from stemcore.runtime.arrays import Floats

_NO_CORRELATION = 0.03  # between neighbouring residuals
_CLEANING_ROUNDS = 3  # tails, background and widths each depend a little on the others


@dataclass(frozen=True, eq=False)
class Problem:
    sites: tuple[Site, Site]  # at the starting point
    links: Links
    process: Process
    priors: Priors
    theta: Floats  # its r is the most that a chain starts from
    guesses: dict[int, modes.Gaussian]  # for the proposal of each block that `records` names
    design: Floats  # the regressions' data


@dataclass(frozen=True, eq=False)
class CleanWindows:
    """The windows less the neighbours' tails and the background's trend, as far as the settings ask."""

    pixels: list[WindowPixels]
    amplitudes: list[Floats]
    beta0: float
    psi: Floats
    background: Surface


def clean_windows(windows: Windows, settings: FitSettings) -> CleanWindows:
    pitch = pitch_for(windows.half_widths) if "bin_large_windows" in settings.mends else 1
    raw = [WindowPixels.cut(windows, site, pitch) for site in (A, B)]
    positions = [fits[:, :2] for fits in windows.fits]
    psi = np.array([windows.width(A), windows.width(B)])
    amplitudes, levels = map(
        list, zip(*(raw[site].regress(positions[site], psi[site]) for site in (A, B)), strict=True)
    )
    clean = CleanWindows(raw, amplitudes, float(np.median(np.concatenate(levels))), psi, FLAT)
    if not {"neighbour_tails", "smooth_trends", "peak_above_background"} & set(settings.mends):
        return clean

    tails = Tails(windows) if "neighbour_tails" in settings.mends else None
    for done in range(_CLEANING_ROUNDS + 1):
        pixels, background = raw, FLAT
        if tails and done:
            rendered = tails.render(raw, clean.amplitudes, clean.psi, clean.beta0, clean.background)
            pixels = [raw[site].minus(rendered[site]) for site in (A, B)]
        if "smooth_trends" in settings.mends:
            levels = [pixels[site].regress(positions[site], clean.psi[site])[1] for site in (A, B)]
            groups = np.repeat([A, B], [len(part) for part in levels])
            background = fit_surface(np.vstack(positions), np.concatenate(levels), groups)
            pixels = [part.minus(_local_planes(background, part)) for part in pixels]
        theta, sites = _white_noise_fit(pixels, positions, clean)
        amplitudes = [site.columns[:, 2] for site in sites]
        clean = CleanWindows(pixels, amplitudes, float(theta[BETA0]), theta[PSI : PSI + 2], background)
    return clean


def _local_planes(surface: Surface, pixels: WindowPixels) -> Floats:
    along_x, along_y = surface.slope(pixels.centres).T[:, :, None, None]
    return surface(pixels.centres)[:, None, None] + along_x * pixels.steps + along_y * pixels.steps[:, None]


def _white_noise_fit(
    pixels: list[WindowPixels], positions: list[Floats], guess: CleanWindows
) -> tuple[Floats, tuple[Site, Site]]:
    theta = np.zeros(records.THETA_SIZE)
    theta[BETA0], theta[PSI : PSI + 2] = guess.beta0, guess.psi
    theta[SIGMA : SIGMA + 2] = 0.03 * np.abs(guess.amplitudes[A]).mean()  # sets only when the search stops
    a, b = (pixels[site].as_site(np.column_stack([positions[site], guess.amplitudes[site]])) for site in (A, B))
    for kind, site in enumerate((a, b)):
        modes.set_noise(site, 0.0, 1.0, theta[PSI + kind])
    modes.fit_shape(theta, (a, b))
    return theta, (a, b)


def make_problem(windows: Windows, settings: FitSettings) -> Problem:
    columns, clean = windows.columns, clean_windows(windows, settings)
    positions = [fits[:, :2] for fits in windows.fits]
    links = correlation.make_links(columns.neighbours, columns.ideal_positions(B))
    dense = correlation.is_dense(settings.covariance, columns.n_a)
    process = correlation.lay_out(columns.cells[columns.rows[A]], columns.lattice_vectors_px, dense)
    priors = make_priors(clean.amplitudes, clean.beta0, process.spacing, settings)
    theta, sites = _white_noise_fit(clean.pixels, positions, clean)

    weights = windows.peaks(B)
    if "peak_above_background" in settings.mends:
        weights = weights - clean.beta0 - clean.background(positions[B])
    design = make_design(sites[A].columns, np.column_stack([positions[B], weights]), links.b_of_a)
    guesses = {records.PROCESS: _start_process_layer(theta, design, links, process.spacing)}
    if "hierarchical" in settings.models:
        guesses |= _start_data_layer(theta, sites, priors)
        for kind, site in enumerate(sites):
            if "smooth_trends" in settings.mends:
                site.trend[:] = fit_surface(positions[kind], site.columns[:, 2])(positions[kind])
            amplitudes = site.columns[:, 2] - site.trend
            theta[MU_BETA + kind] = amplitudes.mean()
            theta[SIGMA_BETA + kind] = max(amplitudes.std(), 1e-3 * abs(amplitudes.mean()))
        theta[SIGMA_B] = max(float(np.std(positions[B] - links.b_grid)), 0.01)
        guesses |= _scaling_guesses(theta, columns.n_b, guesses[records.PROCESS])
    return Problem(sites, links, process, priors, theta, guesses, design)


def _scaling_guesses(theta: Floats, count: int, process: modes.Gaussian) -> dict[int, modes.Gaussian]:
    def of_sd(sd: float) -> modes.Gaussian:
        return np.array([sd]), np.array([[sd**2 / count]])

    def of_log_sd(sd: float) -> modes.Gaussian:
        return np.log([sd]), np.array([[1 / count]])

    nugget = process[0][0]
    return {
        records.A_SPREAD: of_sd(theta[SIGMA_BETA + A]),
        records.B_SPREAD: of_sd(theta[SIGMA_BETA + B]),
        records.SLOPE: of_log_sd(theta[SIGMA_BETA + B]),
        records.B_SCATTER: of_log_sd(theta[SIGMA_B]),
        records.A_SCATTER: (np.array([nugget, np.log(theta[records.SIGMA_A] / 2)]), np.diag([0.06, 0.02])),
    }


def _start_process_layer(theta: Floats, design: Floats, links: Links, spacing: float) -> modes.Gaussian:
    offsets, displacements = (design[VALUES, :, first : first + 2].T.ravel() for first in (OFFSET, DISPLACEMENT))
    intercept, slope = np.linalg.lstsq(np.column_stack([np.ones_like(offsets), offsets]), displacements, rcond=None)[0]
    theta[[records.ALPHA0, records.ALPHA0 + 1, records.ALPHA1]] = intercept, intercept, slope
    theta[records.SIGMA_A] = max(float(np.std(displacements - intercept - slope * offsets)), 0.01)
    residuals = (displacements - slope * offsets).reshape(2, -1)
    residuals -= residuals.mean(axis=1, keepdims=True)
    first, second = links.pairs[residuals.shape[1] :].T
    # Warm-up is too short to carry the chains from a strong correlation to none, as in an antipolar crystal.
    if np.mean(residuals[:, first] * residuals[:, second]) < _NO_CORRELATION * np.mean(residuals**2):
        theta[records.R] = _NO_CORRELATION
        return np.array([1 - np.log(_NO_CORRELATION), np.log(4 * spacing)]), np.eye(2)
    theta[records.R] = 1.0
    return np.array([0.8, np.log(4 * spacing)]), np.diag([0.06, 0.25])


def _start_data_layer(theta: Floats, sites: tuple[Site, Site], priors: Priors) -> dict[int, modes.Gaussian]:
    groups = [range(2)] if priors.shared_noise else [range(1), range(1, 2)]
    noise = [modes.fit_noise(theta, sites, kinds, priors.rho_pix) for kinds in groups]
    return {records.A_NOISE: noise[0], records.B_NOISE: noise[-1], records.SHAPE: modes.fit_shape(theta, sites)}
