"""Where each local parameter sits in one vector, and which rows of pixels it reaches."""

from dataclasses import dataclass

import numpy as np

from stemcore.measure.kernels.records import BOTTOM, COLUMN_SIZE, HEIGHT, ROW_FIELDS, TOP, XY, Splines
from stemcore.runtime.arrays import Flags, Floats, Ints


@dataclass(frozen=True)
class Layout:
    """The order of the local parameters: each column's x, y and height, the knots, the rows' fields, and last
    those parts of the columns' own shapes that are fitted.

    `columns`, `knots`, `rows` and `own_shapes` return views of their part of a vector, which may have further axes.
    """

    column_count: int
    knot_shape: tuple[int, ...]
    row_count: int
    own_parts: int

    @property
    def first_knot(self) -> int:
        return COLUMN_SIZE * self.column_count

    @property
    def first_row(self) -> int:
        return self.first_knot + self.knot_shape[0] * self.knot_shape[1]

    @property
    def first_own(self) -> int:
        return self.first_row + ROW_FIELDS * self.row_count

    @property
    def count(self) -> int:
        return self.first_own + self.own_parts * self.column_count

    def columns(self, vector: np.ndarray) -> np.ndarray:
        return vector[: self.first_knot].reshape(self.column_count, COLUMN_SIZE, *vector.shape[1:])

    def knots(self, vector: np.ndarray) -> np.ndarray:
        return vector[self.first_knot : self.first_row].reshape(*self.knot_shape, *vector.shape[1:])

    def rows(self, vector: np.ndarray) -> np.ndarray:
        return vector[self.first_row : self.first_own].reshape(ROW_FIELDS, self.row_count, *vector.shape[1:])

    def own_shapes(self, vector: np.ndarray) -> np.ndarray:
        return vector[self.first_own :].reshape(self.own_parts, self.column_count, *vector.shape[1:])

    def spans(self, height_boxes: Ints, position_boxes: Ints, down: Splines, fields_in_use: Flags) -> Floats:
        """Return (count, 2): the first row of pixels that each parameter reaches, and the one after the last.

        Both are minus infinity for a field of the rows that is not in use.
        """
        spans = np.full((self.count, 2), -np.inf)
        self.columns(spans)[:, XY] = position_boxes[:, None, [TOP, BOTTOM]]
        self.own_shapes(spans)[:] = position_boxes[:, [TOP, BOTTOM]]
        self.columns(spans)[:, HEIGHT] = height_boxes[:, [TOP, BOTTOM]]
        # A knot reaches the pixels whose first knot is itself or one of the two before it.
        self.knots(spans)[:] = np.searchsorted(down.first, np.arange(down.knots)[:, None, None] + (-2, 1))
        self.rows(spans)[fields_in_use] = np.arange(self.row_count)[:, None] + (0, 1)
        return spans
