"""Prepare an image for fitting: crop, mask, scale and turn it into a `Scan`, and bin a part of that into a `Frame`."""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from stemcore.data.image import Image, Region
from stemcore.locate.spikes import find_spikes
from stemcore.measure.frame import SEED, Frame
from stemcore.measure.kernels.records import HEIGHT, OWN_SIZE, ROW_FIELDS, SHAPE_SIZE, XY, X, Y
from stemcore.measure.model import FrameModel, Grid, knot_counts
from stemcore.measure.saturation import saturated_pixels
from stemcore.measure.shapes import LOG_WIDTH
from stemcore.measure.ties import mirrored
from stemcore.runtime.arrays import Flags, Floats, Ints, binned_by, sampled_quantile

TRANSPOSED = [Y, X, HEIGHT]  # a column's parameters, with the axes exchanged
_ORDERING = (1 / np.pi, 1.0)  # a direction along which no two columns of a lattice tie
_FRAME_MARGIN = 2  # px: detectors settle, and filters reflect, at the edges
_VIBRATION_WAVES = 14  # half periods in a row of the image; real frames show up to five cycles
_NARROWEST = 1.5  # fitted pixels a width: binning down to this costs about 1% in precision, and to 1.35 up to 10%
# These lengths are in spacings, the root of the area that one column has.
_COVER = 0.9  # no pixel of a whole crystal is further from a column
_KNOT_SPACING = 0.7  # half a perovskite cell
_REACH = 1.8  # with less, the shapes are cut off where a skirt still matters, and the heights are 6% out
_SHORTEST_WAVE = 1.8  # for half a period: a row must cross a column in each


class StartingColumns(NamedTuple):
    """The rough columns that a fit starts from, in the image's pixels and units. There may be any number of sites."""

    site: Ints
    values: Floats  # (n, 3) x, y, height
    measured: int  # how many, from the first, are to be measured; the others are fitted only for their tails
    widths: Floats  # of each site
    spacing: float  # the root of the area that one column has
    known: Floats | None = None  # (n, 2, 1 + draws) of x and y, from another detector; see `ties`


@dataclass(frozen=True, eq=False)
class Scan:
    """The scaled pixels and starting columns. For the fit, the scan's rows must run along x."""

    pixels: Floats
    usable: Flags
    saturated: Floats  # (n, 2) x and y of such pixels
    site: Ints
    starts: Floats  # (n, 3) x, y, height
    count: int  # of the columns, from the first, that are measured
    widths: Floats  # of each site
    spacing: float
    image_shape: tuple[int, ...]  # of the whole image, in this orientation
    known: Floats | None = None  # see `StartingColumns`

    @property
    def pitch(self) -> int:
        """How many pixels are binned into one, along each axis."""
        return max(1, int(self.widths.min() / _NARROWEST))

    @property
    def reach(self) -> float:
        """The shapes' reach: enough for a Gaussian to vanish, and for a skirt unless the columns are very far apart."""
        widest = self.widths.max()
        return float(np.clip(_REACH * self.spacing, 5 * widest, 12 * widest))

    def transposed(self) -> "Scan":
        return replace(
            self,
            pixels=self.pixels.T,
            usable=self.usable.T,
            saturated=self.saturated[:, ::-1],
            starts=self.starts[:, TRANSPOSED],
            image_shape=self.image_shape[::-1],
            known=None if self.known is None else self.known[:, ::-1],
        )

    def part(self, left: int, right: int) -> "Part":
        """Cut out the pixels with left <= x < right."""
        x = self.starts[:, X]
        is_measured = np.arange(len(x)) < self.count
        if left > 0:
            is_measured &= x >= left
        if right < self.pixels.shape[1]:
            is_measured &= x < right
        is_near = (x > left - self.reach) & (x < right + self.reach)
        # Simulated errors are dealt out in the columns' order, which must not depend on how the file was turned.
        order = np.argsort(self.starts[:, XY] @ _ORDERING)
        measured = order[is_measured[order]]
        kept = np.concatenate([measured, order[(is_near & ~is_measured)[order]]])
        part = replace(
            self,
            pixels=self.pixels[:, left:right],
            usable=self.usable[:, left:right],
            saturated=self.saturated - (left, 0),
            site=self.site[kept],
            starts=self.starts[kept] - (left, 0, 0),
            count=len(measured),
            known=None if self.known is None else self.known[kept],
        )
        return Part(part, left, measured)

    def covered(self, grid: Grid, slack: float = 0.0) -> Flags:
        """Mark the fitted pixels of the crystal, which are those near a measured column, with some pixels of slack."""
        height, width = grid.shape
        radius = (_COVER * self.spacing + slack) / grid.pitch
        steps = np.arange(-int(radius), int(radius) + 1)
        half_lengths = np.sqrt(radius**2 - steps**2).astype(int)
        centres = np.rint(grid.in_fitted_pixels(self.starts[: self.count, XY])).astype(int)
        x, y = np.clip(centres, 0, (width - 1, height - 1)).T[..., None]
        # Each column's disc is a run of pixels in each of its rows. Those off the frame fall on its edge, within it.
        row_starts = np.clip(y + steps, 0, height - 1) * width
        starts = row_starts + np.maximum(x - half_lengths, 0)
        stops = row_starts + np.minimum(x + half_lengths + 1, width)
        opened = np.bincount(starts.ravel(), minlength=height * width + 1)
        closed = np.bincount(stops.ravel(), minlength=height * width + 1)
        return np.cumsum(opened - closed)[:-1].reshape(grid.shape) > 0


class Part(NamedTuple):
    """A stretch of every row of a scan."""

    scan: Scan
    left: int  # where it starts in the whole
    indices: Ints  # of its measured columns in the whole


class Units(NamedTuple):
    """The image's own value is `zero + unit * scaled`."""

    zero: float
    unit: float


class PreparedImage(NamedTuple):
    """A `Scan`, and how it was made from its image. A column's values there are `origin + signs * values`."""

    scan: Scan
    region: Region
    units: Units
    origin: Ints  # (3,)
    signs: Ints  # (3,) -1 for an axis that was reversed
    spikes: Ints  # (n, 2) y and x in the region, of the pixels that were masked as spikes


def prepare(image: Image, start: StartingColumns) -> PreparedImage:
    """Crop the image to the crystal, mask its bad pixels, and scale it so that the tallest columns are about 1."""
    region = _region_of(image, start)
    raw = image.filled[region.slices]
    usable = ~image.gaps[region.slices]
    saturated = saturated_pixels(raw, usable)
    usable &= ~saturated
    units = Units(zero=sampled_quantile(raw, usable, 0.05), unit=float(start.values[:, HEIGHT].max()) or 1.0)
    pixels = np.subtract(raw, units.zero, out=np.zeros(raw.shape, np.float32), where=usable)
    pixels /= units.unit
    spikes = np.argwhere(find_spikes(pixels, usable))
    usable[tuple(spikes.T)] = False

    # The noise's filter has a direction, and the bins and knots an origin. So that the result cannot depend on which
    # way up the file was stored, the brighter side always comes last.
    clipped = np.clip(pixels, 0, 1)
    x_sign = _towards_the_brighter_end(clipped.sum(axis=0, dtype=float))
    y_sign = _towards_the_brighter_end(clipped.sum(axis=1, dtype=float))
    signs = np.array([x_sign, y_sign, 1])
    origin = np.where(signs > 0, (region.x0, region.y0, 0), (region.x1 - 1, region.y1 - 1, 0))
    turned = np.s_[::y_sign, ::x_sign]
    scan = Scan(
        pixels=pixels[turned],
        usable=usable[turned],
        saturated=np.argwhere(saturated[turned])[:, ::-1].astype(float),
        site=start.site,
        starts=signs * (start.values - origin) / (1, 1, units.unit),
        count=start.measured,
        widths=start.widths,
        spacing=start.spacing,
        image_shape=image.shape,
        known=None if start.known is None else mirrored(start.known, signs[XY]),
    )
    return PreparedImage(scan, region, units, origin, signs, spikes)


def _region_of(image: Image, start: StartingColumns) -> Region:
    positions = start.values[: start.measured, XY]
    cover = _COVER * start.spacing
    corners = [np.ceil(positions.min(axis=0) - cover), np.floor(positions.max(axis=0) + cover) + 1]
    within = np.clip(corners, _FRAME_MARGIN, np.array(image.shape[::-1]) - _FRAME_MARGIN)
    return Region(*within.astype(int).ravel().tolist())


def _towards_the_brighter_end(profile: Floats) -> int:
    return -1 if profile @ np.linspace(-1, 1, len(profile)) < 0 else 1


def frame_of(part: Scan, threads: int, left: int = 0) -> tuple[Frame, FrameModel]:
    """Bin a part of a scan, which begins at `left` in the whole. Return that, and the model to start its fit from."""
    pitch = part.pitch
    height, length = part.pixels.shape
    grid = Grid((height // pitch, length // pitch), pitch)
    usable = (binned_by(part.usable, pitch) == 1) & part.covered(grid)
    its_share_of_waves = math.ceil(_VIBRATION_WAVES * length / part.image_shape[1])
    resolved_waves = int(length / part.spacing / _SHORTEST_WAVE)
    frame = Frame(
        grid=grid,
        pixels=binned_by(part.pixels, pitch) * usable,
        usable=usable,
        is_measured=np.arange(len(part.site)) < part.count,
        spacing=part.spacing,
        noise_bits=_noise_bits(grid, left),
        vibration_waves=max(1, min(its_share_of_waves, resolved_waves)),
        threads=threads,
        known=part.known,
    )
    return frame, _starting_model(part, grid)


def _noise_bits(grid: Grid, left: int) -> Ints:
    """Draw the random bits column by column, so that a pixel has the same ones in every strip that holds it."""
    height, width = grid.shape
    words = np.random.PCG64(SEED).advance(left // grid.pitch * height).random_raw((width, height))
    return np.ascontiguousarray(words.T, "<u8").view(np.uint8).reshape(height, width, -1)


def _starting_model(part: Scan, grid: Grid) -> FrameModel:
    """Return round Gaussians at the starting columns, with an exact scan and no background."""
    shapes = np.zeros((len(part.widths), SHAPE_SIZE))
    shapes[:, LOG_WIDTH] = np.log(part.widths)
    knot_spacing = _KNOT_SPACING * part.spacing
    return FrameModel(
        site=part.site,
        columns=part.starts,
        shapes=shapes,
        own_shapes=np.zeros((len(part.site), OWN_SIZE)),
        reach=part.reach,
        rows=np.zeros((ROW_FIELDS, grid.shape[0])),
        vibration=np.zeros((2, 0, grid.shape[0])),
        row_length=float(part.pixels.shape[1]),
        knots=np.zeros(knot_counts(part.pixels.shape, knot_spacing)),
        knot_spacing=knot_spacing,
    )
