"""A cell's distribution given its earlier neighbours, for four parameter points at once."""

from typing import NamedTuple

import numpy as np

from stemcore.runtime.arrays import Floats, Ints
from stemcore.runtime.jit import inner_kernel, kernel
from stemcore.runtime.lanes import WIDTH, lanes, load, store


class _Factors(NamedTuple):
    """The factors L D Lᵀ of four covariance matrices, one to a lane."""

    lower: Floats  # L
    scaled: Floats  # L D, whose diagonal is D
    inverse_row: Floats  # one row of L⁻¹


def conditional_weights(covariances: Floats, places: Ints, errors: Floats, own: int) -> tuple[Floats, Floats]:
    """Return the conditional's quadratic form, as (lower triangle, points), and its (own, points) variances.

    `covariances` are (entries, points), of the true values over the whole stencil, for a multiple of four points.
    `places` picks one pattern's square from them, and `errors` is added to that. Its last `own` rows are the cell's.
    """
    size = len(places)
    points = covariances.shape[1]
    weights = np.empty((size * (size + 1) // 2, points))
    variances = np.empty((own, points))
    factors = _Factors(np.empty((size, size, WIDTH)), np.empty((size, size, WIDTH)), np.empty((size, WIDTH)))
    _condition(covariances, places, errors, factors, weights, variances)
    return weights, variances


@inner_kernel
def _factor(covariances: Floats, places: Ints, errors: Floats, first_point: int, factors: _Factors) -> None:
    points = covariances.shape[1]
    for k in range(len(places)):
        inverse_pivot = lanes(0, 0, 0, 0)
        for i in range(k, len(places)):
            entry = load(covariances, places[i, k] * points + first_point) + errors[i, k]
            for earlier in range(k):
                entry -= load(factors.lower, (i, earlier)) * load(factors.scaled, (k, earlier))
            if i == k:
                inverse_pivot = 1.0 / entry
            store(factors.scaled, (i, k), entry)
            store(factors.lower, (i, k), entry * inverse_pivot)


@inner_kernel
def _fill_inverse_row(factors: _Factors, row: int) -> None:
    for k in range(len(factors.lower) - 1, -1, -1):
        entry = lanes(1, 1, 1, 1) if k == row else lanes(0, 0, 0, 0)
        for later in range(k + 1, row + 1):
            entry -= load(factors.inverse_row, (later,)) * load(factors.lower, (later, k))
        store(factors.inverse_row, (k,), entry)


@kernel
def _condition(
    covariances: Floats, places: Ints, errors: Floats, factors: _Factors, weights: Floats, variances: Floats
) -> None:
    size = len(places)
    own, points = variances.shape
    for first_point in range(0, points, WIDTH):
        _factor(covariances, places, errors, first_point, factors)
        # The quadratic form is the sum, over the cell's rows of L⁻¹, of each one's outer product over its variance.
        for value in range(own):
            row = size - own + value
            variance = load(factors.scaled, (row, row))
            store(variances, value * points + first_point, variance)
            _fill_inverse_row(factors, row)
            at = first_point
            for i in range(size):
                scaled = load(factors.inverse_row, (i,)) / variance
                for k in range(i + 1):
                    entry = scaled * load(factors.inverse_row, (k,))
                    if value > 0:
                        entry += load(weights, at)
                    store(weights, at, entry)
                    at += points
