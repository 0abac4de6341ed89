"""What a real microscope does to an image.

None of this shares code with the measurement that undoes it, and the forms differ on purpose: the skirt is a power
law, jitter has heavy tails, shifts change along a row, and contamination is lumpy and never negative.
"""

import numpy as np
from scipy import ndimage

from stemcore.runtime.arrays import Floats
from stemcore.simulate.scene import Scene

_SKIRT_REACH = 16.0  # widths
_ELLIPSE_ANGLE = np.radians(30)
_WANDER_MEMORY = 15.0  # rows
_HUM_PERIODS = (8.0, 40.0)  # rows
_LINE_SHARE = 0.85  # of a row's time that is spent in the frame; the rest is the flyback
_JITTER_DRIFT = 0.2  # how much a row's jitter changes from its middle to its ends


def shaped_columns(scene: Scene, columns: Floats, widths: Floats) -> Floats:
    """Elliptical Gaussians, each with a share of its height in a tail that falls as the third power."""
    light, reach = np.zeros((scene.size, scene.size)), _SKIRT_REACH if scene.skirt else 7.0
    cosine, sine = np.cos(_ELLIPSE_ANGLE), np.sin(_ELLIPSE_ANGLE)
    for (x, y, height), width in zip(columns, widths, strict=True):
        (left, top), (right, bottom) = np.clip(
            [(x - reach * width, y - reach * width), (x + reach * width, y + reach * width)], 0, scene.size
        ).astype(int)
        dx, dy = (np.arange(left, right) - x) / width, (np.arange(top, bottom)[:, None] - y) / width
        squares = (dx * cosine + dy * sine) ** 2 / scene.ellipticity + (
            dy * cosine - dx * sine
        ) ** 2 * scene.ellipticity
        tail = 1 + squares / 3
        tail = np.maximum(1 / (tail * np.sqrt(tail)) - (1 + reach**2 / 3) ** -1.5, 0)
        light[top:bottom, left:right] += height * ((1 - scene.skirt) * np.exp(-squares / 2) + scene.skirt * tail)
    return light


def contamination(scene: Scene, rng: np.random.Generator) -> Floats:
    smooth = ndimage.gaussian_filter(rng.standard_normal((scene.size, scene.size)), scene.spacing / 2)
    lumps = np.exp(0.4 * smooth / smooth.std())
    return np.asarray(scene.contamination * scene.mu_beta_B * (lumps - lumps.min()) / lumps.std())


def scanned(scene: Scene, specimen: Floats, rng: np.random.Generator) -> Floats:
    """The specimen as a probe that strays, with a current that flickers, sees it."""
    if scene.jitter or scene.wander or scene.hum:
        y, x = np.indices(specimen.shape)
        along = np.arange(specimen.shape[1]) / scene.size - 0.5
        time = y + _LINE_SHARE * along  # in rows
        period = rng.uniform(*_HUM_PERIODS)
        shifts = []
        for _ in "yx":
            own, drift = rng.laplace(0, np.sqrt(0.5), (2, scene.size, 1))
            wander = np.interp(time, np.arange(scene.size), _remembering(rng.standard_normal(scene.size)))
            hum = np.sin(2 * np.pi * (time / period + rng.random()))
            shifts.append(
                scene.jitter * (own + 2 * _JITTER_DRIFT * drift * along) + scene.wander * wander + scene.hum * hum
            )
        specimen = ndimage.map_coordinates(specimen, [y - shifts[0], x - shifts[1]], order=3, mode="nearest")
    return specimen * (1 + scene.flicker * rng.standard_normal((scene.size, 1))) if scene.flicker else specimen


def _remembering(kicks: Floats) -> Floats:
    kept = np.exp(-1 / _WANDER_MEMORY)
    for row in range(1, len(kicks)):
        kicks[row] = kept * kicks[row - 1] + np.sqrt(1 - kept**2) * kicks[row]
    return kicks


def processed(scene: Scene, pixels: Floats) -> Floats:
    """A slow detector and a smoothing filter, which both act on the noise too."""
    if scene.lag:
        kept = np.exp(-1 / scene.lag)
        for x in range(1, scene.size):
            pixels[:, x] += kept * (pixels[:, x - 1] - pixels[:, x])
    return ndimage.gaussian_filter(pixels, scene.blur) if scene.blur else pixels
