"""Which earlier cells each cell is conditioned on, in the process layer's sparse (Vecchia) form.

Cells share a few patterns of neighbours, so the data are summed once for each pattern, and a draw's cost does not
depend on the number of columns.
"""

from typing import NamedTuple

import numpy as np

from stemcore.data.columns import find_cells
from stemcore.locate.geometry import shortest_edge
from stemcore.models.correlation import stencil
from stemcore.runtime.arrays import Floats, Ints

_SIZES = (12, 6, 4, 2, 1, 0)  # of the stencil: the largest that enough cells have whole
_FEWEST_WHOLE = 8
_MOST_PATTERNS, _MOST_TRIED = 9, 80


class Layout(NamedTuple):
    steps: Ints  # to earlier cells, and then no step
    vectors: Floats  # of the lattice, over its spacing
    patterns: list[tuple[Ints, Ints]]  # which steps are used; and (cells, those steps) the rows that they reach
    whole: Ints  # the same rows for the cells that have every step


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
