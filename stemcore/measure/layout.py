"""Where each local parameter sits in one vector, which rows of pixels it reaches, and so when it is eliminated."""

import itertools
from dataclasses import dataclass

import numpy as np

from stemcore.measure.kernels.records import BOTTOM, PANEL, ROW_FIELDS, TOP, Front, Splines
from stemcore.runtime.arrays import Flags, Floats, Ints

_ROOM_TO_GROW = 2


@dataclass(frozen=True)
class Layout:
    """Each column's x, y and height, then the knots, then the rows' fields. The methods give views, with any lanes."""

    column_count: int
    knot_shape: tuple[int, ...]
    row_count: int

    @property
    def first_knot(self) -> int:
        return 3 * self.column_count

    @property
    def first_row(self) -> int:
        return self.first_knot + self.knot_shape[0] * self.knot_shape[1]

    @property
    def count(self) -> int:
        return self.first_row + ROW_FIELDS * self.row_count

    def columns(self, vector: np.ndarray) -> np.ndarray:
        return vector[: self.first_knot].reshape(self.column_count, 3, *vector.shape[1:])

    def knots(self, vector: np.ndarray) -> np.ndarray:
        return vector[self.first_knot : self.first_row].reshape(*self.knot_shape, *vector.shape[1:])

    def rows(self, vector: np.ndarray) -> np.ndarray:
        return vector[self.first_row :].reshape(ROW_FIELDS, self.row_count, *vector.shape[1:])

    def spans(self, boxes: Ints, slope_boxes: Ints, down: Splines, fields: Flags) -> Floats:
        """(count, 2): the first row of pixels that each reaches, and the one after the last. Unused ones lie before."""
        spans, knots = np.empty((self.count, 2)), np.arange(down.knots)
        self.columns(spans)[:] = np.stack([slope_boxes, slope_boxes, boxes], axis=1)[..., [TOP, BOTTOM]]
        self.knots(spans)[:] = np.searchsorted(down.first, knots[:, None, None] + (-2, 1))
        self.rows(spans)[:] = np.where(fields[:, None, None], np.arange(self.row_count)[:, None] + (0, 1), -np.inf)
        return spans


class Scratch:
    """Memory that one step hands to the next. Clearing it is many times as fast as getting it anew."""

    def __init__(self) -> None:
        self._held = np.empty(0)

    def zeros(self, rows: int, columns: int) -> Floats:
        """In single precision, with room to be `doubled`."""
        if len(self._held) < rows * columns:
            del self._held
            self._held = np.empty(_ROOM_TO_GROW * rows * columns)  # what is never touched costs nothing
        singles = self._held.view(np.float32)[: rows * columns]
        singles[:] = 0
        return singles.reshape(rows, columns)

    def doubled(self, matrix: Front) -> Front:
        """In the same memory, so from the last row back."""
        singles = matrix.values
        doubles, stop = self._held[: singles.size].reshape(singles.shape), len(singles)
        while stop:
            start = (stop + 1) // 2 * (stop > 1)
            doubles[start:stop], stop = singles[start:stop], start
        return matrix._replace(values=doubles, inverses=matrix.inverses.astype(float))


def empty_front(spans: Floats, links: tuple[Ints, Ints], cut: int, scratch: Scratch) -> Front:
    """For parameters that are joined if their spans overlap, or if they are a pair of `links`, which go both ways.

    The wings meet at the row `cut`.
    """
    is_upper, is_lower = spans[:, 1] <= cut, spans[:, 0] >= cut
    is_lower[links[0][is_upper[links[1]]]] = False
    middle, views = np.flatnonzero(~is_upper & ~is_lower), (spans, -spans[:, ::-1])
    wings = [
        np.flatnonzero(is_own)[np.argsort(view[is_own, 1], kind="stable")]
        for is_own, view in zip((is_upper, is_lower), views, strict=True)
    ]
    order, slot_of, widths = np.concatenate([*wings, middle]), np.empty(len(spans), np.int64), []
    slot_of[middle] = np.arange(len(middle))[::-1]
    for wing, view in zip(wings, views, strict=True):
        turns = np.full(len(spans), len(wing))
        turns[wing] = np.arange(len(wing))
        needed = np.minimum(np.searchsorted(view[wing, 1], view[:, 0], "right"), turns)
        np.minimum.at(needed, links[0], turns[links[1]])
        arrivals = np.where(needed < len(wing), needed // PANEL, len(wing))
        widths.append(_give_slots(wing, middle, arrivals, slot_of))
    widths.append(np.arange(len(middle), 0, -PANEL))
    ends = np.cumsum([0, *map(len, wings), len(middle)])
    firsts = np.concatenate([*(np.arange(*part, PANEL) for part in itertools.pairwise(ends)), ends[-1:]])
    upper, lower, every = len(widths[0]), len(widths[1]), np.concatenate(widths)
    values, squares = scratch.zeros(len(spans), int(every.max())), np.zeros((len(spans), PANEL), np.float32)
    return Front(np.argsort(order), slot_of[order], firsts, (upper, upper + lower), every, values, squares)


def _give_slots(wing: Ints, middle: Ints, arrivals: Ints, slot_of: Ints) -> Ints:
    """From the middle outwards, each panel takes the lowest that are free. Returns the panels' widths.

    `arrivals` are the panels at which each parameter is first needed.
    """
    held_from, widths = np.full(len(wing) + len(middle), len(wing)), np.empty(-(-len(wing) // PANEL), np.int64)
    held_from[slot_of[middle]] = arrivals[middle]
    width = len(middle)
    for panel in reversed(range(len(widths))):
        members, near = wing[PANEL * panel : PANEL * (panel + 1)], held_from[: width + PANEL]
        slot_of[members] = taken = (near > panel).nonzero()[0][: len(members)]
        near[taken] = arrivals[members]
        widths[panel] = width = len(near) - int((near[::-1] <= panel).argmax())
    return widths


def add_entries(matrix: Front, first: Ints, second: Ints, values: Floats) -> None:
    """Of a symmetric matrix, with both its triangles given."""
    p, q = matrix.place_of[first], matrix.place_of[second]
    places = (p * matrix.values.shape[1] + matrix.slots[q])[p <= q]
    np.add.at(matrix.values.reshape(-1), places, values[p <= q].astype(matrix.values.dtype))
