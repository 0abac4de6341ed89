"""Lay out the process layer's correlation: exact for a few hundred A columns, Vecchia's sparse form beyond."""

import numpy as np

from stemcore.data.columns import find_cells
from stemcore.infer.layout import stencil
from stemcore.locate.geometry import shortest_edge
from stemcore.paper.kernels import process_layer
from stemcore.paper.kernels.records import Factor, Links, Process
from stemcore.runtime.arrays import Floats, Ints
from stemcore.runtime.errors import InputError
from stemcore.runtime.lanes import WIDTH

MOST_DENSE_COLUMNS = 250
_DENSE_LIMIT = 3000  # even on request: each chain holds three n × n matrices
STENCIL_SIZE = 24
_NO_PLACES: Ints = np.zeros((0, 0), np.uint32)
_NO_VALUES = np.zeros((0, 0))


def is_dense(choice: str, count: int) -> bool:
    """Say whether this many A columns get the exact covariance, under the `covariance` setting."""
    if choice == "dense" and count > _DENSE_LIMIT:
        raise InputError(
            f"A dense covariance is limited to {_DENSE_LIMIT:,} A columns, not {count:,}; use the sparse one."
        )
    return count <= MOST_DENSE_COLUMNS if choice == "auto" else choice == "dense"


def make_links(b_of_a: Ints, b_grid: Floats) -> Links:
    """Work out, from each A column's B neighbours, each B column's A neighbours and the pairs among those."""
    count, degree = b_of_a.shape
    a_of_b = np.full((len(b_grid), WIDTH), -1, np.int64)
    for place in range(degree):
        a_of_b[b_of_a[:, place], place] = np.arange(count)
    a_of_b = -np.sort(-a_of_b, axis=1)  # the padding goes last

    # Each pair gets one key. Every column pairs with itself, and those pairs sort first.
    lower = np.minimum(a_of_b[:, :, None], a_of_b[:, None])
    higher = np.maximum(a_of_b[:, :, None], a_of_b[:, None])
    keys = np.where(lower == higher, lower, (lower + 1) * count + higher)
    keys[lower < 0] = 0  # padding counts as column 0 paired with itself
    keys, pairs_of_b = np.unique(keys, return_inverse=True)
    pairs = np.column_stack([np.where(keys < count, keys, keys // count - 1), keys % count])
    return Links(
        np.array(b_of_a, np.int64, order="C"),
        a_of_b,
        np.array(b_grid, float, order="C"),
        pairs.astype(np.uint32),
        pairs_of_b.reshape(lower.shape).astype(np.uint32),
    )


def lay_out(cells: Ints, vectors: Floats, dense: bool) -> Process:
    """Make a template for `factored`. `cells` are the A columns' lattice indices, in lattice order."""
    spacing = shortest_edge(vectors)
    if dense:
        distances, lags = _distinct_distances(cells, vectors)
        children = _NO_PLACES
        parents = _NO_PLACES
        pattern_of = _NO_PLACES
        patterns = np.zeros((0, 0, WIDTH))
    else:
        steps = stencil(vectors, STENCIL_SIZE)
        distances, lags = _distinct_distances(steps, vectors)
        earlier = find_cells(cells, cells[:, None] + steps)
        later = find_cells(cells, cells[:, None] - steps)
        itself = np.arange(len(cells))[:, None]
        parents = np.where(earlier >= 0, earlier, itself)
        children = np.where(later >= 0, later, itself)
        distinct, pattern_of = np.unique(earlier >= 0, axis=0, return_inverse=True)
        # The kernels factor WIDTH patterns at once.
        padded = np.pad(distinct, ((0, -len(distinct) % WIDTH), (0, 0)), "edge")
        patterns = np.array(padded.reshape(-1, WIDTH, len(steps)).transpose(0, 2, 1), float, order="C")
    return Process(
        factor=Factor(dense, _NO_VALUES, children.astype(np.uint32)),
        spacing=spacing,
        log_det=np.zeros(1),
        distances=distances,
        lags=lags,
        parents=parents.astype(np.uint32),
        patterns=patterns,
        pattern_of=pattern_of.ravel().astype(np.uint32),
        root=_NO_VALUES,
        trial=_NO_VALUES,
    )


def factored(template: Process, r: float, rho: float) -> Process:
    """Make one chain's own process, with its `root` at (r, rho); the layout itself is shared."""
    shape = template.lags.shape if template.factor.dense else (WIDTH * len(template.patterns), len(template.lags))
    process = template._replace(trial=np.zeros(shape))
    log_det = process_layer.factorise(process, r, rho)
    return process._replace(root=process.trial.copy(), log_det=np.array([log_det]))


def with_factor(process: Process, pairs: Ints) -> tuple[Process, Floats]:
    """Add what single-column moves need: U by columns, and UᵀU at `pairs`."""
    weights = np.zeros((process.lags if process.factor.dense else process.parents).shape)
    process = process._replace(factor=process.factor._replace(weights=weights))
    pair_precision = np.empty(len(pairs))
    process_layer.refresh_factor(process, pairs, pair_precision)
    return process, pair_precision


def _distinct_distances(cells: Ints, vectors: Floats) -> tuple[Floats, Ints]:
    """Give the lengths of the distinct steps between cells, and which of them lies between each two cells."""
    steps = (cells[:, None] - cells).astype(np.int64)
    keys = np.abs(steps[..., 0] * 2**24 + steps[..., 1])  # a step and its reverse share a key
    _, firsts, lags = np.unique(keys, return_index=True, return_inverse=True)
    distances = np.linalg.norm(steps.reshape(-1, 2)[firsts] @ vectors, axis=1)
    return distances, lags.reshape(keys.shape).astype(np.uint32)
