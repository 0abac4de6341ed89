"""Posterior predictive checks: do the windows look as the fitted hierarchical model says they should?"""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
from scipy.spatial.distance import cdist

from stemcore.checks.reliability import scatter_of
from stemcore.checks.variograms import Variogram, fitted_variogram, pixel_semivariances
from stemcore.data.columns import SITE_NAMES, A, B
from stemcore.data.windows import Windows, cut_squares
from stemcore.infer.posterior import Posterior
from stemcore.infer.result import Result
from stemcore.measure.measurement import Measurement
from stemcore.paper.cleaning import clean_windows
from stemcore.paper.pixels import WindowPixels, pitch_for
from stemcore.runtime.arrays import Flags, Floats, robust_sd
from stemcore.runtime.memory import remembered

OUTLIER_SCORE = 4.5  # robust standard deviations; a true model gives about one such column in 100,000


@dataclass(frozen=True, eq=False)
class SiteChecks:
    """One site's windows, beside what the fit expects of them."""

    pixels: WindowPixels  # less the tails and trend that the model holds fixed
    columns: Floats  # posterior means, or as measured
    beta0: float
    psi: float
    r_pix: float
    mean_residual: Floats  # (W, W)
    variogram: Variogram  # of the residuals, with the sampled model's curve, or else a fitted one
    misfit_scores: Floats  # for each window, in robust standard deviations
    height_scores: Floats
    streakiness: float  # the larger of the semivariances between adjacent pixels in x and in y, over the smaller

    @property
    def outliers(self) -> Flags:
        return np.maximum(self.misfit_scores, np.abs(self.height_scores)) > OUTLIER_SCORE

    @property
    def shape_misfit(self) -> float:
        """The mean residual's root mean square, as a share of the columns' height."""
        return float(np.sqrt(np.mean(self.mean_residual**2)) / abs(self.columns[:, 2].mean()))

    @property
    def smoothness(self) -> float:
        """How much faster the residual variogram rises from one pixel to two than the model's does."""
        distances = self.variogram.distances
        over_the_model = self.variogram.semivariances / self.variogram.curve(distances)
        at_two_pixels = np.argmin(np.abs(distances - 2 * self.pixels.pitch))
        return float(over_the_model[at_two_pixels] / over_the_model[0])

    def window(self, index: int) -> tuple[Floats, Floats]:
        """Give one window's data and fit."""
        one = self.pixels.subset([index])
        return one.values[0], self.beta0 + one.columns_drawn(self.columns[[index]], self.psi)[0]


@dataclass(frozen=True, eq=False)
class PredictiveChecks:
    """The checks of the A windows and of the B windows."""

    sites: tuple[SiteChecks, SiteChecks]
    reliability: float  # the share of the measured differences between B neighbours that is real


def predictive_checks(result: Result) -> PredictiveChecks | None:
    """Compare the windows with the hierarchical model; or give None if that was not fitted, or is an outdated one."""
    if "hierarchical" not in result.posteriors or result.settings.variant:
        return None
    return remembered(result, "predictions", lambda: _check_predictions(result))


def _check_predictions(result: Result) -> PredictiveChecks:
    assert result.windows is not None
    if result.measurement:
        a, b = _check_measured(result.windows, result.measurement)
    else:
        pixels = clean_windows(result.windows, result.settings).pixels
        a, b = (_check_sampled(result.posteriors["hierarchical"], site, pixels[site]) for site in (A, B))
    return PredictiveChecks((a, b), scatter_of(result).reliability.share)


def _check_measured(windows: Windows, measurement: Measurement) -> Iterator[SiteChecks]:
    """Set what the whole frame's fit leaves in each window on a round Gaussian of the measured place and height."""
    frame_residuals = np.zeros(windows.image.shape, np.float32)
    frame_residuals[measurement.region.slices] = np.nan_to_num(measurement.residuals(windows.image))
    level = float(measurement.level[0])
    for site, columns in enumerate(windows.columns.of_used(measurement.columns)):
        centres = windows.centres[site]
        squares = cut_squares(frame_residuals, centres, windows.half_widths[site])
        residuals = WindowPixels.binned(squares, centres, pitch_for(windows.half_widths))
        width = float(measurement.widths()[0, site])
        gaussians = level + residuals.columns_drawn(columns, width)
        pixels = replace(residuals, values=residuals.values + gaussians)
        variogram = fitted_variogram(f"{SITE_NAMES[site]} windows", pixel_semivariances(residuals.values, pixels.pitch))
        yield _site_checks(pixels, columns, level, width, residuals.values, variogram)


def _check_sampled(posterior: Posterior, site: int, pixels: WindowPixels) -> SiteChecks:
    """Compare one site's windows with the sampled model of them."""
    assert posterior.columns is not None
    columns = posterior.columns[site]
    assert columns.draws is not None
    name = SITE_NAMES[site]

    def median(parameter: str) -> float:
        return float(np.median(posterior.draws[parameter]))

    if "sigma" in posterior.draws:
        sigma, r_pix, rho_pix = map(median, ("sigma", "r_pix", "rho_pix"))
    else:
        sigma, r_pix, rho_pix = map(median, (f"sigma_pix_{name}", f"r_pix_{name}", f"rho_pix_{name}"))
    beta0 = median("beta0")
    psi = median(f"psi_{name}")
    # Residuals from one posterior draw follow the noise; those from the posterior mean would be too small.
    residuals = pixels.values - beta0 - pixels.columns_drawn(columns.draws[-1].astype(float), psi)
    distances, semivariances, _ = pixel_semivariances(residuals, pixels.pitch)
    nugget = sigma**2 * (1 - r_pix)
    variogram = Variogram(f"{name} windows", distances, semivariances, nugget, sigma**2 * r_pix, rho_pix)
    return _site_checks(pixels, columns.mean, beta0, psi, residuals, variogram)


def _site_checks(
    pixels: WindowPixels, columns: Floats, beta0: float, psi: float, residuals: Floats, variogram: Variogram
) -> SiteChecks:
    r_pix = variogram.sill / ((variogram.nugget + variogram.sill) or 1)
    grid = np.stack(np.meshgrid(pixels.steps, pixels.steps), axis=-1).reshape(-1, 2)
    correlations = r_pix * np.exp(-cdist(grid, grid) / variogram.length) + (1 - r_pix) * np.eye(len(grid))
    flat = residuals.reshape(len(residuals), -1)
    chi_squares = np.sum(flat @ np.linalg.inv(correlations) * flat, axis=1)
    semivariances = [np.mean(np.diff(residuals, axis=axis) ** 2) for axis in (1, 2)]
    return SiteChecks(
        pixels=pixels,
        columns=columns,
        beta0=beta0,
        psi=psi,
        r_pix=r_pix,
        mean_residual=np.mean(pixels.values - beta0 - pixels.columns_drawn(columns, psi), axis=0),
        variogram=variogram,
        misfit_scores=_robust_scores(np.cbrt(chi_squares)),  # the cube root of a chi-square is nearly normal
        height_scores=_robust_scores(columns[:, 2]),
        streakiness=float(max(semivariances) / (min(semivariances) or 1)),
    )


def _robust_scores(values: Floats) -> Floats:
    deviations = values - np.median(values)
    return deviations / max(float(robust_sd(deviations)), 1e-300)
