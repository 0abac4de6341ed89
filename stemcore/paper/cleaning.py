"""Take out of the windows what the paper's model has no term for."""

from dataclasses import dataclass

import numpy as np

from stemcore.data.columns import A, B
from stemcore.data.windows import Windows
from stemcore.infer.settings import FitSettings
from stemcore.infer.trends import FLAT, Surface, fit_surface
from stemcore.paper import modes
from stemcore.paper.kernels import records
from stemcore.paper.kernels.records import BETA0, PSI, SIGMA, Site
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


def clean_windows(windows: Windows, settings: FitSettings) -> CleanWindows:
    """Give the pixels that a preset's model describes, with first estimates of its data layer."""
    if settings.is_published:
        return _as_cut(windows, pitch=1)
    return _without_tails_or_trend(windows, _as_cut(windows, pitch_for(windows.half_widths)))


def fitted_positions(windows: Windows) -> list[Floats]:
    """Give the x and y of the least-squares fits in the A windows and in the B windows."""
    return [fits[:, :2] for fits in windows.fits]


def _as_cut(windows: Windows, pitch: int) -> CleanWindows:
    pixels = [WindowPixels.cut(windows, kind, pitch) for kind in (A, B)]
    positions = fitted_positions(windows)
    psi = np.array([windows.width(A), windows.width(B)])
    a_amplitudes, a_levels = pixels[A].regress(positions[A], psi[A])
    b_amplitudes, b_levels = pixels[B].regress(positions[B], psi[B])
    beta0 = float(np.median(np.concatenate([a_levels, b_levels])))
    return CleanWindows(pixels, [a_amplitudes, b_amplitudes], beta0, psi, FLAT)


def _without_tails_or_trend(windows: Windows, raw: CleanWindows) -> CleanWindows:
    positions = fitted_positions(windows)
    tails = Tails(windows)
    clean = raw
    for rounds_done in range(_CLEANING_ROUNDS + 1):
        pixels = raw.pixels
        if rounds_done:
            rendered = tails.render(pixels, clean.amplitudes, clean.psi, clean.beta0, clean.background)
            pixels = [pixels[kind].minus(rendered[kind]) for kind in (A, B)]
        background = _background_trend(pixels, positions, clean.psi)
        pixels = [of_site.minus(_local_planes(background, of_site)) for of_site in pixels]
        theta, sites = white_noise_fit(pixels, positions, clean)
        psi = theta[PSI : PSI + 2]
        if (psi > _RUNAWAY_WIDTH * raw.psi).any():
            break
        amplitudes = [site.columns[:, 2] for site in sites]
        clean = CleanWindows(pixels, amplitudes, float(theta[BETA0]), psi, background)
    return clean


def _background_trend(pixels: list[WindowPixels], positions: list[Floats], psi: Floats) -> Surface:
    _, a_levels = pixels[A].regress(positions[A], psi[A])
    _, b_levels = pixels[B].regress(positions[B], psi[B])
    kinds = np.repeat([A, B], [len(a_levels), len(b_levels)])
    return fit_surface(np.vstack(positions), np.concatenate([a_levels, b_levels]), kinds)


def _local_planes(surface: Surface, pixels: WindowPixels) -> Floats:
    """Draw the surface in each window, as the plane that touches it at the window's centre."""
    along_x, along_y = surface.gradient(pixels.centres).T[:, :, None, None]
    return surface(pixels.centres)[:, None, None] + along_x * pixels.steps + along_y * pixels.steps[:, None]


def white_noise_fit(
    pixels: list[WindowPixels], positions: list[Floats], guess: CleanWindows
) -> tuple[Floats, tuple[Site, Site]]:
    """Fit beta0, the widths and the amplitudes as if the noise were white. Return `theta` and the two sites."""
    theta = np.zeros(records.THETA_SIZE)
    theta[BETA0] = guess.beta0
    theta[PSI : PSI + 2] = guess.psi
    theta[SIGMA : SIGMA + 2] = 0.03 * np.abs(guess.amplitudes[A]).mean()  # sets only when the search stops
    a, b = (pixels[kind].as_site(np.column_stack([positions[kind], guess.amplitudes[kind]])) for kind in (A, B))
    for kind, site in enumerate((a, b)):
        modes.set_noise(site, r_pix=0.0, rho_pix=1.0, psi=theta[PSI + kind])
    modes.fit_shape(theta, (a, b))
    return theta, (a, b)
