"""A cell's distribution given its earlier neighbours, for four parameter points at once."""

import numpy as np

from stemcore.runtime.arrays import Floats, Ints
from stemcore.runtime.jit import bare_kernel
from stemcore.runtime.lanes import WIDTH, item, lanes, load, store


def conditional_weights(covariances: Floats, places: Ints, errors: Floats, own: int) -> tuple[Floats, Floats]:
    """The lower triangle of the conditional's quadratic form, as (entries, points); and its variances, (own, points).

    `covariances` are (entries, points), of the true values over the whole stencil, for a multiple of four points.
    `places` picks one pattern's square from them, and `errors` is added to that. Its last `own` rows are the cell's.
    """
    size, count = len(places), covariances.shape[1]
    weights, pivots = np.empty((size * (size + 1) // 2, count)), np.empty((own, count))
    _condition(covariances, places, errors, np.empty((2 * size + own, size, WIDTH)), weights, pivots)
    return weights, pivots


@bare_kernel
def _condition(
    covariances: Floats, places: Ints, errors: Floats, work: Floats, weights: Floats, pivots: Floats
) -> None:
    """By the factors L D Lᵀ. `work` holds L, then L D, and then the last rows of L⁻¹."""
    size, (own, count) = len(places), pivots.shape
    for first in range(0, count, WIDTH):
        for k in range(size):
            inverse = lanes(0, 0, 0, 0)
            for i in range(k, size):
                entry = load(covariances, item(places, i * size + k) * count + first) + item(errors, i * size + k)
                for earlier in range(k):
                    entry -= load(work, (i, earlier)) * load(work, (size + k, earlier))
                if i == k:
                    inverse = 1.0 / entry
                store(work, (size + i, k), entry)
                store(work, (i, k), entry * inverse)
        for row in range(own):
            cell = size - own + row
            store(pivots, row * count + first, load(work, (size + cell, cell)))
            for k in range(size - 1, -1, -1):
                entry = lanes(1, 1, 1, 1) if k == cell else lanes(0, 0, 0, 0)
                for later in range(k + 1, cell + 1):
                    entry -= load(work, (2 * size + row, later)) * load(work, (later, k))
                store(work, (2 * size + row, k), entry)
            at = first
            for i in range(size):
                scaled = load(work, (2 * size + row, i)) / load(pivots, row * count + first)
                for k in range(i + 1):
                    product = scaled * load(work, (2 * size + row, k))
                    store(weights, at, load(weights, at) + product if row else product)
                    at += count
