"""A map that repeats every few cells."""

from typing import NamedTuple

import numpy as np

from stemcore.maps.averages import Mean, mean_from
from stemcore.maps.patterns.sample import TREND, Sample, orthonormal, residuals
from stemcore.maps.spectrum import FEWEST_PERIODS, strongest_frequency
from stemcore.runtime.arrays import Flags

_CLEAR = 6.0  # sds: the wave is the best of as many as there are columns
_MOST = 0.4  # of the variance that is not the errors'


class Wave(NamedTuple):
    """The one wave that describes a map."""

    period: float  # px
    normal_deg: float  # of its crests
    amplitudes: tuple[Mean, ...]  # for each component
    changing: Flags
    is_circular: bool  # its vectors turn, and do not swing along one line
    misfit: float


def find_wave(sample: Sample, smallest: float) -> Wave | None:
    """Find the largest grain's strongest wave, if it swings by at least `smallest` and by more than chance."""
    own = sample.own
    is_main = own.grain == 0
    count = int(is_main.sum())
    if count == 0:
        return None
    trend = sample.surface(TREND)
    left = residuals(trend, sample.values)
    frequency = strongest_frequency(own.cells[is_main], (left / sample.noise)[is_main], FEWEST_PERIODS)
    phases = 2 * np.pi * own.cells @ frequency
    waves = np.column_stack([np.cos(phases), np.sin(phases)])
    waves[~is_main] = 0
    terms = orthonormal(residuals(trend, waves))
    if not frequency.any() or terms.shape[1] == 0:
        return None

    coefficients = terms.T @ left / np.sqrt(count)  # (terms, components)
    rms = np.linalg.norm(coefficients, axis=0)
    # A wave of two cells has one size at every column; any other is a sine.
    peak_over_rms = 1.0 if terms.shape[1] == 1 else np.sqrt(2)
    variances = residuals(sample.surface(1), sample.values)[is_main].var(axis=0)
    real_variances = np.maximum(variances - (sample.noise**2 - sample.disorder**2), variances / 2)
    changing = np.linalg.norm(sample.score(terms), axis=0) > _CLEAR
    changing &= 2 * peak_over_rms * rms > smallest
    changing &= rms**2 > _MOST * real_variances
    if not changing.any():
        return None

    directions = coefficients / (rms + 1e-30)
    rms_errors = np.einsum("nt,tk,nkd->kd", terms, directions, sample.nulls, optimize=True) / np.sqrt(count)
    amplitudes = tuple(
        mean_from(peak_over_rms * size, peak_over_rms * errors, count)
        for size, errors in zip(rms, rms_errors, strict=True)
    )
    wave_x, wave_y = np.linalg.inv(own.vectors) @ frequency
    axes = np.linalg.svd(coefficients, compute_uv=False)  # of the ellipse that the vectors trace
    return Wave(
        period=float(1 / np.hypot(wave_x, wave_y)),
        normal_deg=float(np.degrees(np.arctan2(wave_y, wave_x)) % 180),
        amplitudes=amplitudes,
        changing=changing,
        is_circular=bool(len(axes) == 2 and axes.min() > axes.max() / 2),
        misfit=sample.misfit(np.hstack([trend, terms])),
    )
