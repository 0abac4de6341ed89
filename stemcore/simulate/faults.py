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
_SETTLING_SHARE = 0.04  # of a row: the time constant of the coils
_CREEP_SCALE = 1 / 12 / np.sqrt(2)  # of the frame: smoothing over this correlates over a twelfth of it
_RESONANCES = ((1.0, 2.0), (3.0, 5.5))  # cycles across the frame
_VIBRATION_MEMORY = 8.0  # rows


def shaped_columns(scene: Scene, columns: Floats, widths: Floats, ellipses: Floats | None = None) -> Floats:
    """Draw elliptical Gaussians, each with a share of its height in a tail that falls as the third power.

    `ellipses` are each column's own ellipticity and angle in radians, in place of the probe's.
    """
    if ellipses is None:
        ellipses = np.tile((scene.ellipticity, _ELLIPSE_ANGLE), (len(columns), 1))
    intensity = np.zeros((scene.size, scene.size))
    reach = _SKIRT_REACH if scene.skirt else 7.0
    tail_at_reach = (1 + reach**2 / 3) ** -1.5
    for (x, y, height), width, (ellipticity, angle) in zip(columns, widths, ellipses, strict=True):
        left, right = np.clip([x - reach * width, x + reach * width], 0, scene.size).astype(int)
        top, bottom = np.clip([y - reach * width, y + reach * width], 0, scene.size).astype(int)
        dx = (np.arange(left, right) - x) / width
        dy = (np.arange(top, bottom)[:, None] - y) / width
        along = dx * np.cos(angle) + dy * np.sin(angle)
        across = dy * np.cos(angle) - dx * np.sin(angle)
        squares = along**2 / ellipticity + across**2 * ellipticity
        core = np.exp(-squares / 2)
        base = 1 + squares / 3
        tail = np.maximum(1 / (base * np.sqrt(base)) - tail_at_reach, 0)
        intensity[top:bottom, left:right] += height * ((1 - scene.skirt) * core + scene.skirt * tail)
    return intensity


def contamination(scene: Scene, rng: np.random.Generator) -> Floats:
    """Draw the intensity of a lumpy amorphous layer."""
    smooth = ndimage.gaussian_filter(rng.standard_normal((scene.size, scene.size)), scene.spacing / 2)
    lumps = np.exp(0.4 * smooth / smooth.std())
    return np.asarray(scene.contamination * scene.mu_beta_B * (lumps - lumps.min()) / lumps.std())


def scanned(scene: Scene, specimen: Floats, rng: np.random.Generator) -> Floats:
    """Return the specimen as it is seen by a probe that strays, with a current that flickers."""
    if not scene.has_exact_scan:
        # Every part of the scan's error is an array of shifts in y and then in x.
        shifts = _straying_rows(scene, rng) + _coil_distortion(scene)
        if scene.creep:
            shifts += _creep(scene, rng)
        if scene.vibration:
            shifts += _vibration(scene, rng)
        specimen = ndimage.map_coordinates(specimen, np.indices(specimen.shape) - shifts, order=3, mode="nearest")
    if scene.flicker:
        specimen = specimen * (1 + scene.flicker * rng.standard_normal((scene.size, 1)))
    return specimen


def _times(scene: Scene) -> Floats:
    """Return the time at which each pixel is recorded, in rows."""
    return np.arange(scene.size)[:, None] + _LINE_SHARE * (np.arange(scene.size) / scene.size - 0.5)


def _straying_rows(scene: Scene, rng: np.random.Generator) -> Floats:
    """Draw the shifts from jitter, wander and hum."""
    along = np.arange(scene.size) / scene.size - 0.5
    time = _times(scene)
    period = rng.uniform(*_HUM_PERIODS)
    shifts = []
    for _ in "yx":
        own, drift = rng.laplace(0, np.sqrt(0.5), (2, scene.size, 1))
        jitter = own + 2 * _JITTER_DRIFT * drift * along
        wander_of_rows = _autoregressive(rng.standard_normal(scene.size), _WANDER_MEMORY)
        wander = np.interp(time, np.arange(scene.size), wander_of_rows)
        hum = np.sin(2 * np.pi * (time / period + rng.random()))
        shifts.append(scene.jitter * jitter + scene.wander * wander + scene.hum * hum)
    return np.array(shifts)


def _coil_distortion(scene: Scene) -> Floats:
    """Return the shifts that are the same in every row, and in every frame of the scene."""
    along = np.arange(scene.size) / scene.size
    phases = 2 * np.pi * scene.wave_cycles * along + np.radians(scene.wave_phase)
    lag = scene.settling * np.exp(-along / _SETTLING_SHARE)
    return np.array([scene.wave * np.cos(phases), scene.wave * np.sin(phases) + lag])[:, None]


def _creep(scene: Scene, rng: np.random.Generator) -> Floats:
    """Draw shifts that change smoothly from row to row."""
    smooth = ndimage.gaussian_filter1d(rng.standard_normal((2, 3 * scene.size)), _CREEP_SCALE * scene.size)
    smooth = smooth[:, scene.size : 2 * scene.size]
    smooth -= smooth.mean(axis=1, keepdims=True)
    return np.asarray(scene.creep * smooth / smooth.std(axis=1, keepdims=True))[..., None]


def _vibration(scene: Scene, rng: np.random.Generator) -> Floats:
    """Draw the shifts from two resonances, each excited at random."""
    shifts = np.zeros((2, scene.size, scene.size))
    time = _times(scene)
    for lowest, highest in _RESONANCES:
        carrier = np.exp(2j * np.pi * rng.uniform(lowest, highest) * time / _LINE_SHARE)
        for along_one_axis in shifts:
            ringing = _autoregressive(rng.standard_normal((scene.size, 2)), _VIBRATION_MEMORY) @ (1, 1j)
            along_one_axis += (ringing[:, None] * carrier).real
    return np.asarray(scene.vibration * shifts / np.sqrt(len(_RESONANCES)))


def _autoregressive(noise: Floats, memory: float) -> Floats:
    """Turn white noise, in place, into an AR(1) series of the same variance with this correlation length."""
    kept = np.exp(-1 / memory)
    for row in range(1, len(noise)):
        noise[row] = kept * noise[row - 1] + np.sqrt(1 - kept**2) * noise[row]
    return noise


def processed(scene: Scene, pixels: Floats) -> Floats:
    """Apply a slow detector and a smoothing filter, which both act on the noise too."""
    if scene.lag:
        kept = np.exp(-1 / scene.lag)
        for x in range(1, scene.size):
            pixels[:, x] += kept * (pixels[:, x - 1] - pixels[:, x])
    return ndimage.gaussian_filter(pixels, scene.blur) if scene.blur else pixels
