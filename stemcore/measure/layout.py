"""Where each local parameter sits in one vector, which pixels it reaches, and so where it goes in the band."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from stemcore.measure.kernels.records import BOTTOM, LEFT, PANEL, RIGHT, ROW_FIELDS, TOP, Band, Splines, Tiles
from stemcore.runtime.arrays import Flags, Ints

_TILE = np.array([16, 12])  # pixels across and down: larger tiles hold more zeros, smaller ones more overhead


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


@dataclass(frozen=True, eq=False)
class Pattern:
    tiles: Tiles
    place_of: Ints
    ends: Ints

    def empty_band(self) -> Band:
        width = int(np.max(self.ends - PANEL * np.arange(len(self.ends)))) + 1
        return Band(self.place_of, self.ends, np.zeros((len(self.place_of), width)))

    def halves_and_seam(self) -> tuple[Tiles, Tiles, Tiles]:
        """The two halves share no local parameter, so they can be summed at once."""
        tiles, count = self.tiles, len(self.tiles.boxes)
        last_tile = np.zeros(tiles.unknowns, int)
        np.maximum.at(last_tile, tiles.members, np.repeat(np.arange(count), np.diff(tiles.starts)))
        # For each number of tiles in the first half, the tile at which the second may begin.
        free = np.append(0, np.maximum.accumulate(last_tile[tiles.members]) + 1)[tiles.starts]
        first = int(np.searchsorted(np.arange(count + 1) + free, count))
        upper, lower, seam = (
            tiles._replace(boxes=tiles.boxes[start:stop], starts=tiles.starts[start : stop + 1])
            for start, stop in ((0, first), (free[first], count), (first, free[first]))
        )
        return upper, lower, seam


def find_pattern(
    layout: Layout,
    column_boxes: Ints,
    splines: tuple[Splines, Splines],
    fields: Flags,
    kept: Flags,
    radius: int,
    links: tuple[Ints, Ints],
) -> Pattern:
    """`fields` are the rows' fields that are in use, `kept` the whitened pixels, and `radius` the filter's.

    `links` are the pairs of parameters that the prior joins.
    """
    height, width = kept.shape
    boxes = np.zeros((layout.count, 4), np.int64)
    layout.columns(boxes)[:] = column_boxes[:, None]
    for axis, (low, high), shape in zip(splines, ((TOP, BOTTOM), (LEFT, RIGHT)), ((-1, 1), (1, -1)), strict=True):
        for end, step in ((low, -2), (high, 1)):
            layout.knots(boxes)[..., end] = np.searchsorted(axis.first, np.arange(axis.knots) + step).reshape(shape)
    layout.rows(boxes)[fields, :height] = np.outer(np.arange(height), (0, 1, 0, 1)) + np.array([0, 0, width, 1])
    present = (boxes[:, :2] < boxes[:, 2:]).all(axis=1)
    boxes = np.clip(boxes + np.array([-radius, 0, radius, radius]), 0, (width, height) * 2)
    # Each is linked to those that start above its end. Knots beyond the frame go on at their own spacing.
    tops, knot_rows = boxes[:, TOP].astype(float), height / (splines[0].first[-1] + 0.5)
    layout.knots(tops)[:] = (np.arange(layout.knot_shape[0])[:, None] - 2) * knot_rows
    layout.rows(tops)[:] = np.where(fields[:, None], np.arange(layout.row_count), np.inf)
    order = np.argsort(tops, kind="stable")
    place_of = np.argsort(order)
    last = place_of.copy()
    latest = np.full(height + 1, 0)
    np.maximum.at(latest, boxes[present, TOP], place_of[present])
    last[present] = np.maximum.accumulate(latest)[boxes[present, BOTTOM] - 1]
    np.maximum.at(last, links[0], place_of[links[1]])
    last = np.maximum.accumulate(last[order])
    ends = last[np.minimum(np.arange(PANEL, layout.count + PANEL, PANEL), layout.count) - 1] + 1
    boxes = (boxes * np.reshape(present, (-1, 1)))[order]

    corners = np.stack(np.meshgrid(np.arange(0, width, _TILE[0]), np.arange(0, height, _TILE[1])), axis=-1)
    used = np.add.reduceat(np.add.reduceat(kept, corners[:, 0, 1], 0, int), corners[0, :, 0], 1) > 0
    first, last = boxes[:, :2] // _TILE, (boxes[:, 2:] - 1) // _TILE
    spans = last - first + 1
    counts = spans.prod(axis=1)
    owners = np.repeat(np.arange(layout.count), counts)
    down, across = np.divmod(np.arange(len(owners)) - np.repeat(np.cumsum(counts) - counts, counts), spans[owners, 0])
    reached = (first[owners, 1] + down) * used.shape[1] + first[owners, 0] + across
    members = sparse.csr_array((np.ones(len(owners), bool), (reached, owners)), (used.size, layout.count))[used.ravel()]
    members.sort_indices()
    tile_boxes = np.hstack([corners[used], np.minimum(corners[used] + _TILE, (width, height))]).astype(np.int64)
    tiles = Tiles(
        tile_boxes,
        members.indptr.astype(np.int64),
        order[members.indices],
        layout.first_knot,
        layout.first_row,
        layout.count,
    )
    return Pattern(tiles, place_of, ends)
