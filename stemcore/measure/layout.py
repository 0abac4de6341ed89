"""Where each local parameter sits in one vector, which rows of pixels it reaches, and so when it is eliminated."""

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
        """(count, 2): the first row of pixels that each reaches, and the one after the last. Unused ones lie beyond."""
        spans, knots = np.empty((self.count, 2)), np.arange(down.knots)
        self.columns(spans)[:] = np.stack([slope_boxes, slope_boxes, boxes], axis=1)[..., [TOP, BOTTOM]]
        self.knots(spans)[:] = np.searchsorted(down.first, knots[:, None, None] + (-2, 1))
        self.rows(spans)[:] = np.where(fields[:, None, None], np.arange(self.row_count)[:, None] + (0, 1), np.inf)
        return spans


class Scratch:
    """Memory that one step hands to the next. Clearing it is many times as fast as getting it anew."""

    def __init__(self) -> None:
        self._held = np.empty(0)

    def zeros(self, rows: int, columns: int) -> Floats:
        if len(self._held) < rows * columns:
            del self._held
            self._held = np.empty(_ROOM_TO_GROW * rows * columns)  # what is never touched costs nothing
        self._held[: rows * columns] = 0
        return self._held[: rows * columns].reshape(rows, columns)


def empty_front(spans: Floats, links: tuple[Ints, Ints], scratch: Scratch) -> Front:
    """For parameters that are joined if their spans overlap, or if they are a pair of `links`, which go both ways."""
    order, count = np.argsort(spans[:, 1], kind="stable"), len(spans)
    place_of = np.empty(count, np.int64)
    place_of[order] = np.arange(count)
    needed = np.minimum(np.searchsorted(spans[order, 1], spans[:, 0], "right"), place_of)
    np.minimum.at(needed, links[0], place_of[links[1]])
    panels, firsts = needed[order] // PANEL, np.arange(0, count, PANEL)
    arrivals = np.argsort(panels, kind="stable")
    starts = np.searchsorted(panels[arrivals], np.arange(len(firsts) + 1))
    is_free = np.ones(int(np.max(starts[1:] - firsts)), bool)
    slots, widths = np.empty(count, np.int64), np.empty(len(firsts), np.int64)
    for panel, first in enumerate(firsts.tolist()):
        arriving = arrivals[starts[panel] : starts[panel + 1]]
        slots[arriving] = taken = is_free.nonzero()[0][: len(arriving)]
        is_free[taken] = False
        widths[panel] = len(is_free) - is_free[::-1].argmin()
        is_free[slots[first : first + PANEL]] = True
    return Front(place_of, slots, widths, scratch.zeros(count, len(is_free)), np.zeros((count, PANEL)))


def add_entries(matrix: Front, first: Ints, second: Ints, values: Floats) -> None:
    """Of a symmetric matrix, with both its triangles given."""
    p, q = matrix.place_of[first], matrix.place_of[second]
    np.add.at(matrix.values.reshape(-1), (p * matrix.values.shape[1] + matrix.slots[q])[p <= q], values[p <= q])
