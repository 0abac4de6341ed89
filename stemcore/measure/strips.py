"""Fit one strip of a frame. Elimination costs the cube of a strip's width, so strips keep the whole cost linear."""

import itertools
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from stemcore.measure import learning
from stemcore.measure.fit import FrameFit
from stemcore.measure.frame import SEED, Frame
from stemcore.measure.gauss_newton import Errors
from stemcore.measure.kernels.records import OFFSET, ROW_FIELDS, SHAPE_SIZE, SHIFT_X, SHIFT_Y
from stemcore.measure.layout import Scratch
from stemcore.measure.measurement import Strip
from stemcore.measure.model import FrameModel, Grid, knot_counts, row_waves
from stemcore.measure.noise import Noise
from stemcore.measure.own_shapes import fit_own_shapes
from stemcore.measure.quality import Quality, judge
from stemcore.measure.rows import SingleRows
from stemcore.measure.shapes import LOG_WIDTH
from stemcore.runtime.arrays import Flags, Floats, Ints, binned_by

# Lengths are in spacings, the root of the area that one column has.
COVER = 0.9  # no pixel of a whole crystal is further from a column
_KNOT_SPACING = 0.7  # half a perovskite cell
_REACH = 1.8  # with less, the shapes are cut off where a skirt still matters, and the heights are 6% out
_WIDEST = 38.0  # that is fitted in one piece
_STRIP, _BLEND, _MARGIN = 24.0, 5.0, 1.5  # neighbours are blended over the second; the third is not used
_VIBRATION_WAVES = 14  # half periods in a row of the image; real frames show up to five cycles
_SHORTEST_WAVE = 1.8  # for half a period: a row must cross a column in each
_SLOW = 1.5  # the sd of a smoothing that leaves only such shifts as move whole cells
_NARROWEST = 1.5  # fitted pixels a width: binning down to this costs about 1% in precision, and to 1.35 up to 10%

Cut = tuple[tuple[int, int], tuple[int, int]]


@dataclass(frozen=True, eq=False)
class Scan:
    """The pixels and the starting columns, scaled, and with the scan's rows along x."""

    pixels: Floats
    usable: Flags
    saturated: Floats  # (n, 2) x and y of such pixels
    site: Ints
    starts: Floats  # (n, 3) the first `count` are measured; the rest only shed light
    count: int
    widths: Floats  # of each site
    spacing: float
    image_shape: tuple[int, ...]  # of the whole image, in this orientation

    @property
    def scanned_length(self) -> int:
        return self.image_shape[1]

    @property
    def pitch(self) -> int:
        return max(1, int(self.widths.min() / _NARROWEST))

    @property
    def reach(self) -> float:
        """Far enough for a Gaussian to vanish, and for a skirt unless the columns are very far apart."""
        return float(max(5 * self.widths.max(), min(_REACH * self.spacing, 12 * self.widths.max())))

    def transposed(self) -> "Scan":
        return replace(
            self,
            pixels=self.pixels.T,
            usable=self.usable.T,
            saturated=self.saturated[:, ::-1],
            starts=self.starts[:, [1, 0, 2]],
            image_shape=self.image_shape[::-1],
        )

    def part(self, left: int, right: int) -> tuple["Scan", Ints]:
        """With the measured columns' rows in the whole."""
        x = self.starts[:, 0]
        measured = (
            (np.arange(len(x)) < self.count)
            & ((x >= left) | (left == 0))
            & ((x < right) | (right == self.pixels.shape[1]))
        )
        near = (x > left - self.reach) & (x < right + self.reach)
        rows = np.concatenate([np.flatnonzero(measured), np.flatnonzero(near & ~measured)])
        pixels, usable, starts = (
            self.pixels[:, left:right],
            self.usable[:, left:right],
            self.starts[rows] - (left, 0, 0),
        )
        count = int(measured.sum())
        return replace(
            self,
            pixels=pixels,
            usable=usable,
            saturated=self.saturated - (left, 0),
            site=self.site[rows],
            starts=starts,
            count=count,
        ), rows[:count]

    def covered(self, grid: Grid, slack: float = 0.0) -> Flags:
        """The pixels of the crystal."""
        reach = (COVER * self.spacing + slack) / grid.pitch
        steps = np.arange(-int(reach), int(reach) + 1)
        halves = np.sqrt(reach**2 - steps**2).astype(int)
        places = np.rint((self.starts[: self.count, :2] - grid.first) / grid.pitch).astype(int)
        (height, width), (x, y) = grid.shape, np.clip(places, 0, np.array(grid.shape[::-1]) - 1).T[..., None]
        # Each column's disc is a run of pixels in each of its rows. Those off the frame fall on its edge, within it.
        rows = np.clip(y + steps, 0, height - 1) * width
        starts, stops = rows + np.maximum(x - halves, 0), rows + np.minimum(x + halves + 1, width)
        opened, closed = (np.bincount(ends.ravel(), minlength=height * width + 1) for ends in (starts, stops))
        return np.asarray(np.cumsum(opened - closed)[:-1].reshape(grid.shape) > 0)


def cuts(whole: Scan) -> list[Cut]:
    """Each strip's span, and the part of it that is shown. Strips hold equally many columns."""
    length, spacing, x = whole.pixels.shape[1], whole.spacing, whole.starts[: whole.count, 0]
    count = 1 if length <= _WIDEST * spacing else int(np.ceil(length / (_STRIP * spacing)))
    joins = np.quantile(x, np.arange(1, count) / count)
    edges, beyond = [0, *map(int, joins), length], (_BLEND / 2 + _MARGIN) * spacing
    return [
        ((max(0, int((left - beyond) / whole.pitch) * whole.pitch), min(length, int(right + beyond))), (left, right))
        for left, right in itertools.pairwise(edges)
    ]


def blend_weights(x: Floats, shown: tuple[int, int], whole: Scan) -> Floats:
    """They fall off slowly, so that the strips' different errors in the rows leave no seam."""
    inside = np.array(
        [x - shown[0] if shown[0] else x + np.inf, shown[1] - x if shown[1] < whole.pixels.shape[1] else x + np.inf]
    )
    return np.asarray(np.clip(0.5 + inside / (_BLEND * whole.spacing), 0, 1).prod(axis=0))


def frame_of(part: Scan, threads: int, left: int = 0) -> tuple[Frame, FrameModel]:
    """With the model to start from. `left` is the part's place in the whole."""
    pitch = part.pitch
    grid = Grid((part.pixels.shape[0] // pitch, part.pixels.shape[1] // pitch), pitch)
    usable = (binned_by(part.usable, pitch) == 1) & part.covered(grid)
    shapes = np.zeros((len(part.widths), SHAPE_SIZE))
    shapes[:, LOG_WIDTH] = np.log(part.widths)
    rows, spacing = np.zeros((ROW_FIELDS, grid.shape[0])), _KNOT_SPACING * part.spacing
    length, knots = part.pixels.shape[1], np.zeros(knot_counts(part.pixels.shape, spacing))
    still = np.zeros((2, 0, grid.shape[0]))
    start = FrameModel(part.site, part.starts, shapes, part.reach, rows, still, float(length), knots, spacing)
    # A pixel has the same simulated noise in every strip that holds it.
    bits = np.random.PCG64(SEED).advance(left // pitch * grid.shape[0]).random_raw(grid.shape[::-1])
    signs = np.ascontiguousarray(bits.T, "<u8").view(np.uint8).reshape(*grid.shape, -1)
    outsiders = np.arange(len(part.site)) >= part.count
    waves = max(
        1,
        min(int(np.ceil(_VIBRATION_WAVES * length / part.scanned_length)), int(length / part.spacing / _SHORTEST_WAVE)),
    )
    frame = Frame(grid, binned_by(part.pixels, pitch) * usable, usable, outsiders, signs, waves, threads)
    return frame, start


class Fitted(NamedTuple):
    """Of one strip's measured columns. Draws are along the first axis."""

    strip: Strip
    columns: Floats  # (n, 3)
    errors: Floats
    own_variances: Floats
    level: Floats
    quality: Quality
    own_shapes: Floats  # with nominal sds
    threefold: Floats  # that judges those
    slow_shifts: Floats  # (n, 2) the slow part of what the scan was found to have moved each column by
    hum_period: float | None
    settled: bool


def _quality(fit: FrameFit, part: Scan, residuals: Floats, noise: Noise) -> Quality:
    frame = fit.frame
    saturated, centres = (
        (points - frame.grid.first) / frame.grid.pitch for points in (part.saturated, fit.model.columns[:, :2])
    )
    found = judge(
        fit.cells,
        residuals / noise.sds,
        noise.whiten(residuals),
        noise.kept,
        (saturated, centres),
    )
    return Quality._make(values[: part.count] for values in found)


def _slow_shifts(model: FrameModel, grid: Grid, part: Scan) -> Floats:
    def slow(values: Floats) -> Floats:
        sd = _SLOW * part.spacing / grid.pitch
        margin = min(int(3 * sd), values.shape[-1] - 1)
        padded = np.pad(values, [(0, 0)] * (values.ndim - 1) + [(margin, margin)], "reflect", reflect_type="odd")
        return np.asarray(ndimage.gaussian_filter1d(padded, sd)[..., margin:-margin])

    x, y = model.columns[: part.count, :2].T
    rows = np.clip(np.rint((y - grid.first) / grid.pitch).astype(int), 0, grid.shape[0] - 1)
    shifts = slow(model.rows[[SHIFT_X, SHIFT_Y]])[:, rows].T
    if count := model.vibration.shape[1]:
        shifts += np.einsum("pwn,nw->np", slow(model.vibration)[..., rows], row_waves(x, model.row_length, count))
    return np.asarray(shifts)


def _single_rows(part: Scan, grid: Grid) -> SingleRows:
    beyond = [(0, side % grid.pitch) for side in part.pixels.shape]
    covered = part.covered(grid, 2.0 * grid.pitch).repeat(grid.pitch, 0).repeat(grid.pitch, 1)
    return SingleRows(part.pixels, part.usable & np.pad(covered, beyond, "edge"), grid)


def finish(part: Scan, fit: FrameFit, errors: Errors | None, cut: Cut, units: tuple[float, float]) -> Fitted:
    """A settled fit has its `errors`. `units` are the image's values for the scaled 0 and a step of 1."""
    grid, (zero, unit) = fit.frame.grid, units
    single = _single_rows(part, grid)
    errors, settled = (errors, True) if errors else learning.settle(fit, single)
    fit.scratch = Scratch()
    residuals = fit.irregular_residuals()
    noise = replace(fit.noise, sds=fit.noise.sds / fit.noise.distrust)
    quality = _quality(fit, part, residuals, noise)
    own_shapes, threefold = (values[: part.count] for values in fit_own_shapes(fit, residuals, noise.sds))

    scale, model, layout = np.array([1, 1, unit]), single.unbinned(fit.model, fit.fields), fit.layout
    rows = model.rows.copy()
    rows[OFFSET] *= unit
    model = replace(
        model, columns=model.columns * scale, rows=rows, knots=zero + unit * model.knots, pedestal=unit * model.pedestal
    )
    places = np.rint(model.columns[: part.count, 1::-1] / model.knot_spacing + 0.5).astype(int)
    under = tuple(np.clip(places, 0, np.array(model.knots.shape) - 1).T)
    wave = max((fit.row_priors[field].hum_wave for field in (SHIFT_X, SHIFT_Y) if fit.fields[field]), default=0)
    return Fitted(
        Strip(*cut, model, errors.shapes.T.reshape(-1, *model.shapes.shape)),
        np.add(model.columns[: part.count], (cut[0][0], 0, 0)),
        (layout.columns(errors.local)[: part.count].transpose(2, 0, 1) * scale).astype(np.float32, order="C"),
        errors.own_variances[: part.count] * scale**2,
        np.append(model.knots[under].mean(), unit * layout.knots(errors.local)[under].mean(axis=0)),
        quality,
        own_shapes,
        threefold,
        _slow_shifts(fit.model, grid, part),
        2 * grid.shape[0] * grid.pitch / wave if wave else None,
        settled,
    )
