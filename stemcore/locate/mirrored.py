"""Whether listed positions have their axes mixed up.

A lattice may lie on itself when it is mirrored, but each column's own small displacement does not.
"""

from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

from stemcore.runtime.arrays import Floats
from stemcore.runtime.errors import InputError

_FEWEST = 16  # positions
_SAME_COLUMN = 0.3  # of the distance between neighbours
_BEYOND_CHANCE = 4.0  # standard errors
_CLOSER = 0.8  # of the usual distance from a column


class MixUp(NamedTuple):
    fault: str
    remedy: str
    is_certain: bool  # or else the positions fit as well with it as without

    def sentence(self, what: str) -> str:
        if self.is_certain:
            return f"The positions in {what} match the columns only with {self.fault}; {self.remedy}."
        return (
            f"The positions in {what} are too rough to rule out {self.fault}, which would pair the values with the "
            "wrong columns; check that x runs to the right and y down."
        )


def refuse_if_certain(found: MixUp | None, what: str) -> None:
    if found and found.is_certain:
        raise InputError(found.sentence(what))


def mix_up(points: Floats, columns: Floats, shape: tuple[int, ...]) -> MixUp | None:
    if min(len(points), len(columns)) < _FEWEST:
        return None
    tree, (x, y) = KDTree(columns), points.T
    reach = _SAME_COLUMN * float(np.median(tree.query(columns, k=2)[0][:, 1]))

    def misses(listed: Floats) -> Floats:
        """How far each is from its column, apart from a shift that all share."""
        distances, nearest = tree.query(listed)
        moves, is_near = columns[nearest] - listed, distances < reach
        shared = np.median(moves[is_near], axis=0) if is_near.any() else 0
        return np.where(is_near, np.linalg.norm(moves - shared, axis=1), reach)

    rivals = {
        ("x and y exchanged", "swap those two headings"): misses(np.column_stack([y, x])),
        ("y counted from the bottom", "count it from the top"): misses(np.column_stack([x, shape[0] - 1 - y])),
        ("x counted from the right", "count it from the left"): misses(np.column_stack([shape[1] - 1 - x, y])),
    }
    as_given, (words, missed) = misses(points), min(rivals.items(), key=lambda rival: float(rival[1].mean()))
    gains = as_given - missed
    chance = _BEYOND_CHANCE * gains.std() / np.sqrt(len(gains))
    if gains.mean() < -chance or np.median(missed) >= reach:
        return None
    return MixUp(*words, bool(gains.mean() > chance and np.median(missed) < _CLOSER * np.median(as_given)))
