"""Divide a map of two quantities into parts that are distinct, or leave it whole.

Any map can be cut into high and low parts, and a smooth random one even into tidy patches. So parts count only where
their levels are far apart beside the scatter within them. Cut in two, a normal spread gives 2.3 times that scatter,
an even slope 2.7, and a sine wave 3.9.
"""

import contextlib
import itertools

import numpy as np
from scipy import sparse, special
from scipy.cluster import hierarchy, vq
from scipy.sparse import csgraph
from scipy.spatial.distance import cdist

from stemcore.maps.sublattice import BINOMIAL, averaging, stencil_matrix
from stemcore.runtime.arrays import Flags, Floats, Ints, robust_sd

_MOST_PARTS = 6
_APART = 4.5  # times the scatter within two parts
_BEYOND_ERRORS = 6.0  # sds of the difference: whole rows share errors, and the parts were chosen to differ
_FEWEST_INNER = 4  # cells of a part that no other part touches: a wide wall has none, and is no part
_INNER_SHARE = 0.25  # of its cells: stripes two cells wide have inner ones only along the frame's edge
_WALL_COST = 1.0  # nats for each neighbour of another part
_RING = np.array([[0.5, 1, 0.5], [1, 0, 1], [0.5, 1, 0.5]])
_STARTS = 4  # of k-means
_ROUNDS = 15
_MOST_CLUSTERED = 4000  # cells


def segment(cells: Ints, values: Floats, errors: Floats) -> Ints:
    """Number each cell's part, from 0 for the largest. `values` is (n, 2), and `errors` (draws, n, 2)."""
    local_means = averaging(stencil_matrix(cells, BINOMIAL)) @ values
    ring = stencil_matrix(cells, _RING)
    for count in range(_MOST_PARTS, 1, -1):
        labels = _k_means(local_means, count)
        if _all_have_insides(labels, ring, count) and _all_distinct(labels, local_means, errors):
            labels = _without_specks(_sharpened(labels, values, ring), ring)
            if _all_have_insides(labels, ring, count):
                return ranks_by_size(np.bincount(labels))[labels]
    return np.zeros(len(cells), int)


def ranks_by_size(sizes: Ints) -> Ints:
    """Return each size's rank, from 0 for the largest."""
    return np.argsort(np.argsort(-sizes, kind="stable"))


def linked_groups(points: Floats, reach: float) -> list[Flags]:
    """Group the points that are joined by steps of at most `reach`, and return each group's members."""
    groups = hierarchy.fclusterdata(points, reach, "distance") if len(points) > 1 else np.ones(len(points))
    return [groups == group for group in np.unique(groups)]


def inner_cells(cells: Ints, labels: Ints) -> Flags:
    """Say which cells touch no cell with another label."""
    return _is_inner(labels, stencil_matrix(cells, _RING))


def _is_inner(labels: Ints, ring: sparse.csr_array) -> Flags:
    is_outside = labels[:, None] != np.arange(labels.max() + 1)  # (n, parts)
    neighbours_outside = ring @ is_outside
    return np.asarray(neighbours_outside[np.arange(len(labels)), labels] == 0)


def _all_have_insides(labels: Ints, ring: sparse.csr_array, count: int) -> bool:
    sizes = np.bincount(labels, minlength=count)
    inner = np.bincount(labels[_is_inner(labels, ring)], minlength=count)
    return bool(np.all(inner >= np.maximum(_FEWEST_INNER, _INNER_SHARE * sizes)))


def _without_specks(labels: Ints, ring: sparse.csr_array) -> Ints:
    """Give each patch that has hardly an inside, and so is chance, the label that most cells round it have."""
    pairs = ring.tocoo()
    alike = labels[pairs.row] == labels[pairs.col]
    links = sparse.coo_array((pairs.data[alike], (pairs.row[alike], pairs.col[alike])), ring.shape)
    _, patches = csgraph.connected_components(links, directed=False)
    is_speck = np.bincount(patches, _is_inner(labels, ring)) < _FEWEST_INNER
    votes = np.zeros((len(is_speck), labels.max() + 1))
    np.add.at(votes, (patches[pairs.row], labels[pairs.col]), ~is_speck[patches[pairs.col]])
    is_absorbed = is_speck & votes.any(axis=1)
    return np.where(is_absorbed[patches], votes.argmax(axis=1)[patches], labels)


def _k_means(points: Floats, count: int) -> Ints:
    """Label the points by k-means, from the best of a few fixed starts. All are 0 if there are not so many clusters."""
    some = points[:: 1 + len(points) // _MOST_CLUSTERED]
    if len(np.unique(some, axis=0)) < count:
        return np.zeros(len(points), int)
    rng = np.random.default_rng(0)
    tried = []
    for _ in range(_STARTS):
        with contextlib.suppress(vq.ClusterError):
            centres, _ = vq.kmeans2(some, count, _ROUNDS, minit="++", missing="raise", seed=rng)
            tried.append(centres)
    best = min(tried, key=lambda centres: np.sum(vq.vq(some, centres)[1] ** 2), default=some[:1])
    labels, _ = vq.vq(points, best)
    return np.asarray(labels, int)


def _all_distinct(labels: Ints, local_means: Floats, errors: Floats) -> bool:
    parts = [labels == label for label in range(labels.max() + 1)]
    return all(_are_distinct(first, second, local_means, errors) for first, second in itertools.combinations(parts, 2))


def _are_distinct(first: Flags, second: Flags, local_means: Floats, errors: Floats) -> bool:
    # Medians, so that the cells at a wall do not count as scatter.
    step = np.median(local_means[first], axis=0) - np.median(local_means[second], axis=0)
    scatter = np.sqrt(np.mean([robust_sd(local_means[part] @ step) ** 2 for part in (first, second)]))
    step_errors = errors[:, first].mean(axis=1) - errors[:, second].mean(axis=1)
    sd = np.sqrt(np.mean((step_errors @ step) ** 2))
    return bool(step @ step > max(_APART * scatter, _BEYOND_ERRORS * sd))


def _sharpened(labels: Ints, values: Floats, ring: sparse.csr_array) -> Ints:
    """Let each cell's own value place the walls, which local means blur, against a cost for a longer wall."""
    count = labels.max() + 1
    inner = _is_inner(labels, ring)
    centres = np.array([values[inner & (labels == label)].mean(axis=0) for label in range(count)])
    covariance = np.cov((values - centres[labels])[inner].T) + 1e-12 * np.eye(2)
    distances = cdist(values, centres, "mahalanobis", VI=np.linalg.inv(covariance))
    # Student's t with 8 degrees of freedom, so that one stray column does not become a part's island.
    log_likelihoods = -5 * np.log1p(distances**2 / 8)
    chances = np.eye(count)[labels]
    for _ in range(_ROUNDS):
        updated = special.softmax(log_likelihoods + _WALL_COST * (ring @ chances), axis=1)
        chances = (chances + updated) / 2
    return np.asarray(chances.argmax(axis=1))
