"""Let a column's value borrow from its neighbours', as far as the data say that they are alike.

A column's contrast d is its value less its neighbours' mean. It is the sum of real roughness, with variance τ², and of
noise, whose variance v and covariance c with the column's own error are known from the draws. The best linear
estimate of that error is c·d / (v + τ²). Roughness is a mixture of levels, whose shares are learned from the whole
map; the contrasts round a column say which level is its own. At a wall they are large, and nothing is borrowed.
"""

from typing import NamedTuple

import numpy as np
from scipy import special

from stemcore.maps.field import Estimates, Field, covariances_of
from stemcore.maps.sublattice import averaging, stencil_matrix
from stemcore.runtime.arrays import Floats, Ints

_RADII = (1, 2)  # cells; further ones would add nothing, since the roughness is never known to be that small
_LEVELS = 2.0 ** np.arange(14)  # of τ², over the least that can be told from none
_NOISE_DOUBT = 0.1  # the noise's variance is known no better than this
# How much the contrasts round a column count towards its level. They share columns, so less than its own.
_WITNESSES = np.array([[0.25, 0.5, 0.25], [0.5, 1, 0.5], [0.25, 0.5, 0.25]])
_ROUNDS = 40


class _Smoothed(NamedTuple):
    values: Floats
    variances: Floats


def smoothed(field: Field, cells: Ints) -> Estimates:
    at, values, sds = field.defined, field.values.copy(), field.sds.copy()
    if at.any():
        own = field.only(at)
        tried = [_borrow(own, cells[at], radius) for radius in _RADII]
        best = min(tried, key=lambda found: float(found.variances.mean()))
        values[at], sds[at] = best.values, np.sqrt(best.variances)
    return Estimates(values, sds)


def _borrow(field: Field, cells: Ints, radius: int) -> _Smoothed:
    weights = np.ones((2 * radius + 1,) * 2)
    weights[radius, radius] = 0
    mean = averaging(stencil_matrix(cells, weights))
    contrast = Field(
        field.values - mean @ field.values,
        field.errors - (mean @ field.errors.T).T,
        np.sqrt(field.scales**2 + mean.power(2) @ field.scales**2),
        field.points,
    )
    is_alone = mean.sum(axis=1) == 0
    (own, shared), (_, noise) = covariances_of(field, contrast).transpose(1, 2, 0)
    shared, contrasts = shared * ~is_alone, contrast.values * ~is_alone
    totals = noise + _LEVELS[:, None] * np.median(noise) * np.hypot(np.sqrt(2 / len(cells)), _NOISE_DOUBT)
    evidence = -(np.log(totals) + contrasts**2 / totals) / 2
    chances = _chances((stencil_matrix(cells, _WITNESSES) @ evidence.T).T)
    errors = shared * contrasts / totals
    expected = (chances * errors).sum(axis=0)
    variances = (chances * (own - shared**2 / totals + (errors - expected) ** 2)).sum(axis=0)
    return _Smoothed(field.values - expected, variances)


def _chances(evidence: Floats) -> Floats:
    """(levels, n) for each column, with the levels' shares found by expectation and maximisation."""
    likelihoods, shares = special.softmax(evidence, axis=0), np.ones(len(evidence))
    for _ in range(_ROUNDS):
        shares = shares * (likelihoods @ (1 / (shares @ likelihoods))) + 1 / len(evidence)
    return np.asarray(shares[:, None] * likelihoods / (shares @ likelihoods))
