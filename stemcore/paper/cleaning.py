"""Take out of the windows what the paper's model has no term for."""

from dataclasses import dataclass

import numpy as np

from stemcore.data.columns import A, B
from stemcore.data.windows import Windows
from stemcore.infer.settings import FitSettings
from stemcore.infer.trends import FLAT, Surface, fit_surface
from stemcore.paper import modes
from stemcore.paper.kernels import records
from stemcore.paper.kernels.records import (
    BETA0,
    PSI,
    SIGMA,
    Site,
)
from stemcore.paper.pixels import WindowPixels, pitch_for
from stemcore.paper.tails import Tails
from stemcore.runtime.arrays import Floats

_RUNAWAY_WIDTH = 2.0  # on flat tops, wider columns ask for larger tails, and those for wider columns
_CLEANING_ROUNDS = 3  # tails, background and widths each depend a little on the others


@dataclass(frozen=True, eq=False)
class CleanWindows:
    """The windows less the neighbours' tails and the background's trend, unless the model is the published one."""

    pixels: list[WindowPixels]
    amplitudes: list[Floats]
    beta0: float
    psi: Floats
    background: Surface


def window_pitch(windows: Windows, settings: FitSettings) -> int:
    return 1 if settings.is_published else pitch_for(windows.half_widths)


def clean_windows(windows: Windows, settings: FitSettings) -> CleanWindows:
    raw = [WindowPixels.cut(windows, site, window_pitch(windows, settings)) for site in (A, B)]
    positions = [fits[:, :2] for fits in windows.fits]
    psi = np.array([windows.width(A), windows.width(B)])
    amplitudes, levels = map(
        list, zip(*(raw[site].regress(positions[site], psi[site]) for site in (A, B)), strict=True)
    )
    clean = CleanWindows(raw, amplitudes, float(np.median(np.concatenate(levels))), psi, FLAT)
    if settings.is_published:
        return clean

    tails = Tails(windows)
    for done in range(_CLEANING_ROUNDS + 1):
        pixels = raw
        if done:
            rendered = tails.render(raw, clean.amplitudes, clean.psi, clean.beta0, clean.background)
            pixels = [raw[site].minus(rendered[site]) for site in (A, B)]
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
