"""Build a `Front`: choose the order in which its parameters are eliminated, and the slot that each holds meanwhile."""

import itertools
import math
from typing import NamedTuple

import numpy as np

from stemcore.measure.kernels.records import PANEL, Front
from stemcore.runtime.arrays import Floats, Ints

_ROOM_TO_GROW = 2


class Entries(NamedTuple):
    """Entries of a sparse symmetric matrix, from both its triangles."""

    rows: Ints
    columns: Ints
    values: Floats


class Scratch:
    """Memory for a matrix, which one step hands to the next. Clearing it is many times as fast as getting it anew."""

    def __init__(self) -> None:
        self._held = np.empty(0)

    def zeros(self, rows: int, columns: int) -> Floats:
        """Return zeros in single precision, with room to be `doubled`."""
        if len(self._held) < rows * columns:
            del self._held
            self._held = np.empty(_ROOM_TO_GROW * rows * columns)  # what is never touched costs nothing
        singles = self._held.view(np.float32)[: rows * columns]
        singles[:] = 0
        return singles.reshape(rows, columns)

    def doubled(self, matrix: Front) -> Front:
        """Convert a matrix whose values came from `zeros` to double precision, in the same memory."""
        singles = matrix.values
        doubles = self._held[: singles.size].reshape(singles.shape)
        # The later half of the rows overwrites none of the singles that are still to be read.
        stop = len(singles)
        while stop > 0:
            start = (stop + 1) // 2 if stop > 1 else 0
            doubles[start:stop] = singles[start:stop]
            stop = start
        return matrix._replace(values=doubles, inverses=matrix.inverses.astype(float))


def empty_front(spans: Floats, links: Entries, cut: int, scratch: Scratch) -> Front:
    """Lay out a matrix of zeros, in which parameters are joined if their spans overlap or if they are among `links`.

    `spans` are each parameter's first row of pixels and the one after its last. The wings meet at the row `cut`.
    """
    tops, bottoms = spans.T
    is_upper = bottoms <= cut
    is_lower = tops >= cut
    is_lower[links.rows[is_upper[links.columns]]] = False  # the wings may share no entry
    middle = np.flatnonzero(~is_upper & ~is_lower)
    slot_of = np.empty(len(spans), np.int64)
    slot_of[middle] = np.arange(len(middle))[::-1]

    # The lower wing is eliminated from the bottom up, as the upper wing of the mirrored frame would be.
    upper, upper_widths = _lay_out_wing(np.flatnonzero(is_upper), tops, bottoms, links, middle, slot_of)
    lower, lower_widths = _lay_out_wing(np.flatnonzero(is_lower), -bottoms, -tops, links, middle, slot_of)
    order = np.concatenate([upper, lower, middle])
    widths = np.concatenate([upper_widths, lower_widths, np.arange(len(middle), 0, -PANEL)])
    ends = np.cumsum([0, len(upper), len(lower), len(middle)])
    firsts = [np.arange(start, stop, PANEL) for start, stop in itertools.pairwise(ends)]
    return Front(
        place_of=np.argsort(order),
        slots=slot_of[order],
        firsts=np.append(np.concatenate(firsts), len(order)),
        wings=(len(upper_widths), len(upper_widths) + len(lower_widths)),
        widths=widths,
        values=scratch.zeros(len(spans), int(widths.max())),
        inverses=np.zeros((len(spans), PANEL), np.float32),
    )


def _lay_out_wing(
    members: Ints, tops: Floats, bottoms: Floats, links: Entries, middle: Ints, slot_of: Ints
) -> tuple[Ints, Ints]:
    """Give a wing's members their slots. Return them in order of elimination, and the width of each of their panels."""
    wing = members[np.argsort(bottoms[members], kind="stable")]
    never = len(wing)
    turns = np.full(len(tops), never)
    turns[wing] = np.arange(len(wing))
    # A parameter is first needed at its own turn, or at that of the first which overlaps it or is linked to it.
    needed = np.minimum(np.searchsorted(bottoms[wing], tops, "right"), turns)
    np.minimum.at(needed, links.rows, turns[links.columns])
    first_panels = np.where(needed < never, needed // PANEL, never)

    # From the middle outwards, each panel takes the lowest slots that no later parameter holds by then.
    held_from = np.full(len(wing) + len(middle), never)
    held_from[slot_of[middle]] = first_panels[middle]
    widths = np.empty(math.ceil(len(wing) / PANEL), np.int64)
    width = len(middle)
    for panel in reversed(range(len(widths))):
        own = wing[PANEL * panel : PANEL * (panel + 1)]
        candidates = held_from[: width + PANEL]
        taken = np.flatnonzero(candidates > panel)[: len(own)]
        slot_of[own] = taken
        held_from[taken] = first_panels[own]
        width = int(np.flatnonzero(candidates <= panel)[-1]) + 1
        widths[panel] = width
    return wing, widths


def add_entries(matrix: Front, entries: Entries) -> None:
    """Add entries to a matrix that has not been factored yet."""
    rows = matrix.place_of[entries.rows]
    columns = matrix.place_of[entries.columns]
    is_stored = rows <= columns
    places = rows * matrix.values.shape[1] + matrix.slots[columns]
    np.add.at(matrix.values.reshape(-1), places[is_stored], entries.values[is_stored].astype(matrix.values.dtype))
