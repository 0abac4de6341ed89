"""The result of the fit of a whole frame, and the covariances that its draws of errors give."""

import functools
from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.spatial import KDTree

from stemcore.data.image import Image, Region
from stemcore.measure.flags import left_out
from stemcore.measure.kernels.records import BLUR, GAIN, OFFSET, SHIFT_X, SHIFT_Y, VALUE
from stemcore.measure.model import FrameModel, Grid, background, column_intensity
from stemcore.measure.response import LINEAR, Response
from stemcore.measure.shapes import ELLIPSE, gaussian_widths, half_maximum_widths, in_image_axes, integrals
from stemcore.runtime.arrays import Flags, Floats, Ints, freeze_arrays, frozen
from stemcore.runtime.memory import remembered

PER_COLUMN = (
    "site",
    "columns",
    "own_variances",
    "flags",
    "chi_square",
    "own_shapes",
    "own_shape_errors",
)  # along their first axis
LOG_INTENSITY = 3  # of a column at a given height, in `Measurement.own_shapes`
_USUAL = 0.6  # the quantile of errors that is usual: where half the columns are dim, it is one of theirs
_POOLED = 9  # columns whose draws are pooled for each one's covariance


@dataclass(frozen=True, eq=False)
class Strip:
    """One of the overlapping strips of a wide frame. Each spans all the scan's rows, and a part of their length."""

    span: tuple[int, int]  # along the rows, from the region's corner; the model's x is from its start
    shown: tuple[int, int]  # the part of that which is nearer to no other strip
    model: FrameModel  # with a row for each of the image's
    shape_errors: Floats  # (draws, sites, SHAPE_SIZE)

    def __post_init__(self) -> None:
        freeze_arrays(self)

    @property
    def drawn_shapes(self) -> Floats:
        """The estimated shapes, and then those with each draw of their errors."""
        return self.model.shapes + np.pad(self.shape_errors, ((1, 0), (0, 0), (0, 0)))


@dataclass(frozen=True, eq=False)
class Measurement:
    """Every measured column's place and height in the specimen, their joint uncertainty, and what was learned.

    Columns are in the order of `Columns.measured_rows`; one saved before further columns were measured has only the
    used ones, which come first. The uncertainty of anything made from them is its spread over `columns + errors`; that
    includes the uncertainty of the rows, the background and the shapes.
    """

    site: Ints
    columns: Floats  # (n, 3) x and y in the image's pixels, and the height in its units
    errors: Floats  # (draws, n, 3)
    own_variances: Floats  # (n, 3) if everything else were known; a column's true variances are about in proportion
    flags: Ints  # of each column; see `Flag`
    chi_square: Floats  # reduced, of the pixels round each; NaN if it was saved before that was known
    # (n, 4) what each adds to its site's log width, ellipse and LOG_INTENSITY; NaN if saved before they were fitted
    own_shapes: Floats
    own_shape_errors: Floats  # (n, 3, draws) of the log width and the ellipse
    level: Floats  # (1 + draws,) the mean background under the columns, then its errors
    region: Region  # that was fitted
    transposed: bool  # the strips are of the transposed region, since any rows of the scan run along y
    signs: tuple[int, int]  # -1 where the image's x or y was reversed before that
    strips: tuple[Strip, ...]
    hum_period: float | None  # in rows
    spikes: Ints  # (n, 2) y and x in the region, of the pixels that were masked as spikes
    settled: bool  # the last step hardly moved the columns
    response: Response = LINEAR  # that was undone: heights, the level and the strips are in its intensities

    def __post_init__(self) -> None:
        freeze_arrays(self)

    @functools.cached_property
    def is_unflagged(self) -> Flags:
        """The columns that means and regressions are made of."""
        return frozen(~left_out(self.flags, self.site))

    @property
    def rows_run_along_y(self) -> bool:
        """Whether the scan's fast axis is y. Where no rows show, the fit may have taken either, and it is x."""
        return self.transposed and bool(self.rows.any())

    def oriented(self, values: np.ndarray) -> np.ndarray:
        """Turn an image from the scan's orientation to the file's."""
        x_sign, y_sign = self.signs
        upright = values.T if self.transposed else values
        return upright[::y_sign, ::x_sign]

    @property
    def rows(self) -> Floats:
        """The shifts, gain and offset of each row, in the image's own order and along its own x and y."""
        x_sign, y_sign = self.signs
        rows = np.mean([strip.model.rows[:BLUR] for strip in self.strips], axis=0)
        rows = rows[[SHIFT_Y, SHIFT_X, GAIN, OFFSET], ::x_sign] if self.transposed else rows[:, ::y_sign]
        return rows * np.array([x_sign, y_sign, 1, 1])[:, None]

    def widths(self) -> Floats:
        """Return (1 + draws, sites) widths as a Gaussian's sd: as estimated, and with each draw of the errors."""
        return np.mean([half_maximum_widths(strip.drawn_shapes) for strip in self.strips], axis=0)

    def site_shapes(self) -> Floats:
        """Return (1 + draws, sites, 3): the log width of the best-fitting Gaussian, and the ellipse in image axes."""
        drawn = np.array([strip.drawn_shapes for strip in self.strips])
        log_widths = np.log(gaussian_widths(drawn)).mean(axis=0)
        ellipses = drawn[..., ELLIPSE].mean(axis=0)
        return in_image_axes(np.dstack([log_widths, ellipses]), self.transposed, self.signs)

    def integrals(self) -> Floats:
        """Return (1 + draws, sites) integrated intensities of a column of height 1, as `widths` does its widths."""
        return remembered(self, "integrals", self._integrals)

    def _integrals(self) -> Floats:
        by_strip = []
        for strip in self.strips:
            by_site = strip.drawn_shapes.swapaxes(0, 1)
            by_strip.append([integrals(shapes, strip.model.reach) for shapes in by_site])
        return frozen(np.mean(by_strip, axis=0).T)

    def predicted(self, within: Region | None = None) -> tuple[Floats, Floats]:
        """Draw the columns' intensity and the background, over the fitted region or a part of it."""
        along_rows, rows = self._in_scan(within or self.region)
        intensities = []
        backgrounds = []
        for strip in self.strips:
            origin, end = strip.span
            shown_start, shown_stop = strip.shown
            start = max(shown_start, along_rows.start) - origin
            stop = min(shown_stop, along_rows.stop) - origin
            if start < stop:
                grid = Grid((strip.model.rows.shape[1], end - origin), pitch=1)
                intensities.append(column_intensity(strip.model, grid)[VALUE][rows, start:stop].copy())
                backgrounds.append(background(strip.model, grid)[rows, start:stop])
        return self.response.shown(self.oriented(np.hstack(intensities)), self.oriented(np.hstack(backgrounds)))

    def _in_scan(self, part: Region) -> tuple[slice, slice]:
        """Return where a part of the image lies in the scan: along its rows, and across them."""
        whole = self.region
        x_sign, y_sign = self.signs
        left = part.x0 - whole.x0 if x_sign > 0 else whole.x1 - part.x1
        top = part.y0 - whole.y0 if y_sign > 0 else whole.y1 - part.y1
        x = slice(left, left + part.x1 - part.x0)
        y = slice(top, top + part.y1 - part.y0)
        return (y, x) if self.transposed else (x, y)

    def residuals(self, image: Image, within: Region | None = None, expected: Floats | None = None) -> Floats:
        """Return the image less the prediction, with NaN where the pixels were masked.

        `expected` is the sum of what is `predicted` there, if that is at hand.
        """
        part = within or self.region
        if expected is None:
            expected = np.add(*self.predicted(part))
        pixels = np.where(image.masked[part.slices], np.nan, image.pixels[part.slices])
        spikes = self.spikes[:, ::-1] + (self.region.x0, self.region.y0)
        x, y = (spikes[part.holds(spikes)] - (part.x0, part.y0)).T
        pixels[y, x] = np.nan
        return np.asarray(pixels - expected, np.float32)


def are_far_worse(variances: Floats, times: float) -> Flags:
    """Mark the errors whose sd is more than so many times the usual one."""
    return variances > times**2 * np.quantile(variances, _USUAL)


def pooled_covariances(errors: Floats, scales: Floats, points: Floats, at: Flags | None = None) -> Floats:
    """Estimate (n, k, k) covariances from (draws, n, k) errors, which alone would leave each sd uncertain by a tenth.

    Errors divided by `scales` (n, k) are about alike at neighbouring `points`, so their draws are pooled. They may be
    only `at` some of the points.
    """
    if at is None:
        at = np.ones(len(points), bool)
    scaled = [errors[..., part] / own for part, own in enumerate(scales.T.astype(errors.dtype))]
    products = np.array([[np.einsum("dn,dn->n", first, second) for second in scaled] for first in scaled]).T
    own_covariances = (products / len(errors)).reshape(len(scales), -1)
    pooled = _pooling(np.asarray(points, float).tobytes(), at.tobytes()) @ own_covariances
    sizes = scales[:, :, None] * scales[:, None].astype(float)
    return pooled.reshape(sizes.shape) * sizes


@functools.lru_cache(16)
def _pooling(packed_points: bytes, packed_chosen: bytes) -> sparse.csr_array:
    """Return the matrix that averages over each chosen point's nearest chosen points. Bytes can be a cache's key."""
    is_chosen = np.frombuffer(packed_chosen, bool)
    points = np.frombuffer(packed_points).reshape(-1, 2)[is_chosen]
    count = min(_POOLED, len(points))
    nearest = np.full((len(points), count), -1, np.int32)
    if not is_chosen.all():
        # Most quantities are defined at nearly all the points, so the search among all of them mostly serves.
        among_all = _pooling(packed_points, np.ones_like(is_chosen).tobytes()).indices.reshape(len(is_chosen), -1)
        index_among_chosen = np.where(is_chosen, np.cumsum(is_chosen) - 1, -1)
        nearest[:] = index_among_chosen[among_all[is_chosen, :count]]
    is_lacking = (nearest < 0).any(axis=1)
    _, nearest[is_lacking] = KDTree(points).query(points[is_lacking], k=range(1, count + 1))
    row_starts = np.arange(0, nearest.size + 1, count, dtype=np.int32)
    return sparse.csr_array((np.full(nearest.size, 1 / count, np.float32), nearest.ravel(), row_starts))
