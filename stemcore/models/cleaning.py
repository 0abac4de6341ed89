"""Take out of the windows what the paper's model has no term for."""

from dataclasses import dataclass

import numpy as np

from stemcore.data.columns import A, B
from stemcore.data.windows import Windows, cut_squares
from stemcore.measure.measurement import Measurement
from stemcore.models import modes
from stemcore.models.kernels import records
from stemcore.models.kernels.records import (
    BETA0,
    PSI,
    SIGMA,
    Site,
)
from stemcore.models.pixels import WindowPixels, pitch_for
from stemcore.models.settings import FitSettings
from stemcore.models.tails import Tails
from stemcore.models.trends import FLAT, Surface, fit_surface
from stemcore.runtime.arrays import Floats

_RUNAWAY_WIDTH = 2.0  # on flat tops, wider columns ask for larger tails, and those for wider columns
_CLEANING_ROUNDS = 3  # tails, background and widths each depend a little on the others


@dataclass(frozen=True, eq=False)
class CleanWindows:
    """The windows less the neighbours' tails and the background's trend, as far as the settings ask."""

    pixels: list[WindowPixels]
    amplitudes: list[Floats]
    beta0: float
    psi: Floats
    background: Surface


def clean_windows(windows: Windows, settings: FitSettings, measurement: Measurement | None = None) -> CleanWindows:
    pitch = pitch_for(windows.half_widths) if "bin_large_windows" in settings.mends else 1
    raw = [WindowPixels.cut(windows, site, pitch) for site in (A, B)]
    if measurement:
        return _as_measured(windows, pitch, measurement)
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
        theta, sites = white_noise_fit(pixels, positions, clean)
        if (theta[PSI : PSI + 2] > _RUNAWAY_WIDTH * psi).any():
            break
        amplitudes = [site.columns[:, 2] for site in sites]
        clean = CleanWindows(pixels, amplitudes, float(theta[BETA0]), theta[PSI : PSI + 2], background)
    return clean


def _as_measured(windows: Windows, pitch: int, measurement: Measurement) -> CleanWindows:
    """What the whole frame's fit leaves in each window, on a round Gaussian of the measured place and height."""
    residuals, widths, level = (
        np.zeros(windows.image.shape, np.float32),
        measurement.widths()[0, :2],
        float(measurement.level[0]),
    )
    residuals[measurement.region.slices] = np.nan_to_num(measurement.residuals(windows.image))
    columns, pixels = windows.columns.of_used(measurement.columns), []
    for site, half in enumerate(windows.half_widths):
        left = WindowPixels.binned(cut_squares(residuals, windows.centres[site], half), windows.centres[site], pitch)
        pixels.append(left.minus(-level - left.columns_drawn(columns[site], widths[site])))
    return CleanWindows(pixels, [part[:, 2] for part in columns], level, widths, FLAT)


def _local_planes(surface: Surface, pixels: WindowPixels) -> Floats:
    along_x, along_y = surface.slope(pixels.centres).T[:, :, None, None]
    return surface(pixels.centres)[:, None, None] + along_x * pixels.steps + along_y * pixels.steps[:, None]


def white_noise_fit(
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
