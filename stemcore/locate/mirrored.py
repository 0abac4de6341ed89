"""Whether listed positions have their axes mixed up.

A lattice may lie on itself when it is mirrored, but each column's own small displacement does not.
"""

from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

from stemcore.locate.geometry import neighbour_distances
from stemcore.runtime.arrays import Floats
from stemcore.runtime.errors import InputError

_FEWEST = 16  # positions
_SAME_COLUMN = 0.3  # of the distance between neighbours
_BEYOND_CHANCE = 4.0  # standard errors
_CLOSER = 0.8  # of the usual distance from a column


class MixUp(NamedTuple):
    """Describes a mistake in the axes that would explain a list of positions."""

    fault: str
    remedy: str
    is_certain: bool  # or else the positions fit as well with it as without

    def sentence(self, what: str) -> str:
        """Tell the user of the mistake. `what` names the list."""
        if self.is_certain:
            return f"The positions in {what} match the columns only with {self.fault}; {self.remedy}."
        return (
            f"The positions in {what} are too rough to rule out {self.fault}, which would pair the values with the "
            "wrong columns; check that x runs to the right and y down."
        )


def refuse_if_certain(found: MixUp | None, what: str) -> None:
    """Refuse the list that `what` names, if its axes are certainly mixed up."""
    if found and found.is_certain:
        raise InputError(found.sentence(what))


def mix_up(points: Floats, columns: Floats, shape: tuple[int, ...]) -> MixUp | None:
    """Find the exchange or reversal of axes, if any, with which the points fit the columns at least as well."""
    if min(len(points), len(columns)) < _FEWEST:
        return None
    tree = KDTree(columns)
    reach = _SAME_COLUMN * float(np.median(neighbour_distances(columns)))

    def misses_of(x: Floats, y: Floats) -> Floats:
        """Return how far each point is from its column, apart from a shift that all share."""
        listed = np.column_stack([x, y])
        distances, nearest = tree.query(listed)
        moves = columns[nearest] - listed
        is_near = distances < reach
        shared = np.median(moves[is_near], axis=0) if is_near.any() else 0
        return np.where(is_near, np.linalg.norm(moves - shared, axis=1), reach)

    x, y = points.T
    height, width = shape
    rivals = {
        ("x and y exchanged", "swap those two headings"): misses_of(y, x),
        ("y counted from the bottom", "count it from the top"): misses_of(x, height - 1 - y),
        ("x counted from the right", "count it from the left"): misses_of(width - 1 - x, y),
    }
    fault, remedy = min(rivals, key=lambda words: float(rivals[words].mean()))
    rival_misses = rivals[fault, remedy]
    given_misses = misses_of(x, y)
    gains = given_misses - rival_misses
    chance = _BEYOND_CHANCE * gains.std() / np.sqrt(len(gains))
    if gains.mean() < -chance or np.median(rival_misses) >= reach:
        return None
    is_certain = gains.mean() > chance and np.median(rival_misses) < _CLOSER * np.median(given_misses)
    return MixUp(fault, remedy, bool(is_certain))
