"""Which earlier cells each cell is conditioned on, in Vecchia's sparse form.

Cells share a few patterns of neighbours, so the data are summed once for each pattern, and a draw's cost does not
depend on the number of columns.
"""

import itertools
from typing import NamedTuple

import numpy as np

from stemcore.data.columns import find_cells
from stemcore.locate.geometry import shortest_edge
from stemcore.runtime.arrays import Flags, Floats, Ints, distinct_rows

_SIZES = (12, 6, 4, 2, 1, 0)  # of the stencil: the largest that enough cells have whole
_FEWEST_WHOLE = 8
_MOST_PATTERNS = 9
_MOST_TRIED = 80


class Layout(NamedTuple):
    """A stencil of earlier cells, and the cells that are conditioned on each pattern within it."""

    steps: Ints  # to earlier cells, and then no step
    vectors: Floats  # of the lattice, over its spacing
    patterns: list[tuple[Ints, Ints]]  # which steps are used; and (cells, those steps) the rows that they reach
    whole: Ints  # the same rows for the cells that have every step

    def lags(self) -> tuple[Ints, Ints]:
        """Give the distinct steps between the stencil's cells, and which of them lies between each two."""
        between = (self.steps[:, None] - self.steps).reshape(-1, 2)
        firsts, numbers = distinct_rows(between)
        return between[firsts], numbers.reshape(len(self.steps), -1)


def stencil(vectors: Floats, size: int) -> Ints:
    """List the steps to the nearest columns that come earlier in lattice order, farthest first, and then no step."""
    steps = np.array([(i, j) for i, j in itertools.product(range(-12, 13), range(-12, 1)) if j < 0 or i <= 0])
    nearest = np.argsort(np.linalg.norm(steps @ vectors, axis=1).round(9), kind="stable")[: size + 1]
    return steps[nearest[::-1]]


def unlinked(cells: Ints, vectors: Floats) -> Layout:
    """Make the layout in which no cell is conditioned on another."""
    rows = np.arange(len(cells))[:, None]
    return Layout(np.zeros((1, 2), int), vectors / shortest_edge(vectors), [(np.zeros(1, int), rows)], rows)


def lay_out(cells: Ints, vectors: Floats) -> Layout:
    """Choose a stencil and a few patterns within it, and give each cell the best pattern whose cells it has."""
    vectors = vectors / shortest_edge(vectors)
    for size in _SIZES:
        steps = stencil(vectors, size)
        rows = find_cells(cells, cells[:, None] + steps)
        is_whole = (rows >= 0).all(axis=1)
        if is_whole.sum() >= _FEWEST_WHOLE:
            break
    surroundings, surrounding_of, counts = np.unique(rows >= 0, axis=0, return_inverse=True, return_counts=True)
    # The candidates are no neighbour, each of the two nearest alone, and the commonest surroundings.
    one_step = np.eye(len(steps), dtype=bool)
    itself = one_step[-1]
    commonest = surroundings[np.argsort(-counts, kind="stable")[:_MOST_TRIED]]
    candidates = np.vstack([itself, one_step[-3:-1] | itself, commonest])
    worths = _worths(candidates, surroundings, steps @ vectors)
    chosen = _most_useful(worths, counts)
    best_for_surrounding = chosen[worths[:, chosen].argmax(axis=1)]
    pattern_of = best_for_surrounding[surrounding_of.ravel()]
    patterns: list[tuple[Ints, Ints]] = [
        (np.flatnonzero(candidates[pattern]), rows[pattern_of == pattern][:, candidates[pattern]])
        for pattern in np.unique(pattern_of)
    ]
    return Layout(steps, vectors, patterns, rows[is_whole])


def _worths(candidates: Flags, surroundings: Flags, offsets: Floats) -> Floats:
    """Score each candidate pattern in each surrounding, or give 0 where the surrounding lacks one of its cells.

    The score is 1 plus the rough share of a smooth field's variance that it explains, so near cells count most.
    """
    nearness = 0.6 / np.sum(offsets[:-1] ** 2, axis=1)
    unexplained = np.prod(np.where(candidates[:, :-1], 1 - nearness, 1), axis=1)
    fits = (candidates[None] <= surroundings[:, None]).all(axis=2)
    return np.where(fits, 2 - unexplained, 0)


def _most_useful(worths: Floats, counts: Ints) -> Ints:
    """Choose patterns greedily, after the first, which fits any cell. `counts` are the cells in each surrounding."""
    chosen = [0]
    while len(chosen) < _MOST_PATTERNS:
        gains = counts @ np.maximum(worths - worths[:, chosen].max(axis=1, keepdims=True), 0)
        if not gains.any():
            break
        chosen.append(int(np.argmax(gains)))
    return np.array(chosen)
