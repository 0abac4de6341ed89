"""Posterior predictive checks: do the windows look as the fitted hierarchical model says they should?"""

from dataclasses import dataclass

import numpy as np
from scipy.spatial.distance import cdist

from stemcore.checks.reliability import scatter_of
from stemcore.checks.variograms import Variogram, pixel_semivariances
from stemcore.data.columns import SITE_NAMES, A, B
from stemcore.data.windows import Windows, cut_squares
from stemcore.infer.posterior import Posterior
from stemcore.infer.result import Result
from stemcore.infer.settings import FitSettings
from stemcore.infer.trends import FLAT
from stemcore.measure.measurement import Measurement
from stemcore.paper.cleaning import CleanWindows, clean_windows, window_pitch
from stemcore.paper.pixels import WindowPixels
from stemcore.runtime.arrays import Flags, Floats, robust_sd
from stemcore.runtime.memory import remembered

OUTLIER_SCORE = 4.5  # robust standard deviations; a sound model gives about one such column in 100,000


@dataclass(frozen=True, eq=False)
class SiteChecks:
    pixels: WindowPixels  # less the tails and trend that the model holds fixed
    columns: Floats  # posterior means
    beta0: float
    psi: float
    r_pix: float
    mean_residual: Floats  # (W, W)
    variogram: Variogram  # of the residuals, with the model's own curve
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
        places = [0, int(np.argmin(np.abs(self.variogram.distances - 2 * self.pixels.pitch)))]
        near, far = self.variogram.semivariances[places] / self.variogram.curve(self.variogram.distances[places])
        return float(far / near)

    def window(self, index: int) -> tuple[Floats, Floats]:
        """One window's data and fit."""
        one = self.pixels.subset([index])
        return one.values[0], self.beta0 + one.columns_drawn(self.columns[[index]], self.psi)[0]


@dataclass(frozen=True, eq=False)
class PredictiveChecks:
    sites: tuple[SiteChecks, SiteChecks]
    reliability: float  # the share of the measured differences between B neighbours that is real


def windows_as_measured(windows: Windows, settings: FitSettings, measurement: Measurement) -> CleanWindows:
    """What the whole frame's fit leaves in each window, on a round Gaussian of the measured place and height."""
    widths, level, pitch = measurement.widths()[0, :2], float(measurement.level[0]), window_pitch(windows, settings)
    residuals = np.zeros(windows.image.shape, np.float32)
    residuals[measurement.region.slices] = np.nan_to_num(measurement.residuals(windows.image))
    columns, pixels = windows.columns.of_used(measurement.columns), []
    for site, half in enumerate(windows.half_widths):
        left = WindowPixels.binned(cut_squares(residuals, windows.centres[site], half), windows.centres[site], pitch)
        pixels.append(left.minus(-level - left.columns_drawn(columns[site], widths[site])))
    return CleanWindows(pixels, [part[:, 2] for part in columns], level, widths, FLAT)


def predictive_checks(result: Result) -> PredictiveChecks | None:
    """None without the hierarchical model."""
    if "hierarchical" not in result.posteriors:
        return None
    return remembered(result, "predictions", lambda: _check_predictions(result))


def _check_predictions(result: Result) -> PredictiveChecks:
    (windows, measurement), settings = result.fitted, result.settings
    clean = windows_as_measured(windows, settings, measurement) if measurement else clean_windows(windows, settings)
    a, b = (_check_site(result.posteriors["hierarchical"], site, clean.pixels[site]) for site in (A, B))
    return PredictiveChecks((a, b), scatter_of(result).reliability.share)


def _check_site(posterior: Posterior, site: int, pixels: WindowPixels) -> SiteChecks:
    assert posterior.columns is not None
    name, draws, columns = SITE_NAMES[site], posterior.draws, posterior.columns[site]
    noise = (
        ("sigma", "r_pix", "rho_pix") if "sigma" in draws else (f"sigma_pix_{name}", f"r_pix_{name}", f"rho_pix_{name}")
    )
    sigma, r_pix, rho_pix, beta0, psi = (float(np.median(draws[key])) for key in (*noise, "beta0", f"psi_{name}"))

    # Residuals from one posterior draw follow the noise; those from the posterior mean would be too small.
    residuals = pixels.values - beta0 - pixels.columns_drawn(columns.draws[-1].astype(float), psi)
    distances, semivariances, _ = pixel_semivariances(residuals, pixels.pitch)
    variogram = Variogram(
        f"{name} windows", distances, semivariances, sigma**2 * (1 - r_pix), sigma**2 * r_pix, rho_pix
    )
    grid = np.stack(np.meshgrid(pixels.steps, pixels.steps), axis=-1).reshape(-1, 2)
    precision = np.linalg.inv(r_pix * np.exp(-cdist(grid, grid) / rho_pix) + (1 - r_pix) * np.eye(len(grid)))
    flat = residuals.reshape(len(residuals), -1)
    misfits = np.cbrt(np.sum(flat @ precision * flat, axis=1))  # the cube root of a chi-square is nearly normal
    scores = _robust_scores(misfits), _robust_scores(columns.mean[:, 2])
    mean_residual = np.mean(pixels.values - beta0 - pixels.columns_drawn(columns.mean, psi), axis=0)
    steps = [np.mean(np.diff(residuals, axis=axis) ** 2) for axis in (1, 2)]
    return SiteChecks(
        pixels,
        columns.mean,
        beta0,
        psi,
        r_pix,
        mean_residual,
        variogram,
        *scores,
        float(max(steps) / (min(steps) or 1)),
    )


def _robust_scores(values: Floats) -> Floats:
    deviations = values - np.median(values)
    return deviations / max(float(robust_sd(deviations)), 1e-300)
