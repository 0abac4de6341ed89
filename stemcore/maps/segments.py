"""Divide a map of two quantities into parts that are distinct, or leave it whole.

Any map can be cut into high and low parts, and a smooth random one even into tidy patches. So parts count only where
their levels are far apart beside the scatter within them. Cut in two, a normal spread gives 2.3 times that scatter,
an even slope 2.7, and a sine wave 3.9.
"""

import itertools

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from stemcore.maps.sublattice import BINOMIAL, averaging, stencil_matrix
from stemcore.runtime.arrays import Flags, Floats, Ints, robust_sd

_MOST_PARTS = 6
_APART = 4.5  # times the scatter within two parts
_BEYOND_ERRORS = 6.0  # sds of the difference: whole rows share errors, and the parts were chosen to differ
_FEWEST_INNER = 4  # cells of a part that no other part touches: a wide wall has none, and is no part
_INNER_SHARE = 0.25  # of its cells: stripes two cells wide have inner ones only along the frame's edge
_WALL_COST = 1.0  # nats for each neighbour of another part
_RING = np.array([[0.5, 1, 0.5], [1, 0, 1], [0.5, 1, 0.5]])
_STARTS, _ROUNDS, _MOST_CLUSTERED = 4, 15, 4000


def segment(cells: Ints, values: Floats, errors: Floats) -> Ints:
    """A part's number for each cell, with the largest first. `values` is (n, 2), and `errors` (draws, n, 2)."""
    local, ring = averaging(stencil_matrix(cells, BINOMIAL)) @ values, stencil_matrix(cells, _RING)
    for count in range(_MOST_PARTS, 1, -1):
        labels = _clusters(local, count)
        if _all_have_insides(labels, ring, count) and _all_distinct(labels, local, errors):
            labels = _without_specks(_sharpened(labels, values, ring), ring)
            if _all_have_insides(labels, ring, count):
                return np.argsort(np.argsort(-np.bincount(labels), kind="stable"))[labels]
    return np.zeros(len(cells), int)


def inner_cells(cells: Ints, labels: Ints) -> Flags:
    return _is_inner(labels, stencil_matrix(cells, _RING))


def _is_inner(labels: Ints, ring: sparse.csr_array) -> Flags:
    return np.asarray((ring @ (labels[:, None] != np.arange(labels.max() + 1)))[np.arange(len(labels)), labels] == 0)


def _all_have_insides(labels: Ints, ring: sparse.csr_array, count: int) -> bool:
    inner, sizes = (np.bincount(labels, weights, count) for weights in (_is_inner(labels, ring), None))
    return bool(np.all(inner >= np.maximum(_FEWEST_INNER, _INNER_SHARE * sizes)))


def _without_specks(labels: Ints, ring: sparse.csr_array) -> Ints:
    """A patch with hardly an inside is chance, and joins what is round it."""
    pairs = ring.tocoo()
    alike = labels[pairs.row] == labels[pairs.col]
    links = sparse.coo_array((pairs.data[alike], (pairs.row[alike], pairs.col[alike])), ring.shape)
    patches = csgraph.connected_components(links, directed=False)[1]
    is_speck = np.bincount(patches, _is_inner(labels, ring)) < _FEWEST_INNER
    votes = np.zeros((len(is_speck), labels.max() + 1))
    np.add.at(votes, (patches[pairs.row], labels[pairs.col]), ~is_speck[patches[pairs.col]])
    return np.where((is_speck & votes.any(axis=1))[patches], votes.argmax(axis=1)[patches], labels)


def _squares(points: Floats, centres: Floats) -> Floats:
    return np.asarray((points[:, :1] - centres[:, 0]) ** 2 + (points[:, 1:] - centres[:, 1]) ** 2)


def _clusters(points: Floats, count: int) -> Ints:
    """k-means, from the best of a few fixed starts."""
    rng, some = np.random.default_rng(0), points[:: 1 + len(points) // _MOST_CLUSTERED]
    centres = np.array([_spread_out(some, count, rng) for _ in range(_STARTS)])
    terms = np.column_stack([some - some.mean(axis=0), np.ones(len(some))])
    centres, factors = centres - some.mean(axis=0), np.empty((_STARTS, count, 3))
    for _ in range(_ROUNDS):
        factors[..., :2], factors[..., 2] = 2 * centres, -np.sum(centres**2, axis=2)
        nearness = (factors.reshape(-1, 3) @ terms.T).reshape(_STARTS, count, -1)
        is_nearest = nearness == nearness.max(axis=1, keepdims=True)
        sums = (is_nearest.reshape(-1, len(terms)).astype(float) @ terms).reshape(factors.shape)
        centres, before = sums[..., :2] / np.maximum(sums[..., 2:], 1), centres
        if np.array_equal(centres, before):
            break
    best = min(centres + some.mean(axis=0), key=lambda own: _squares(own, some).min(axis=0).sum())
    return np.asarray(_squares(best, points).argmin(axis=0))


def _spread_out(points: Floats, count: int, rng: np.random.Generator) -> Floats:
    """Each further one is drawn in proportion to its squared distance from the others."""
    rows, far = [int(rng.integers(len(points), size=1)[0])], np.full(len(points), np.inf)
    while len(rows) < count:
        far = np.minimum(far, _squares(points[rows[-1:]], points)[0] + 1e-300)
        shares = np.cumsum(far)
        rows.append(min(int(np.searchsorted(shares, shares[-1] * rng.random(), "right")), len(points) - 1))
    return points[rows]


def _all_distinct(labels: Ints, local: Floats, errors: Floats) -> bool:
    for pair in itertools.combinations([labels == label for label in range(labels.max() + 1)], 2):
        step = np.subtract(*(np.median(local[part], axis=0) for part in pair))
        levels = [local[part] @ step for part in pair]
        # Medians, so that the cells at a wall do not count as scatter.
        scatter = np.mean([robust_sd(level) ** 2 for level in levels]) ** 0.5
        doubt = np.sqrt(np.mean((np.subtract(*(errors[:, part].mean(axis=1) for part in pair)) @ step) ** 2))
        if step @ step <= max(_APART * scatter, _BEYOND_ERRORS * doubt):
            return False
    return True


def _sharpened(labels: Ints, values: Floats, ring: sparse.csr_array) -> Ints:
    """Local means blur a wall. Let each cell's own value place it, against a cost for a longer wall."""
    chances = np.eye(labels.max() + 1)[labels]
    inner = _is_inner(labels, ring)
    centres = np.array([values[inner & (labels == label)].mean(axis=0) for label in range(chances.shape[1])])
    whiten = np.linalg.inv(np.linalg.cholesky(np.cov((values - centres[labels])[inner].T) + 1e-12 * np.eye(2))).T
    # Heavy tails, so that one stray column does not become a part's island.
    fits = -5 * np.log1p(_squares(values @ whiten, centres @ whiten) / 8)
    for _ in range(_ROUNDS):
        scores = fits + _WALL_COST * (ring @ chances)
        new = np.exp(scores - scores.max(axis=1, keepdims=True))
        chances = (chances + new / new.sum(axis=1, keepdims=True)) / 2
    return np.asarray(chances.argmax(axis=1))
