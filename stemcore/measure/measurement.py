"""What the fit of a whole frame gives."""

import functools
from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.spatial import KDTree

from stemcore.data.image import Image, Region
from stemcore.measure.flags import left_out
from stemcore.measure.kernels.records import BLUR, GAIN, OFFSET, SHIFT_X, SHIFT_Y, VALUE
from stemcore.measure.model import FrameModel, Grid, background, frame_light
from stemcore.measure.own_shapes import in_image_axes
from stemcore.measure.shapes import ELLIPSE, gaussian_widths, half_maximum_widths, integrals
from stemcore.runtime.arrays import Flags, Floats, Ints, freeze_arrays, frozen
from stemcore.runtime.memory import remembered

PER_COLUMN = ("site", "columns", "own_variances", "flags", "chi_square", "own_shapes")  # along their first axis
_USUAL = 0.6  # the quantile of errors that is usual: where half the columns are dim, it is one of theirs
_POOLED = 9  # columns whose draws are pooled for each one's covariance


@dataclass(frozen=True, eq=False)
class Strip:
    """A wide frame is fitted in strips that overlap. Each spans all the scan's rows, and a part of their length."""

    span: tuple[int, int]  # along the rows, from the region's corner; the model's x is from its start
    shown: tuple[int, int]  # the part of that which is nearer to no other strip
    model: FrameModel  # with a row for each of the image's
    shape_errors: Floats  # (draws, sites, SHAPE_SIZE)

    def __post_init__(self) -> None:
        freeze_arrays(self)

    @property
    def drawn_shapes(self) -> Floats:
        """The estimates, and then those with each draw of their errors."""
        return self.model.shapes + np.pad(self.shape_errors, ((1, 0), (0, 0), (0, 0)))


@dataclass(frozen=True, eq=False)
class Measurement:
    """Every measured column's place and height in the specimen, their joint uncertainty, and what was learned.

    Columns are in the order of `Columns.measured_rows`; one saved before further columns were measured has only the
    used ones, which come first. The uncertainty of anything made from them
    is its spread over `columns + errors`; that includes the uncertainty of the rows, the background and the shapes.
    """

    site: Ints
    columns: Floats  # (n, 3) x and y in the image's pixels, and the height in its units
    errors: Floats  # (draws, n, 3)
    own_variances: Floats  # (n, 3) if everything else were known; a column's true variances are about in proportion
    flags: Ints  # of each column; see `Flag`
    chi_square: Floats  # reduced, of the pixels round each; NaN if it was saved before that was known
    shapes_vary: bool  # across the frame, which the model does not describe
    own_shapes: Floats  # (n, OWN_SHAPE_SIZE) see `own_shapes`; NaN if it was saved before they were fitted
    level: Floats  # (1 + draws,) the mean background under the columns, then its errors
    region: Region  # that was fitted
    transposed: bool  # the scan's rows run along y, so the strips are of the transposed region
    signs: tuple[int, int]  # -1 where the image's x or y was reversed before that
    strips: tuple[Strip, ...]
    hum_period: float | None  # in rows
    spikes: Ints  # (n, 2) y and x in the region, of the pixels that were masked as spikes
    settled: bool  # the last step hardly moved the columns

    def __post_init__(self) -> None:
        freeze_arrays(self)

    @functools.cached_property
    def is_unflagged(self) -> Flags:
        """The columns that means and slopes are made of."""
        return frozen(~left_out(self.flags, self.site))

    def oriented(self, values: np.ndarray) -> np.ndarray:
        """An image from the scan's orientation to the file's."""
        return (values.T if self.transposed else values)[:: self.signs[1], :: self.signs[0]]

    @property
    def rows(self) -> Floats:
        """The shifts, gain and offset of each row, in the image's own order and along its own x and y."""
        rows = np.mean([strip.model.rows[:BLUR] for strip in self.strips], axis=0)
        rows = (
            rows[[SHIFT_Y, SHIFT_X, GAIN, OFFSET], :: self.signs[0]] if self.transposed else rows[:, :: self.signs[1]]
        )
        return np.asarray(rows * np.array([*self.signs, 1, 1])[:, None])

    def widths(self) -> Floats:
        """(1 + draws, sites) each site's width as a Gaussian's sd; then the same with each draw of the errors."""
        return np.asarray(np.mean([half_maximum_widths(strip.drawn_shapes) for strip in self.strips], axis=0))

    def site_shapes(self) -> Floats:
        """(1 + draws, sites, 3) the log of the width of the Gaussian that fits, and the ellipse in the image's axes."""
        drawn = np.array([strip.drawn_shapes for strip in self.strips])
        shapes = np.dstack([np.log(gaussian_widths(drawn)).mean(axis=0), drawn[..., ELLIPSE].mean(axis=0)])
        return in_image_axes(shapes, self.transposed, self.signs)

    def integrals(self) -> Floats:
        """(1 + draws, sites) the light of a column of height 1; then the same with each draw of the errors."""

        def of(strip: Strip) -> list[Floats]:
            return [integrals(own, strip.model.reach) for own in strip.drawn_shapes.swapaxes(0, 1)]

        return remembered(self, "integrals", lambda: frozen(np.mean(list(map(of, self.strips)), axis=0).T))

    def predicted(self, within: Region | None = None) -> tuple[Floats, Floats]:
        """The columns' light and the background, over the region or a part of it."""
        whole, part = self.region, within or self.region
        spans = [
            (low - start, high - start) if sign > 0 else (stop - high, stop - low)
            for low, high, start, stop, sign in zip(part[:2], part[2:], whole[:2], whole[2:], self.signs, strict=True)
        ]
        (left, right), rows = spans[self.transposed], slice(*spans[not self.transposed])
        lights, backgrounds = [], []
        for strip in self.strips:
            first, stop = max(strip.shown[0], left) - strip.span[0], min(strip.shown[1], right) - strip.span[0]
            if first < stop:
                grid = Grid((strip.model.rows.shape[1], strip.span[1] - strip.span[0]), 1)
                lights.append(frame_light(strip.model, grid)[VALUE][rows, first:stop].copy())
                backgrounds.append(background(strip.model, grid)[rows, first:stop])
        return self.oriented(np.hstack(lights)), self.oriented(np.hstack(backgrounds))

    def residuals(self, image: Image, within: Region | None = None, expected: Floats | None = None) -> Floats:
        """NaN where the pixels were masked. `expected` is the sum of what is predicted there, if that is at hand."""
        part = within or self.region
        residuals = np.where(image.masked[part.slices], np.nan, image.pixels[part.slices])
        spikes = self.spikes[:, ::-1] + self.region[:2]
        x, y = (spikes[part.holds(spikes)] - part[:2]).T
        residuals[y, x] = np.nan
        return np.asarray(residuals - (sum(self.predicted(part)) if expected is None else expected), np.float32)


def are_far_worse(variances: Floats, times: float) -> Flags:
    """Where the error's sd is more than so many times the usual one."""
    return np.asarray(variances > times**2 * np.quantile(variances, _USUAL))


def pooled_covariances(errors: Floats, scales: Floats, points: Floats, at: Flags | None = None) -> Floats:
    """(n, k, k) from draws (draws, n, k), which alone would leave each sd uncertain by a tenth.

    Errors divided by `scales` (n, k) are about alike at neighbouring `points`, so their draws are pooled. They may be
    only `at` some of the points.
    """
    parts = [errors[..., part] / own for part, own in enumerate(scales.T.astype(errors.dtype))]
    products = np.array([[np.einsum("dn,dn->n", first, second) for second in parts] for first in parts]).T
    sizes = scales[:, :, None] * scales[:, None].astype(float)
    own, at = (products / len(errors)).reshape(len(sizes), -1), np.ones(len(points), bool) if at is None else at
    pooled = _pooling(np.asarray(points, float).tobytes(), at.tobytes()) @ own
    return np.asarray(pooled.reshape(sizes.shape) * sizes)


@functools.lru_cache(16)
def _pooling(packed_points: bytes, packed_flags: bytes) -> sparse.csr_array:
    """The mean over each flagged point's nearest. Most quantities are defined at nearly all the points."""
    at = np.frombuffer(packed_flags, bool)
    points, count = np.frombuffer(packed_points).reshape(-1, 2)[at], min(_POOLED, int(at.sum()))
    nearest = np.full((len(points), count), -1, np.int32)
    if not at.all():
        among_all = _pooling(packed_points, np.ones_like(at).tobytes()).indices.reshape(len(at), -1)
        nearest[:] = np.where(at, np.cumsum(at) - 1, -1)[among_all[at, :count]]
    lacking = (nearest < 0).any(axis=1)
    nearest[lacking] = KDTree(points).query(points[lacking], k=range(1, count + 1))[1]
    starts = np.arange(0, nearest.size + 1, count, dtype=np.int32)
    return sparse.csr_array((np.full(nearest.size, 1 / count, np.float32), nearest.ravel(), starts))
