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
_EVIDENCE_WEIGHTS = np.array([[0.25, 0.5, 0.25], [0.5, 1, 0.5], [0.25, 0.5, 0.25]])
_ROUNDS = 40


class _Smoothed(NamedTuple):
    values: Floats
    variances: Floats


def smoothed(field: Field, cells: Ints) -> Estimates:
    """Smooth a field over whichever radius leaves the smaller errors."""
    defined = field.defined
    values = field.values.copy()
    sds = field.sds.copy()
    if defined.any():
        own = field.unshared.only(defined)
        tried = [_borrow(own, cells[defined], radius) for radius in _RADII]
        best = min(tried, key=lambda found: float(found.variances.mean()))
        values[defined] = best.values
        sds[defined] = np.sqrt(best.variances + np.mean(field.shared_errors**2) * best.values**2)
    return Estimates(values, sds)


def _borrow(field: Field, cells: Ints, radius: int) -> _Smoothed:
    weights = np.ones((2 * radius + 1, 2 * radius + 1))
    weights[radius, radius] = 0
    neighbour_mean = averaging(stencil_matrix(cells, weights))
    contrast = Field(
        field.values - neighbour_mean @ field.values,
        field.errors - (neighbour_mean @ field.errors.T).T,
        np.sqrt(field.scales**2 + neighbour_mean.power(2) @ field.scales**2),
        field.points,
    )
    (own_variance, covariance), (_, noise) = covariances_of(field, contrast).transpose(1, 2, 0)
    is_alone = neighbour_mean.sum(axis=1) == 0
    covariance = np.where(is_alone, 0, covariance)
    contrasts = np.where(is_alone, 0, contrast.values)

    # From here on, arrays are (levels, n).
    totals = noise + _LEVELS[:, None] * np.median(noise) * np.hypot(np.sqrt(2 / len(cells)), _NOISE_DOUBT)
    evidence = -(np.log(totals) + contrasts**2 / totals) / 2
    chances = _chances((stencil_matrix(cells, _EVIDENCE_WEIGHTS) @ evidence.T).T)
    errors = covariance * contrasts / totals
    expected_error = (chances * errors).sum(axis=0)
    variances = own_variance - covariance**2 / totals + (errors - expected_error) ** 2
    return _Smoothed(field.values - expected_error, (chances * variances).sum(axis=0))


def _chances(evidence: Floats) -> Floats:
    """Return each level's probability (levels, n), with the levels' shares found by expectation and maximisation."""
    likelihoods = special.softmax(evidence, axis=0)
    shares = np.ones(len(evidence))
    for _ in range(_ROUNDS):
        shares = shares * (likelihoods @ (1 / (shares @ likelihoods))) + 1 / len(evidence)
    return np.asarray(shares[:, None] * likelihoods / (shares @ likelihoods))
