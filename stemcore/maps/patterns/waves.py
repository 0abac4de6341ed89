"""A map that repeats every few cells."""

from typing import NamedTuple

import numpy as np

from stemcore.maps.antipolar import strongest_frequency
from stemcore.maps.averages import Mean, mean_from
from stemcore.maps.patterns.sample import TREND, Sample, left_by, orthonormal
from stemcore.runtime.arrays import Flags

_FEWEST_PERIODS = 2.5  # in the crystal: fewer are a smooth change
_CLEAR = 6.0  # sds: the wave is the best of as many as there are columns
_MOST = 0.4  # of the variance that is not the errors'


class Wave(NamedTuple):
    period: float  # px
    normal_deg: float  # of its crests
    amplitudes: tuple[Mean, ...]  # for each component
    changing: Flags
    is_circular: bool  # its vectors turn, and do not swing along one line
    misfit: float


def find_wave(sample: Sample, smallest: float) -> Wave | None:
    """In the largest grain. None unless it swings by at least this much, and by more than chance."""
    own, trend, is_main = sample.own, sample.surface(TREND), sample.own.grain == 0
    if not is_main.any():
        return None
    left = left_by(trend, sample.values)
    frequency = strongest_frequency(own.cells[is_main], (left / sample.noise)[is_main], _FEWEST_PERIODS)
    phases = 2 * np.pi * own.cells @ frequency
    terms = orthonormal(left_by(trend, np.column_stack([np.cos(phases), np.sin(phases)]) * is_main[:, None]))
    if not frequency.any() or terms.shape[1] == 0:
        return None
    seen = terms.T @ left / np.sqrt(is_main.sum())
    rms, errors = np.linalg.norm(seen, axis=0), sample.noise**2 - sample.disorder**2
    # A wave of two cells has one size at every column; any other is a sine.
    peak = 1.0 if terms.shape[1] == 1 else np.sqrt(2)
    changing = (np.linalg.norm(sample.score(terms), axis=0) > _CLEAR) & (2 * peak * rms > smallest)
    variances = left_by(sample.surface(1), sample.values)[is_main].var(axis=0)
    changing &= rms**2 > _MOST * np.maximum(variances - errors, variances / 2)
    if not changing.any():
        return None
    along = np.einsum("nt,tk,nkd->kd", terms, seen / (rms + 1e-30), sample.nulls, optimize=True) / np.sqrt(
        is_main.sum()
    )
    amplitudes = tuple(
        mean_from(peak * size, peak * moves, int(is_main.sum())) for size, moves in zip(rms, along, strict=True)
    )
    vector, sizes = np.linalg.inv(own.vectors) @ frequency, np.linalg.svd(seen, compute_uv=False)
    return Wave(
        float(1 / np.linalg.norm(vector)),
        float(np.degrees(np.arctan2(vector[1], vector[0])) % 180),
        amplitudes,
        changing,
        bool(len(sizes) == 2 and sizes[1] > sizes[0] / 2),
        sample.misfit(np.hstack([trend, terms])),
    )
