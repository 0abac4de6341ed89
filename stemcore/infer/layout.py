"""Which earlier cells each cell is conditioned on, in Vecchia's sparse form.

Cells share a few patterns of neighbours, so the data are summed once for each pattern, and a draw's cost does not
depend on the number of columns.
"""

import itertools
from typing import NamedTuple

import numpy as np

from stemcore.data.columns import find_cells
from stemcore.locate.geometry import shortest_edge
from stemcore.runtime.arrays import Floats, Ints, distinct_rows

_SIZES = (12, 6, 4, 2, 1, 0)  # of the stencil: the largest that enough cells have whole
_FEWEST_WHOLE = 8
_MOST_PATTERNS, _MOST_TRIED = 9, 80


class Layout(NamedTuple):
    steps: Ints  # to earlier cells, and then no step
    vectors: Floats  # of the lattice, over its spacing
    patterns: list[tuple[Ints, Ints]]  # which steps are used; and (cells, those steps) the rows that they reach
    whole: Ints  # the same rows for the cells that have every step

    def lags(self) -> tuple[Ints, Ints]:
        """The distinct steps between the stencil's cells, and which of them lies between each two."""
        between = (self.steps[:, None] - self.steps).reshape(-1, 2)
        firsts, numbers = distinct_rows(between)
        return between[firsts], numbers.reshape(len(self.steps), -1)


def stencil(vectors: Floats, size: int) -> Ints:
    """Steps to the nearest columns that come earlier in lattice order, farthest first, and then no step."""
    steps = np.array([(i, j) for i, j in itertools.product(range(-12, 13), range(-12, 1)) if j < 0 or i <= 0])
    nearest = np.argsort(np.linalg.norm(steps @ vectors, axis=1).round(9), kind="stable")[: size + 1]
    return steps[nearest[::-1]]


def unlinked(cells: Ints, vectors: Floats) -> Layout:
    """Every cell stands alone."""
    rows = np.arange(len(cells))[:, None]
    return Layout(np.zeros((1, 2), int), vectors / shortest_edge(vectors), [(np.zeros(1, int), rows)], rows)


def lay_out(cells: Ints, vectors: Floats) -> Layout:
    vectors = vectors / shortest_edge(vectors)
    for size in _SIZES:
        steps = stencil(vectors, size)
        rows = find_cells(cells, cells[:, None] + steps)
        if (is_whole := (rows >= 0).all(axis=1)).sum() >= _FEWEST_WHOLE:
            break
    distinct, own, counts = np.unique(rows >= 0, axis=0, return_inverse=True, return_counts=True)
    alone = np.eye(len(steps), dtype=bool)
    tried = np.vstack([alone[-1], alone[-3:-1] | alone[-1], distinct[np.argsort(-counts, kind="stable")[:_MOST_TRIED]]])
    # Roughly the share of a smooth field's variance that a pattern explains, so first neighbours count most.
    nearness = 0.6 / np.sum((steps[:-1] @ vectors) ** 2, axis=1)
    worths = (2 - np.prod(1 - nearness * tried[:, :-1], axis=1)) * (tried[None] <= distinct[:, None]).all(axis=2)
    chosen = [0]
    while len(chosen) < _MOST_PATTERNS:
        gains = counts @ np.maximum(worths - worths[:, chosen].max(axis=1, keepdims=True), 0)
        if not gains.any():
            break
        chosen.append(int(np.argmax(gains)))
    taken = np.array(chosen)[worths[:, chosen].argmax(axis=1)][own.ravel()]
    patterns: list[tuple[Ints, Ints]] = [
        (np.flatnonzero(tried[k]), rows[taken == k][:, tried[k]]) for k in np.unique(taken)
    ]
    return Layout(steps, vectors, patterns, rows[is_whole])
